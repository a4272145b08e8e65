// Where an agent's program for a sandbox comes from: this machine's installation, or npm.
import { execFile } from "node:child_process";
import { existsSync, readdirSync, realpathSync, renameSync, rmSync, statSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";
import { BentoError, messageOf } from "../../core/errors.ts";
import type { AgentProgram, LinuxPlatform } from "../../core/extensions/agents/programs/program.ts";
import { filesUnder, readRange, statOf, textOf } from "../../core/extensions/files.ts";
import { parseObject } from "../../core/extensions/transcripts/transcript.ts";
import { dataDir } from "../../core/fs/locations.ts";
import { withLock } from "../../core/fs/lock.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import type { Engine } from "../../providers/provider.ts";
import { npmPack, unpackPackage } from "../engine/npm.ts";

const VERSION = /\b\d+\.\d+\.\d+(?:-[\w.]+)?/;
const VERSION_TIMEOUT_MS = 120_000;
const KEEP_MS = 30 * 24 * 3600_000;
const ELF_MACHINES = { x64: 0x3e, arm64: 0xb7 };

/** An agent that is on this machine's PATH. */
export interface Installation {
  /** With symlinks resolved. It may be a script that starts the real program. */
  file: string;
  version: string;
}

export function agentsDir(env: Env): string {
  return join(dataDir(env), "agents");
}

export async function findInstallation(
  { name }: AgentProgram,
  operation: Operation,
): Promise<Installation | undefined> {
  const env = envOf(operation);
  const isWindows = process.platform === "win32";
  const names = isWindows ? [`${name}.exe`, `${name}.cmd`] : [name];
  const candidates = (env.PATH ?? env.Path ?? "")
    .split(delimiter)
    .flatMap((dir) => (dir ? names.map((one) => join(dir, one)) : []));
  const found = candidates.find((path) => statOf(path)?.isFile());
  if (!found) return undefined;
  const options = { env, signal: operation.signal, timeout: VERSION_TIMEOUT_MS, shell: isWindows };
  const { stdout } = await promisify(execFile)(isWindows ? `"${found}"` : found, ["--version"], options).catch(
    (cause) => {
      operation.signal?.throwIfAborted();
      throw new BentoError("CONFIG", `Cannot tell the version of ${found}: ${messageOf(cause).trim()}`, { cause });
    },
  );
  const version = VERSION.exec(stdout)?.[0];
  if (version) return { file: realpathSync(found), version };
  throw new BentoError("CONFIG", `${found} --version names no version: ${stdout.trim().slice(0, 200)}`);
}

/** The files of this machine's installation, if it has a build for `platform`. */
export function installedFiles(
  program: AgentProgram,
  { file, version }: Installation,
  platform: LinuxPlatform,
): Engine["files"] | undefined {
  if (runsOn(file, platform)) {
    const root = file.slice(0, -program.executable.length);
    if (program.rootMarker && existsSync(join(root, program.rootMarker))) return filesIn(root, program);
    return [{ path: `libexec/${program.executable}`, source: file, mode: 0o755 }];
  }
  // npm installs a script, and the builds as packages of their own.
  const { installedAs, root } = program.package(version, platform);
  for (let dir = dirname(file); dirname(dir) !== dir; dir = dirname(dir)) {
    const folder = join(dir, "node_modules", installedAs);
    const isVersion = VERSION.exec(String(parseObject(textOf(join(folder, "package.json"))).version))?.[0].startsWith(
      version,
    );
    if (isVersion && runsOn(join(folder, root, program.executable), platform))
      return filesIn(join(folder, root), program);
  }
  return undefined;
}

/** By its ELF header, and the loader that it names near its start. */
function runsOn(file: string, { architecture, libc }: LinuxPlatform): boolean {
  const start = statOf(file)?.isFile() ? readRange(file, 0, 8192) : Buffer.alloc(0);
  if (start.length < 20 || start.toString("latin1", 0, 4) !== "\x7fELF") return false;
  const needs = start.includes("/ld-musl-") ? "musl" : start.includes("/ld-linux") ? "glibc" : libc;
  return start.readUInt16LE(18) === ELF_MACHINES[architecture] && needs === libc;
}

function filesIn(root: string, { executable, unused }: AgentProgram): Engine["files"] {
  return filesUnder(root, {})
    .filter((path) => !unused?.test(path))
    .map((path) => {
      const isProgram =
        path === executable || (statSync(join(root, path)).mode & 0o100) !== 0 || process.platform === "win32";
      return { path: `libexec/${path}`, source: join(root, path), mode: isProgram ? 0o755 : 0o644 };
    });
}

/** The files of a version's package. They are fetched once, with the user's own npm, which checks their integrity. */
export async function fetchedFiles(
  program: AgentProgram,
  version: string,
  platform: LinuxPlatform,
  operation: Operation,
): Promise<Engine["files"]> {
  const { spec, root } = program.package(version, platform);
  const cache = agentsDir(envOf(operation));
  const dir = join(cache, spec.replace(/[^\w.-]+/g, "_"));
  await withLock(join(cache, "lock"), operation, async () => {
    if (existsSync(dir)) return;
    operation.onNote?.(`Fetching ${spec} with npm. This happens once for each version.`);
    const work = join(cache, "work");
    rmSync(work, { recursive: true, force: true });
    try {
      const hint = `Or use an image that has ${program.name} ${version} on its PATH.`;
      const tarball = await npmPack(spec, work, { ...operation, hint });
      await unpackPackage(tarball, join("package", root, "/").replaceAll("\\", "/"), join(work, "files"));
      if (!existsSync(join(work, "files", program.executable))) {
        throw new BentoError("NOT_FOUND", `${spec} does not hold ${join(root, program.executable)}`, { hint });
      }
      renameSync(join(work, "files"), dir);
    } finally {
      rmSync(work, { recursive: true, force: true });
    }
    removeOld(cache);
  });
  return filesIn(dir, program);
}

/** Agents have new versions every few days, of some hundred megabytes each. */
function removeOld(cache: string): void {
  for (const entry of readdirSync(cache, { withFileTypes: true })) {
    const path = join(cache, entry.name);
    const isOld = entry.isDirectory() && entry.name !== "lock" && statSync(path).mtimeMs < Date.now() - KEEP_MS;
    if (isOld) rmSync(path, { recursive: true, force: true });
  }
}
