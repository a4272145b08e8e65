import { accessSync, chmodSync, constants, mkdirSync, renameSync, rmSync, utimesSync } from "node:fs";
import { dirname, join } from "node:path";
import { messageOf } from "../../errors.ts";
import { readIfPresent, writeFileAtomic } from "../../fs/atomic.ts";
import { hashOf, namesOf, statOf } from "../files.ts";
import type { Host } from "../host.ts";
import { withDatabase } from "../sqlite/database.ts";
import { snapshotDatabase } from "../sqlite/snapshot.ts";

// State that cannot be saved as the file it is in is exported, and saved from there. Exports are not scrubbed,
// so they stay in the home directory with their originals, and out of the store, which may be shared.

export const SIDE_FILES = ["-wal", "-shm", "-journal"];
/** Unused exports are kept for a while, because another command may be reading one. */
const UNUSED_MS = 60 * 60_000;
const ABANDONED_MS = 30 * 24 * UNUSED_MS;
const DATABASE_NAME = /\.(?:db3?|sqlite3?|vscdb)$/;

export function cacheDir(host: Host): string {
  return join(host.folder("XDG_CACHE_HOME", ".cache"), "bento");
}

const chosenDirs = new WeakMap<Host, string>();

function exportsDir(host: Host): string {
  const dir = chosenDirs.get(host) ?? chooseDir(host);
  chosenDirs.set(host, dir);
  return dir;
}

function chooseDir(host: Host): string {
  const dir = join(cacheDir(host), "exports", hashOf(host.stagingDir).slice(0, 32));
  let existing = dir;
  while (!statOf(existing) && dirname(existing) !== existing) existing = dirname(existing);
  try {
    accessSync(existing, constants.W_OK);
    // Root must not leave a cache folder in someone's home that they cannot write to.
    if (statOf(existing)?.uid === (process.getuid?.() ?? 0)) return dir;
  } catch {
    // A container's user often has no home to write to.
  }
  return join(host.stagingDir, "exports");
}

/** Removes this directory's unused exports, and those of directories that have long stopped changing. */
export function sweepExports(host: Host, used: { source: string }[]): void {
  const dir = exportsDir(host);
  const isOlder = (path: string, ms: number): boolean => Date.now() - (statOf(path)?.ctimeMs ?? 0) > ms;
  const exported = namesOf(dir, "file").map((name) => join(dir, name));
  const sources = new Set(exported.length > 0 ? used.map(({ source }) => source) : []);
  for (const file of exported) if (!sources.has(file) && isOlder(file, UNUSED_MS)) rmSync(file, { force: true });
  const all = join(cacheDir(host), "exports");
  for (const other of namesOf(all, "directory").map((name) => join(all, name))) {
    if (other !== dir && isOlder(other, ABANDONED_MS)) rmSync(other, { recursive: true, force: true });
  }
}

export function exportPath(host: Host, key: string, extension: string): string {
  return join(exportsDir(host), hashOf(key).slice(0, 32) + extension);
}

/** Leaves an export untouched unless its content differs, so that the save sees no change. */
export function writeExport(host: Host, file: string, content: Buffer, mtimeMs: number): void {
  if (statOf(file)?.size === content.length && readIfPresent(file)?.equals(content)) return;
  mkdirSync(exportsDir(host), { recursive: true, mode: 0o700 });
  writeFileAtomic(file, content, { mode: 0o600, durable: false });
  utimesSync(file, new Date(), mtimeMs / 1000);
}

/** Like `host.remember`, for work that leaves exports: it is done again if one of them is gone. */
export function rememberExports<T extends { source: string }>(
  host: Host,
  key: string,
  files: string[],
  compute: (earlier: T[] | undefined) => T[],
): T[] {
  const known = host.remember(key, files, compute);
  // Adding a file to the list changes the stamp, which makes `remember` compute again.
  return known.every(({ source }) => statOf(source))
    ? known
    : host.remember(key, [...files, host.dir], () => compute(undefined));
}

/** Whether a file is the log of a database beside it, which `comparableCopy` folds into that. */
export function isSideFile(file: string): boolean {
  return SIDE_FILES.some((suffix) => file.endsWith(suffix) && statOf(file.slice(0, -suffix.length))?.isFile());
}

/** The file as a checkpoint holds it: itself, or for a database a consistent copy that needs no log. */
export function comparableCopy(host: Host, file: string, hasLog = hasSideFile(file)): string {
  if (!hasLog && !DATABASE_NAME.test(file)) return file;
  const watched = [file, `${file}-wal`, `${file}-journal`];
  const [copy] = rememberExports(host, `database:${file}`, watched, () => [{ source: foldedCopy(host, file) }]);
  return copy?.source ?? file;
}

function hasSideFile(file: string): boolean {
  return SIDE_FILES.some((suffix) => statOf(file + suffix));
}

function foldedCopy(host: Host, file: string): string {
  const copies = snapshotDatabase(file, exportsDir(host), host.note);
  const copy = copies?.get("");
  if (!copies || !copy) return file;
  const stats = [...copies.values()].flatMap((path) => statOf(path) ?? []).filter((stat) => stat.size > 0);
  try {
    chmodSync(copy, 0o600);
    if (stats.length > 1) {
      withDatabase(copy, "rw", (database) => database.exec("PRAGMA schema_version; PRAGMA wal_checkpoint(TRUNCATE)"));
    }
  } catch (error) {
    host.note(`${file} is saved without its log, because SQLite cannot read it: ${messageOf(error)}`);
  }
  for (const suffix of SIDE_FILES) rmSync(copy + suffix, { force: true });
  chmodSync(copy, (stats[0]?.mode ?? 0o600) & 0o777);
  utimesSync(copy, new Date(), Math.max(...stats.map((stat) => stat.mtimeMs)) / 1000);
  const exported = exportPath(host, file, ".export");
  renameSync(copy, exported);
  return exported;
}
