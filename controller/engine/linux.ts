/**
 * A sandbox runs the standalone binary, which is too large to ship for each architecture. So the npm package ships its
 * source, and compiles a binary on first use with Bun, fetched through the user's own npm.
 */
import { createHash } from "node:crypto";
import { createReadStream, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { BentoError } from "../../core/errors.ts";
import { dataDir } from "../../core/fs/locations.ts";
import { withLock } from "../../core/fs/lock.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { distFile } from "../../core/self.ts";
import { standalone, version } from "../../core/version.ts";
import type { Architecture } from "../../providers/provider.ts";
import { npmPack, run, unpackPackage } from "./npm.ts";

const HINT = "Or use an image that has bento in /opt/bento: nothing is built then.";

export interface Platform {
  os: string;
  architecture: string;
  musl?: boolean | undefined;
}

/** dist/build.json. */
export interface BuildRecord {
  /** Tells apart two builds of one version, as installs from git are. */
  id: string;
  /** Bun's packages as this build's lock file pins them, by name. */
  bun: Record<string, { version: string; integrity: string }>;
}

export function hostPlatform(): Platform {
  const { platform: os, arch: architecture } = process;
  const loader = (path: string) => os === "linux" && existsSync(path);
  const glibc = loader("/lib64/ld-linux-x86-64.so.2") || loader("/lib/ld-linux-aarch64.so.1");
  return { os, architecture, musl: !glibc && loader(`/lib/ld-musl-${machineOf(architecture)}.so.1`) };
}

function machineOf(architecture: string): string {
  return architecture === "arm64" ? "aarch64" : "x86_64";
}

/** As in the names of a release's files: `linux-arm64-musl`, `windows-x64`. */
export function platformName({ os, architecture, musl }: Platform): string {
  return `${os === "win32" ? "windows" : os}-${architecture}${musl ? "-musl" : ""}`;
}

/** The path of this version's standalone binary for a Linux sandbox. */
export async function linuxEngine(
  architecture: Architecture,
  operation: Operation & { musl?: boolean | undefined },
): Promise<string> {
  const target = { os: "linux", architecture, musl: operation.musl };
  const name = platformName(target);
  const own = standalone ? process.execPath : distFile("bento");
  if (name === platformName(hostPlatform()) && existsSync(own)) return own;
  // `npm run install:global` puts the binary into the package, which has the source.
  if (standalone && !existsSync(distFile("../scripts/binary.ts"))) return releasedBinary(name);

  const dir = join(dataDir(envOf(operation)), "engines");
  const prefix = `bento-${name}@`;
  const binary = join(dir, prefix + buildRecord().id);
  if (existsSync(binary)) return binary;
  return withLock(join(dir, "lock"), operation, async () => {
    if (existsSync(binary)) return binary;
    operation.onNote?.(`Building the engine for ${name}. This happens once, and fetches Bun with npm.`);
    await compileBinary(target, binary, join(dir, "work"), operation);
    const outdated = readdirSync(dir).filter((file) => file.startsWith(prefix) && join(dir, file) !== binary);
    for (const file of outdated) rmSync(join(dir, file), { force: true });
    return binary;
  });
}

/** A binary outside the package has no source to compile, so it looks for its siblings from the same release. */
function releasedBinary(platform: string): string {
  const file = join(dirname(process.execPath), `bento-${version}-${platform}`);
  if (existsSync(file)) return file;
  throw new BentoError("NOT_FOUND", `This sandbox needs the engine for ${platform}, and there is no ${file}`, {
    hint: "Put that file of the release there, use an image that has bento in /opt/bento, or use the npm package.",
  });
}

function buildRecord(): BuildRecord {
  return JSON.parse(readFileSync(distFile("build.json"), "utf8"));
}

/** Compiles the binary for any platform that Bun has. `workDir` is emptied before and removed after. */
export async function compileBinary(
  target: Platform,
  outfile: string,
  workDir: string,
  operation: Operation,
): Promise<void> {
  rmSync(workDir, { recursive: true, force: true });
  mkdirSync(workDir, { recursive: true });
  try {
    const host = hostPlatform();
    const compiler = await fetchBun(host, workDir, operation);
    const runtime = platformName(host) === platformName(target) ? compiler : await fetchBun(target, workDir, operation);
    const built = join(workDir, target.os === "win32" ? "bento.exe" : "bento");
    const args = [join("scripts", "binary.ts"), built, `bun-${platformName(target)}`, runtime];
    await run(
      compiler,
      args,
      { ...operation, hint: HINT, cwd: dirname(dirname(distFile("cli.js"))) },
      "compile the engine",
    );
    renameSync(built, outfile);
  } finally {
    rmSync(workDir, { recursive: true, force: true });
  }
}

async function fetchBun(platform: Platform, workDir: string, operation: Operation): Promise<string> {
  const name = `@oven/bun-${platformName(platform).replace("arm64", "aarch64")}`;
  const pinned = buildRecord().bun[name];
  if (!pinned)
    throw new BentoError("USAGE", `The engine cannot be built on ${platformName(platform)}: Bun does not run here`);
  const dir = join(workDir, platformName(platform));
  const tarball = await npmPack(`${name}@${pinned.version}`, dir, { ...operation, hint: HINT });

  const hash = createHash("sha512");
  await pipeline(createReadStream(tarball), hash);
  if (`sha512-${hash.digest("base64")}` !== pinned.integrity) {
    throw new BentoError(
      "CORRUPT",
      `The ${name} that npm fetched is not the one that bento ${version} was built with`,
      {
        hint: "Check npm's registry setting, and run `npm cache verify`.",
      },
    );
  }
  const program = platform.os === "win32" ? "bun.exe" : "bun";
  await unpackPackage(tarball, "package/bin/", dir);
  return join(dir, program);
}
