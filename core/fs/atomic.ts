import {
  closeSync,
  fsync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { errno, isMissing } from "../errors.ts";
import { ownedName, ownerState } from "./owner.ts";

/** Starts the name of every temporary file that bento makes; no checkpoint holds such a file. */
export const TEMP_PREFIX = ".bento-tmp-";

export function tempName(): string {
  return `${TEMP_PREFIX}${ownedName()}`;
}

const reclaimed = new Set<string>();

/** Removes what killed writers left in a directory. Once per process is enough. */
function reclaimIn(dir: string): void {
  if (reclaimed.has(dir)) return;
  reclaimed.add(dir);
  for (const name of readdirSync(dir)) {
    const isAbandoned = name.startsWith(TEMP_PREFIX) && ownerState(name.slice(TEMP_PREFIX.length)) === "dead";
    if (isAbandoned) rmSync(join(dir, name), { recursive: true, force: true });
  }
}

export interface WriteOptions {
  mode?: number;
  /** False for caches, which need not survive a power cut. */
  durable?: boolean;
  /** Fails with ENOENT if the file has been removed meanwhile. */
  onlyReplace?: boolean;
}

/** Replaces a file so that readers see the old content or the new, and creates its directory. */
export function writeFileAtomic(path: string, data: string | Uint8Array, options: WriteOptions = {}): void {
  const { mode = 0o644, durable = true } = options;
  const dir = dirname(path);
  const temp = join(dir, tempName());
  mkdirSync(dir, { recursive: true });
  reclaimIn(dir);
  try {
    const fd = openSync(temp, "wx", mode);
    try {
      writeFileSync(fd, data);
      if (durable) fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
    if (options.onlyReplace) statSync(path);
    renameSync(temp, path);
  } catch (error) {
    rmSync(temp, { force: true });
    throw error;
  }
  if (durable) syncDirectory(dir);
}

/** Flushes a file to disk in the background. */
export async function syncFile(path: string | Buffer): Promise<void> {
  const fd = openSync(path, "r+");
  try {
    await new Promise<void>((resolve, reject) => fsync(fd, (error) => (error ? reject(error) : resolve())));
  } finally {
    closeSync(fd);
  }
}

/** Makes renames in `dir` survive a power cut, on systems that can. */
export function syncDirectory(dir: string): void {
  if (process.platform === "win32") return;
  const fd = openSync(dir, "r");
  try {
    fsyncSync(fd);
  } catch (error) {
    if (errno(error) !== "EINVAL" && errno(error) !== "ENOTSUP") throw error;
  } finally {
    closeSync(fd);
  }
}

export function readIfPresent(path: string | Buffer): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}
