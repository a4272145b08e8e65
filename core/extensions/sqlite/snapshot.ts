import { chmodSync, constants, copyFileSync, mkdirSync, rmSync, type Stats, utimesSync } from "node:fs";
import { join } from "node:path";
import { isMissing } from "../../errors.ts";
import { tempName } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import { readRange, statOf } from "../files.ts";
import { SAME_TICK_MS, stampOf } from "../host.ts";
import { withDatabase } from "./database.ts";

const MAGIC = Buffer.from("SQLite format 3\0");
const WAL_HEADER_BYTES = 32;
export const SUFFIXES = ["", "-wal", "-journal"] as const;
const PATIENCE_MS = 10_000;

export type DatabaseCopies = Map<(typeof SUFFIXES)[number], string>;

function isDatabase(file: string): boolean {
  try {
    return statOf(file)?.isFile() === true && readRange(file, 0, MAGIC.length).equals(MAGIC);
  } catch {
    return false;
  }
}

/**
 * Copies a database and its log, by suffix, as a power cut at one instant would have left them: SQLite reopens
 * such files with exactly the committed rows. The copies keep the originals' modes and times.
 * Undefined if the file is not a database, or if a writer that admits no reader never pauses.
 */
export function snapshotDatabase(
  file: string,
  intoDir: string,
  onNote?: (note: string) => void,
): DatabaseCopies | undefined {
  if (!isDatabase(file)) return undefined;
  mkdirSync(intoDir, { recursive: true, mode: 0o700 });
  const copy = join(intoDir, tempName());
  const deadline = Date.now() + PATIENCE_MS;
  let attempts = 0;
  do {
    // Locking makes SQLite write to the -shm file and can hold a writer up, so it is the second choice.
    const copies = copyUnlocked(file, copy) ?? (attempts++ > 0 ? copyLocked(file, copy) : undefined);
    if (copies) return copies;
  } while (statOf(file) && (attempts < 3 || Date.now() < deadline));
  for (const suffix of SUFFIXES) rmSync(copy + suffix, { force: true });
  onNote?.(`${file} is locked and never stops changing, so its copy may not be consistent`);
  return undefined;
}

function copyUnlocked(file: string, copy: string): DatabaseCopies | undefined {
  const stats = (): (Stats | undefined)[] => SUFFIXES.map((suffix) => statOf(file + suffix));
  const before = stats();
  const log = walHeader(file);
  const age = Math.min(...before.map((stat) => (stat ? Math.abs(Date.now() - stat.ctimeMs) : SAME_TICK_MS)));
  if (!log && age < SAME_TICK_MS) pause(SAME_TICK_MS - age);
  const copies = copyAll(file, copy);
  if (!copies.has("")) return undefined;
  // Until the log restarts, which changes its header, it holds every page that was written to the database
  // while that was being copied. So the database goes first, and writers do no harm.
  if (log) return log === walHeader(file) ? copies : undefined;
  return before.map(stampOf).join() === stats().map(stampOf).join() ? copies : undefined;
}

/** A reader keeps writers out of a database with a journal, and lets a write-ahead log restart at most once. */
function copyLocked(file: string, copy: string): DatabaseCopies | undefined {
  try {
    return withDatabase(file, "ro", (database) => {
      // SQLite's own waiting backs off too far to find the gaps between a busy writer's commits.
      database.exec("PRAGMA busy_timeout = 0; BEGIN");
      for (let tries = 0; ; tries++) {
        try {
          database.exec("PRAGMA schema_version");
          break;
        } catch (error) {
          if (tries > 1000) throw error;
          pause(1);
        }
      }
      const log = walHeader(file);
      const copies = copyAll(file, copy);
      // The database held committed rows only, and a journal copied later could be another transaction's.
      rmSync(`${copy}-journal`, { force: true });
      copies.delete("-journal");
      return log && log !== walHeader(file) ? undefined : copies;
    });
  } catch (error) {
    if (error instanceof Error && "syscall" in error) throw error;
    return undefined;
  }
}

function copyAll(file: string, copy: string): DatabaseCopies {
  const copies: DatabaseCopies = new Map();
  for (const suffix of SUFFIXES) {
    rmSync(copy + suffix, { force: true });
    const stat = statOf(file + suffix);
    if (!stat?.isFile()) continue;
    try {
      copyFileSync(toNative(file + suffix), copy + suffix, constants.COPYFILE_FICLONE);
    } catch (error) {
      if (isMissing(error)) continue;
      throw error;
    }
    chmodSync(copy + suffix, stat.mode & 0o777);
    utimesSync(copy + suffix, stat.atimeMs / 1000, stat.mtimeMs / 1000);
    copies.set(suffix, copy + suffix);
  }
  return copies;
}

function walHeader(file: string): string | undefined {
  try {
    const header = statOf(`${file}-wal`)?.isFile() ? readRange(`${file}-wal`, 0, WAL_HEADER_BYTES) : undefined;
    return header?.length === WAL_HEADER_BYTES ? header.toString("hex") : undefined;
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}
