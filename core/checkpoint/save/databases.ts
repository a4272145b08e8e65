import { join } from "node:path";
import { SUFFIXES, snapshotDatabase } from "../../extensions/sqlite/snapshot.ts";
import { isRacy } from "../../format/entry.ts";
import type { Operation } from "../../operation.ts";
import { hasChangedSince, type Scan } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";

const SMALLEST_PAGE = 512;
const IN_USE_MS = 24 * 60 * 60_000;
const LOG_SUFFIX = /-(?:wal|journal)$/;
const DATABASE_NAME = /\.(?:db|db3|sqlite3?|vscdb)$/;

/** The files that may be SQLite databases, where they or their logs are about to be packed. */
export function databasesAmong(packing: Found[], scan: Scan): Found[] {
  const recentlyUs = (Date.now() - IN_USE_MS) * 1000;
  const databases = new Set<Found>();
  const withLogs = new Set<string>();
  for (const path of scan.found.keys()) if (LOG_SUFFIX.test(path)) withLogs.add(path.replace(LOG_SUFFIX, ""));
  for (const { path, type, source, size, mtimeUs } of packing) {
    if (type !== "file" || source !== undefined) continue;
    // A database can have any name, and has no log between two transactions. It is always a whole number of pages.
    const mayBeInUse = size > 0 && size % SMALLEST_PAGE === 0 && mtimeUs > recentlyUs;
    if (!mayBeInUse && !LOG_SUFFIX.test(path) && !DATABASE_NAME.test(path) && !withLogs.has(path)) continue;
    const database = scan.found.get(path.replace(LOG_SUFFIX, ""));
    if (database?.type === "file") databases.add(database);
  }
  return [...databases];
}

export function isAsScanned({ path }: Found, dir: string, scan: Scan): boolean {
  return SUFFIXES.every((suffix) => !hasChangedSince(scan, dir, path + suffix));
}

/**
 * A database and its log are only consistent when read together, so this points both at consistent copies in
 * `tempDir`. Returns whether the scan changed.
 */
export function snapshotDatabases(
  dir: string,
  scan: Scan,
  databases: Found[],
  tempDir: string,
  { onNote }: Operation,
): boolean {
  let changed = false;
  for (const [position, database] of databases.entries()) {
    const into = join(tempDir, `database-${position}`);
    const copiedAt = Date.now();
    const copies = snapshotDatabase(join(dir, database.path), into, onNote);
    if (!copies) continue;
    changed = true;
    for (const suffix of SUFFIXES) {
      const path = database.path + suffix;
      const source = copies.get(suffix);
      if (source === undefined) scan.found.delete(path);
      else {
        const original = scan.found.get(path) ?? { ...database, path, ctimeUs: 0 };
        const ctimeUs = isRacy(original.ctimeUs, copiedAt) ? 0 : original.ctimeUs;
        scan.found.set(path, { ...original, ctimeUs, source, copied: true });
      }
    }
  }
  return changed;
}
