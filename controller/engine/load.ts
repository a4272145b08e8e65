import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { createReadStream, createWriteStream, existsSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { promisify } from "node:util";
import { createGzip } from "node:zlib";
import { readIfPresent, tempName, writeFileAtomic } from "../../core/fs/atomic.ts";
import { dataDir } from "../../core/fs/locations.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { standalone } from "../../core/version.ts";
import { packEngine } from "../../providers/engine-archive.ts";
import type { Architecture, Engine } from "../../providers/provider.ts";
import { hostPlatform, linuxEngine } from "./linux.ts";

type EngineFile = Engine["files"][number];

/** With its own loader and libraries, the engine runs on musl, on an older glibc, and with no libc at all. */
const LAUNCHER = `#!/bin/sh
BENTO_LAUNCHER=$0
[ -L "$0" ] && BENTO_LAUNCHER=$(readlink -f "$0")
case $BENTO_LAUNCHER in /*) ;; *) BENTO_LAUNCHER=$PWD/$BENTO_LAUNCHER ;; esac
export BENTO_LAUNCHER
engine=\${BENTO_LAUNCHER%/*}/..
[ -x "$engine/lib/ld.so" ] || exec "$engine/libexec/bento" "$@"
exec "$engine/lib/ld.so" --library-path "$engine/lib" "$engine/libexec/bento" "$@"
`;

const EXECUTABLE = 0o755;

/**
 * The files that put this version of bento into a Linux sandbox. Only a glibc host of the same architecture has
 * libraries to send along. From any other the engine uses the sandbox's own, and `musl` says which those are.
 */
export async function loadEngine(
  architecture: Architecture,
  operation: Operation & { musl?: boolean } = {},
): Promise<Engine> {
  const env = envOf(operation);
  const cacheDir = join(dataDir(env), "engines");
  const launcher = join(cacheDir, "launcher");
  if (readIfPresent(launcher)?.toString() !== LAUNCHER) writeFileAtomic(launcher, LAUNCHER, { durable: false });
  const sameMachine = process.platform === "linux" && process.arch === architecture;
  const isNative = sameMachine && !hostPlatform().musl;
  const musl = !isNative && operation.musl;
  const installedIn = standalone && sameMachine && env.BENTO_LAUNCHER && join(dirname(env.BENTO_LAUNCHER), "..");
  const binary = installedIn
    ? join(installedIn, "libexec/bento")
    : await linuxEngine(architecture, { ...operation, musl });
  const libraries = installedIn ? installedLibraries(installedIn) : isNative ? await systemLibraries(binary) : [];
  // The launcher comes last, so an interrupted installation is not taken for a complete one.
  const files = [
    ...libraries,
    { path: "libexec/bento", source: binary, mode: EXECUTABLE },
    { path: "bin/bento", source: launcher, mode: EXECUTABLE },
  ];
  return withArchive(files, cacheDir, musl ? `musl-${architecture}` : architecture);
}

/** Files as a provider installs them. Their archive replaces any other of that `kind` in `cacheDir`. */
export function withArchive(files: Engine["files"], cacheDir: string, kind: string): Engine {
  let archive: ReturnType<Engine["archive"]> | undefined;
  return { files, archive: () => (archive ??= cachedArchive(files, cacheDir, kind)) };
}

/** Asks the loader what the binary needs, as ldd does. */
async function systemLibraries(binary: string): Promise<EngineFile[]> {
  const trace = await promisify(execFile)(binary, ["--version"], { env: { LD_TRACE_LOADED_OBJECTS: "1" } }).catch(
    () => undefined,
  );
  return [...(trace?.stdout ?? "").matchAll(/(\/\S+) \(0x/g)].map(([, source = ""]) => ({
    path: `lib/${basename(source).startsWith("ld-") ? "ld.so" : basename(source)}`,
    source,
    mode: EXECUTABLE,
  }));
}

function installedLibraries(engineDir: string): EngineFile[] {
  const dir = join(engineDir, "lib");
  const names = existsSync(dir) ? readdirSync(dir) : [];
  return names.map((name) => ({ path: `lib/${name}`, source: join(dir, name), mode: EXECUTABLE }));
}

async function cachedArchive(files: Engine["files"], dir: string, kind: string): ReturnType<Engine["archive"]> {
  const identity = files.map(({ path, source }) => [path, statSync(source).size, statSync(source).mtimeMs]);
  const key = createHash("sha256").update(JSON.stringify(identity)).digest("hex").slice(0, 16);
  const prefix = `archive-${kind}-`;
  const file = join(dir, `${prefix}${key}.tar.gz`);
  if (!existsSync(file)) {
    const temp = join(dir, tempName());
    try {
      await pipeline(packEngine(files), createGzip({ level: 2, chunkSize: 1024 * 1024 }), createWriteStream(temp));
      renameSync(temp, file);
    } finally {
      rmSync(temp, { force: true });
    }
    for (const name of readdirSync(dir)) {
      if (name.startsWith(prefix) && name !== basename(file)) rmSync(join(dir, name), { force: true });
    }
  }
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(file, { highWaterMark: 1024 * 1024 })) hash.update(chunk);
  return { file, sha256: hash.digest("hex"), size: statSync(file).size };
}
