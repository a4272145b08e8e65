import { basename, dirname } from "node:path";
import { messageOf, toBentoError } from "../../../errors.ts";
import { inside } from "../../../fs/paths.ts";
import type { StateFile, Target } from "../../extension.ts";
import { below, hashOf, statOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { exportPath, rememberExports, writeExport } from "../../outside/exports.ts";
import { WORKSPACE } from "../../outside/stored-paths.ts";
import { titleFrom } from "../../transcripts/summary.ts";
import { type Database, withDatabase } from "../database.ts";
import { EXPORT_EXTENSION, encodeExport, type Schema } from "./format.ts";
import { keysFor, quoteName, type RowStore, readRows, tableNames } from "./store.ts";

type Exported = StateFile & { fingerprint: string };

/**
 * This workspace's sessions in a shared database, each exported to a file. The database is opened only when it,
 * or one of `alsoWatch`, has changed.
 */
export function exportSessions(host: Host, store: RowStore, alsoWatch: string[] = []): StateFile[] {
  if (!statOf(store.file)?.size) return [];
  const watched = [store.file, `${store.file}-wal`, ...alsoWatch];
  let last: Exported[] = [];
  try {
    return rememberExports<Exported>(host, `rows:${store.file}`, watched, (earlier = []) => {
      last = earlier.filter(({ source }) => statOf(source));
      return withDatabase(store.file, "ro", (database) => exportAll(host, store, database, last));
    });
  } catch (error) {
    if (toBentoError(error).code === "DISK_FULL") throw error;
    const outcome = last.length > 0 ? "its sessions are saved as they were last read" : "it is skipped";
    host.note(`${store.file} cannot be read (${messageOf(error)}), so ${outcome}`);
    return last;
  }
}

function exportAll(host: Host, store: RowStore, database: Database, earlier: Exported[]): Exported[] {
  database.exec("BEGIN");
  const known = new Map(earlier.map((file) => [file.source, file.fingerprint]));
  let schema: Schema | undefined;
  return store.sessions(database).flatMap((found) => {
    const { key, id = key, title } = found;
    const cwd = inside(host.dir, found.cwd);
    if (cwd === undefined) return [];
    const source = exportPath(host, `${store.file}\0${key}`, EXPORT_EXTENSION);
    const fingerprint = hashOf(
      JSON.stringify([cwd, title, ...store.fingerprints.map((sql) => probe(database, sql, key))]),
    );
    if (known.get(source) !== fingerprint) {
      schema ??= readSchema(database, store);
      writeExport(host, source, encodeExport({ key, cwd, schema, rows: readRows(database, store, key) }), Date.now());
    }
    const path = `${store.stored}/${WORKSPACE}/${encodeURIComponent(id)}.jsonl`;
    return { path, source, fingerprint, session: { id, key, cwd, title: titleFrom(title ?? "") } };
  });
}

function probe(database: Database, sql: string, key: string): string {
  try {
    return database
      .all(sql, ...keysFor(sql, key))
      .flatMap((row) => Object.values(row))
      .join();
  } catch (error) {
    // A table that this version of the agent lacks cannot change; without a column, nothing is known.
    return messageOf(error).includes("no such table") ? "" : `${Math.random()}`;
  }
}

function readSchema(database: Database, store: RowStore): Schema {
  const present = tableNames(database);
  // A virtual table creates its own shadow tables.
  const statements = database.all(`
    SELECT sql FROM sqlite_master WHERE sql IS NOT NULL AND name NOT LIKE 'sqlite\\_%' ESCAPE '\\'
    AND name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow')
    ORDER BY type != 'table', rowid`);
  return {
    statements: statements.map(({ sql }) => String(sql)),
    userVersion: Number(database.all("PRAGMA user_version")[0]?.user_version),
    rows: store.bookkeeping
      .filter((table) => present.has(table))
      .flatMap((table) => database.all(`SELECT * FROM ${quoteName(table)}`).map((row) => ({ table, row }))),
  };
}

/** The database, if a stored path names one of its exports. */
export function locateExport(stored: string, path: string, file: () => string): Target | undefined {
  if (!/^[^/]+\.jsonl$/.test(below(`${stored}/${WORKSPACE}`, path) ?? "")) return undefined;
  return { root: dirname(file()), path: basename(file()) };
}
