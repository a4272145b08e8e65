import type { Database, Row } from "../database.ts";

/** A table that holds rows of a session. */
export interface Table {
  name: string;
  /** Selects the session's rows. Every `?` is the session's key. */
  where: string;
  /** A column of ids that are unique in the whole database, so that a copy of the session needs new ones. */
  id?: string;
  /** A column that tells the turns of a conversation apart. */
  turn?: string;
  /** A column with the time of the row's last change. */
  time?: string;
  /** A column that one of the agent's triggers resets in a new row, and that the agent then sets. */
  reset?: string;
  /** Other sessions use these rows too, so they are only ever added. */
  shared?: boolean;
}

export interface StoredSession {
  key: string;
  /** What the agent calls the session, if not by its key. */
  id?: string | undefined;
  /** The absolute directory that it belongs to. */
  cwd: string;
  title?: string | undefined;
}

/**
 * An agent's SQLite database, which all projects share and which may hold logins.
 * Only the rows that this describes ever leave it or enter it.
 */
export interface RowStore {
  file: string;
  /** The folder in checkpoints that holds one export per session. */
  stored: string;
  /** The sessions that may be this workspace's. */
  sessions(database: Database): StoredSession[];
  /** Queries whose results change whenever the session does, and are much cheaper than reading it. */
  fingerprints: string[];
  tables: Table[];
  /** Tables that record the schema's version, which a new database needs. */
  bookkeeping: string[];
  /** Changes a row on its way out. */
  exported?(table: string, row: Row): Row;
  /** Changes a row on its way in, for a session that now belongs to `cwd`. */
  imported?(table: string, row: Row, cwd: string): Row;
}

export interface TableRow {
  table: string;
  row: Row;
}

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** One copy of the key for each `?`. */
export function keysFor(sql: string, key: string): string[] {
  return Array.from(sql.matchAll(/\?/g), () => key);
}

export function tableNames(database: Database): Set<string> {
  return new Set(database.all("SELECT name FROM sqlite_master WHERE type = 'table'").map(({ name }) => String(name)));
}

/** A session's rows. Agents add and drop tables between versions, so those that are missing are passed over. */
export function readRows(database: Database, store: RowStore, key: string): TableRow[] {
  const present = tableNames(database);
  return store.tables
    .filter(({ name }) => present.has(name))
    .flatMap(({ name, where }) =>
      database
        .all(`SELECT * FROM ${quoteName(name)} WHERE ${where}`, ...keysFor(where, key))
        .map((row) => ({ table: name, row: store.exported?.(name, row) ?? row })),
    );
}
