// Programs for sandboxes are fetched through the user's own npm, with its registry, proxy and login.
import { execFile } from "node:child_process";
import { createReadStream, createWriteStream, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { extract } from "tar-stream";
import { BentoError, errno } from "../../core/errors.ts";
import { isPlainPath } from "../../core/extensions/files.ts";
import { envOf, type Operation } from "../../core/operation.ts";

/** Fetches a package into `dir`, and returns its tarball. */
export async function npmPack(spec: string, dir: string, options: Operation & { hint: string }): Promise<string> {
  options.onProgress?.({ phase: `fetch ${spec}` });
  mkdirSync(dir, { recursive: true });
  // npm takes its project settings from the nearest package. They must not be a workspace's.
  writeFileSync(join(dir, "package.json"), "{}");
  const args = ["pack", spec, "--prefer-offline", "--loglevel=error"];
  // On Windows npm is a batch file.
  await run("npm", args, { ...options, cwd: dir, shell: process.platform === "win32" }, `fetch ${spec}`);
  return join(dir, readdirSync(dir).find((file) => file.endsWith(".tgz")) ?? "missing.tgz");
}

/** Unpacks the regular files below `prefix`. */
export async function unpackPackage(tarball: string, prefix: string, dir: string): Promise<void> {
  const entries = extract();
  const copy = async (): Promise<void> => {
    for await (const entry of entries) {
      const { name, type, mode = 0 } = entry.header;
      const path = name.slice(prefix.length);
      if (type !== "file" || !name.startsWith(prefix) || !isPlainPath(path)) entry.resume();
      else {
        mkdirSync(dirname(join(dir, path)), { recursive: true });
        await pipeline(entry, createWriteStream(join(dir, path), { mode: mode & 0o100 ? 0o755 : 0o644 }));
      }
    }
  };
  await Promise.all([pipeline(createReadStream(tarball), createGunzip({ chunkSize: 1024 * 1024 }), entries), copy()]);
}

/** `action` completes "Cannot …". */
export function run(
  program: string,
  args: string[],
  options: Operation & { cwd: string; shell?: boolean; hint: string },
  action: string,
): Promise<void> {
  const { cwd, shell, signal, hint } = options;
  return new Promise((resolve, reject) => {
    execFile(program, args, { cwd, shell, signal, env: envOf(options) }, (cause, _stdout, stderr) => {
      if (!cause || signal?.aborted) return cause ? reject(cause) : resolve();
      const reason =
        errno(cause) === "ENOENT" ? `${program} is not on the PATH` : stderr.trim().slice(0, 600) || cause.message;
      reject(
        new BentoError(program === "npm" ? "NETWORK" : "INTERNAL", `Cannot ${action}: ${reason}`, { hint, cause }),
      );
    });
  });
}
