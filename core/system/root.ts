// The root file system of the sandbox that this process runs in.
import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, type Stats, statSync } from "node:fs";
import ignore from "ignore";
import { BentoError, errno, isMissing } from "../errors.ts";
import { openHost } from "../extensions/host.ts";
import { privacyTest } from "../extensions/outside/privacy.ts";
import { dataDir, homeDir, keysDir } from "../fs/locations.ts";
import { decodeName, toNative } from "../fs/names.ts";
import { isWithin } from "../fs/paths.ts";
import { realDir, type Workspace } from "../workspace/workspace.ts";

/** In the syntax of .gitignore, with `~` for the home. `system.ignore` in bento.yaml comes after these. */
const DEFAULT_IGNORE = `
/proc /sys /dev /run /tmp /var/run /var/tmp /var/lock /lost+found /.dockerenv /.fly /.pilot /.e2b
/etc/hosts /etc/hostname /etc/resolv.conf /etc/mtab /etc/machine-id /etc/.pwd.lock /var/log/journal
/var/cache/apt /var/cache/apk /var/cache/dnf /var/cache/yum /var/lib/apt/lists
~/.cache/pip ~/.cache/uv ~/.cache/yarn ~/.cache/node-gyp ~/.npm/_cacache ~/.npm/_logs ~/.cargo/registry/cache
/.bento /opt/bento /usr/local/bin/bento ~/.cache/bento .bento-tmp-*
`
  .trim()
  .split(/\s+/);

const SANDBOX_MARKS = ["/.dockerenv", "/run/.containerenv", "/.fly/api", "/run/e2b/.E2B_SANDBOX"];

/** It can outlive the root, as when a pod's container restarts. */
export interface HomeVolume {
  /** Tells it from any other. Absent where the file system keeps no birth times. */
  readonly id: string | undefined;
  /** A file with an earlier modification time is taken for a copy of the image's. */
  readonly createdMs: number;
}

export interface Root {
  /** When the sandbox was made from its image, in milliseconds since 1970. A later change time marks a change. */
  readonly createdMs: number;
  /** On an overlay, a change also marks every folder above it. */
  readonly isOverlay: boolean;
  /** Paths here are relative to the root, which is the empty path. */
  readonly home: string;
  /** Present if the home is a mount. It is walked all the same, as in a pod, where nothing else can be written. */
  readonly homeVolume: HomeVolume | undefined;
  readonly workspace: string;
  readonly uid: number;
  readonly gid: number;
  /** Whether a path is none of the system's: a mount, the workspace, a login, bento's own, or ignored. */
  leavesOut(path: string, isFolder: boolean): boolean;
  /** Whether a mount, the home, the workspace or bento lies at or under a path. */
  leadsApart(path: string): boolean;
}

export function openRoot({ dir, env, settings, store }: Workspace): Root {
  if (!SANDBOX_MARKS.some((mark) => existsSync(mark)) && !env.KUBERNETES_SERVICE_HOST) {
    throw new BentoError("USAGE", "System changes are saved and restored only in a sandbox, and this is none");
  }
  const mounts = readFileSync("/proc/self/mountinfo", "utf8")
    .split("\n")
    .filter(Boolean)
    .map((line) => ({
      path: unescapeMount(line.split(" ")[4] ?? "").slice(1),
      type: line.split(" - ")[1]?.split(" ")[0],
    }));
  const isOverlay = /overlay/.test(mounts.findLast(({ path }) => path === "")?.type ?? "");
  const uid = process.geteuid?.() ?? 0;
  // A sidecar's runtime directory has its launch's variables and registry login in the clear.
  const bentos = [store.root, dataDir(env), keysDir(env), `${env.BENTO_RUNTIME_DIR || "/tmp"}/bento-${uid}`];
  const [home = "", ...own] = [homeDir(env), dir, ...bentos].map((path) => realDir(path).slice(1));
  const apart = new Set([...own, ...mounts.map(({ path }) => path).filter((path) => path !== home)]);
  const configured = settings.system?.ignore ?? [];
  const rules = ignore({ ignorecase: false, allowRelativePaths: true }).add(
    [...DEFAULT_IGNORE, ...configured].map((rule) => rule.replace(/^(!?)~\//, `$1/${home && `${home}/`}`)),
  );
  const isLogin = privacyTest(openHost({ dir, env, settings, stagingDir: store.statePath("system") }));
  const createdMs = creationTime(isOverlay);
  return {
    createdMs,
    isOverlay,
    home,
    homeVolume: home !== "" && mounts.some(({ path }) => path === home) ? volumeAt(home, createdMs) : undefined,
    workspace: own[0] ?? "",
    uid,
    gid: process.getegid?.() ?? 0,
    leadsApart: (path) => [home, "usr/local/bin/bento", ...apart].some((other) => isWithin(other, path)),
    leavesOut: (path, isFolder) =>
      apart.has(path) || rules.ignores(isFolder ? `${path}/` : path) || (isWithin(path, home) && isLogin(`/${path}`)),
  };
}

function volumeAt(path: string, rootCreatedMs: number): HomeVolume {
  const { ino, birthtimeMs } = statSync(`/${path}`);
  if (birthtimeMs <= 0) return { id: undefined, createdMs: 0 };
  return { id: `${ino}:${birthtimeMs}`, createdMs: Math.min(birthtimeMs, rootCreatedMs) };
}

/** Whether a path is in a home that is a mount. */
export function isOnHomeVolume({ home, homeVolume }: Root, path: string): boolean {
  return homeVolume !== undefined && isWithin(path, home);
}

function unescapeMount(text: string): string {
  return text.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 8)));
}

/** An overlay's root is made with the container. Elsewhere the provider's mark is, or it is older. */
function creationTime(isOverlay: boolean): number {
  const { birthtimeMs } = statSync("/");
  if (isOverlay && birthtimeMs > 0) return birthtimeMs;
  const mark = SANDBOX_MARKS.map((path) => statSync(path, { throwIfNoEntry: false })).find(Boolean);
  if (mark) return mark.mtimeMs;
  throw new BentoError("USAGE", "Nothing here tells when this sandbox was made, so its system changes cannot be found");
}

export function native(path: string): string | Buffer {
  return toNative(`/${path}`);
}

export function statAt(path: string): Stats | undefined {
  try {
    return lstatSync(native(path));
  } catch (error) {
    if (isMissing(error) || errno(error) === "EACCES") return undefined;
    throw error;
  }
}

/** Undefined if it is gone, or may not be read. */
export function namesAt(path: string): string[] | undefined {
  try {
    return readdirSync(native(path), "buffer")
      .map((name) => decodeName(Buffer.from(name)))
      .sort();
  } catch (error) {
    if (isMissing(error) || errno(error) === "EACCES") return undefined;
    throw error;
  }
}

export function linkAt(path: string): string | undefined {
  try {
    return decodeName(readlinkSync(native(path), "buffer"));
  } catch {
    return undefined;
  }
}
