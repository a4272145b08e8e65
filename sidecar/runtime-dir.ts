import { accessSync, constants, lstatSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { BentoError, messageOf } from "../core/errors.ts";
import { dataDir } from "../core/fs/locations.ts";
import type { Env } from "../core/operation.ts";

// Not under HOME or TMPDIR: an entrypoint and a later `docker exec` often disagree about those.
// /dev/shm stays writable in a container whose root file system is read-only.
const DEFAULT_BASES = ["/tmp", "/dev/shm"];

export function ownUid(): number {
  return process.geteuid?.() ?? 0;
}

/** The folders in which each user may have a runtime directory. */
export function runtimeBases(env: Env): string[] {
  if (env.BENTO_RUNTIME_DIR) return [env.BENTO_RUNTIME_DIR];
  return process.platform === "win32" ? [dataDir(env)] : DEFAULT_BASES;
}

/** The runtime directories of a user that exist, and that nobody else could have filled. */
export function existingRuntimeDirs(env: Env, uid = ownUid()): string[] {
  return runtimeBases(env)
    .map((base) => join(base, `bento-${uid}`))
    .filter((path) => isPrivate(path, uid));
}

/** This user's directory for sockets, logs and the state of a freeze. It is created if it is missing. */
export function runtimeDir(env: Env): string {
  const problems: string[] = [];
  for (const base of runtimeBases(env)) {
    const path = join(base, `bento-${ownUid()}`);
    try {
      mkdirSync(path, { recursive: true, mode: 0o700 });
      accessSync(path, constants.W_OK);
      if (isPrivate(path, ownUid())) return path;
      problems.push(`${path} is not private to this user`);
    } catch (error) {
      problems.push(messageOf(error));
    }
  }
  throw new BentoError("IO", `There is no place for the sidecar's socket and state: ${problems.join("; ")}`, {
    hint: "Set BENTO_RUNTIME_DIR to a directory that this user may write.",
  });
}

function isPrivate(path: string, uid: number): boolean {
  try {
    const found = lstatSync(path);
    return found.isDirectory() && (process.platform === "win32" || (found.uid === uid && (found.mode & 0o002) === 0));
  } catch {
    return false;
  }
}
