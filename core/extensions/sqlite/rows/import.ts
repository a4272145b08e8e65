import { chmodSync, linkSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { errno } from "../../../errors.ts";
import { tempName } from "../../../fs/atomic.ts";
import { inside } from "../../../fs/paths.ts";
import type { Delivery } from "../../extension.ts";
import { hashOf, statOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { SIDE_FILES } from "../../outside/exports.ts";
import { copyId } from "../../outside/stored-paths.ts";
import { checkedPath, handOver, makeParents, refusal } from "../../outside/target.ts";
import { type Database, withDatabase } from "../database.ts";
import { encodeRow, readExport, type Schema } from "./format.ts";
import { keysFor, quoteName, type RowStore, readRows, type TableRow, tableNames } from "./store.ts";

/** How often one session may have been forked into this directory with a different continuation. */
const MAX_COPIES = 32;
const PLAIN_STATEMENT = /^CREATE (?:TABLE|(?:UNIQUE )?INDEX) /i;
/** These could read other rows later, such as a login, so a checkpoint's are run only with approval. */
const ACTIVE_STATEMENT = /^CREATE (?:TRIGGER|VIEW|VIRTUAL TABLE) /i;

interface Incoming {
  key: string;
  rows: TableRow[];
}

/** Merges an exported session into the agent's database in one transaction. Returns whether anything changed. */
export function importSession(
  delivery: Delivery,
  store: RowStore,
  staged: string,
  mapKey = (key: string) => key,
): boolean {
  const { host } = delivery;
  const target = (suffix: string): string =>
    checkedPath(host, { root: dirname(store.file), path: basename(store.file) + suffix });
  for (const suffix of ["", ...SIDE_FILES]) target(suffix);
  const exported = readExport(staged);
  const cwd = join(host.dir, exported.cwd);
  const adapt = (rows: TableRow[]): TableRow[] =>
    rows.map(({ table, row }) => ({ table, row: store.imported?.(table, row, cwd) ?? row }));
  if (!statOf(store.file)) createDatabase(delivery, store, { ...exported.schema, rows: adapt(exported.schema.rows) });

  return withDatabase(store.file, "rw", (database) => {
    database.exec("BEGIN IMMEDIATE");
    const owners = new Map(store.sessions(database).map((session) => [session.key, session.cwd]));
    let incoming: Incoming = { key: mapKey(exported.key), rows: adapt(exported.rows) };
    for (let copies = 0; copies < MAX_COPIES; copies++, incoming = copyOf(host, store, incoming)) {
      const owner = owners.get(incoming.key);
      const elsewhere = owner !== undefined && inside(host.dir, owner) === undefined;
      // A session follows its directory when that was moved. One whose directory is still there is copied.
      if (elsewhere && (owner !== delivery.origin || statOf(owner))) continue;
      const local = readRows(database, store, incoming.key);
      if (local.length > 0 && delivery.keepLiveSessions && !elsewhere) return false;
      const winner = laterOf(store, local, incoming.rows);
      if (!winner) continue;
      const rows = winner === local ? (elsewhere ? adapt(local) : local) : winner;
      if (ownText(store, rows) === ownText(store, local)) return false;
      replaceRows(database, store, incoming.key, rows);
      const placedIn = store.sessions(database).find(({ key }) => key === incoming.key)?.cwd;
      if (placedIn !== undefined && inside(host.dir, placedIn) === undefined) throw refusal("it names another project");
      database.exec("COMMIT");
      if (copies > 0)
        host.note(`The session ${exported.key} is in use here, so the checkpoint's became ${incoming.key}`);
      return true;
    }
    throw refusal("too many copies of it exist here");
  });
}

/** Adds a session under a new key, in one transaction. */
export function addSession(database: Database, store: RowStore, key: string, rows: TableRow[]): void {
  database.exec("BEGIN IMMEDIATE");
  replaceRows(database, store, key, rows);
  database.exec("COMMIT");
}

/** The version that has all the other's turns; the newer one if both do. Undefined if they have diverged. */
function laterOf(store: RowStore, local: TableRow[], incoming: TableRow[]): TableRow[] | undefined {
  const [here, there] = [new Set(valuesOf(store, local, "turn")), new Set(valuesOf(store, incoming, "turn"))];
  const holds = (all: Set<string>, some: Set<string>): boolean => [...some].every((turn) => all.has(turn));
  if (!holds(there, here)) return holds(here, there) ? local : undefined;
  const latest = (rows: TableRow[]): number =>
    valuesOf(store, rows, "time").reduce((most, time) => Math.max(most, Number(time) || Date.parse(time) || 0), 0);
  return there.size > here.size || latest(incoming) >= latest(local) ? incoming : local;
}

function valuesOf(store: RowStore, rows: TableRow[], kind: "id" | "turn" | "time"): string[] {
  const columns = new Map(store.tables.map((table) => [table.name, table[kind]]));
  return rows.flatMap(({ table, row }) => {
    const value = row[columns.get(table) ?? ""];
    return value === undefined || value === null ? [] : String(value);
  });
}

function ownText(store: RowStore, rows: TableRow[]): string {
  const own = new Set(store.tables.flatMap(({ name, shared }) => (shared ? [] : name)));
  return rows
    .flatMap((row) => (own.has(row.table) ? hashOf(JSON.stringify(encodeRow(row))) : []))
    .sort()
    .join();
}

/** The session under new ids, which are replaced inside JSON columns too. */
function copyOf(host: Host, store: RowStore, { key, rows }: Incoming): Incoming {
  const ids = new Map(valuesOf(store, rows, "id").map((id) => [id, copyId(host, id)]));
  const newKey = /^[\w-]+$/.test(key) ? copyId(host, key) : `${key}-${copyId(host, key).slice(-8)}`;
  ids.set(key, newKey);
  const rename = (text: string): string =>
    ids.get(text) ?? text.replace(/[\w-]{16,}/g, (word) => ids.get(word) ?? word);
  const renamed = rows.map(({ table, row }) => {
    const values = Object.entries(row).map(([name, value]) => [
      name,
      typeof value === "string" ? rename(value) : value,
    ]);
    return { table, row: Object.fromEntries(values) };
  });
  return { key: newKey, rows: renamed };
}

function replaceRows(database: Database, store: RowStore, key: string, rows: TableRow[]): void {
  const present = tableNames(database);
  const tables = store.tables.map((table) => ({ ...table, rows: rows.filter((row) => row.table === table.name) }));
  const lacking = tables.find((table) => table.turn && table.rows.length > 0 && !present.has(table.name));
  if (lacking)
    throw refusal(`the agent's database has no table ${lacking.name}; run the same version as at the source`);
  const usable = tables.filter(({ name }) => present.has(name));
  const own = usable.filter(({ shared }) => !shared);
  for (const { name, where } of own.toReversed()) {
    database.run(`DELETE FROM ${quoteName(name)} WHERE ${where}`, ...keysFor(where, key));
  }
  for (const table of usable)
    insertRows(database, table.name, table.rows, table.shared ? "INSERT OR IGNORE" : "INSERT");
  for (const { name, where, reset, rows: inserted } of own) {
    const value = reset && inserted[0]?.row[reset];
    if (reset && value) {
      database.run(
        `UPDATE ${quoteName(name)} SET ${quoteName(reset)} = ? WHERE ${where}`,
        value,
        ...keysFor(where, key),
      );
    }
    const [found] = database.all(
      `SELECT count(*) AS count FROM ${quoteName(name)} WHERE ${where}`,
      ...keysFor(where, key),
    );
    if (Number(found?.count) !== inserted.length) throw refusal(`it has rows of another session in ${name}`);
  }
}

/** Columns that this version of the agent lacks are dropped. */
function insertRows(database: Database, table: string, rows: TableRow[], verb: string): void {
  const columns = database.all("SELECT name FROM pragma_table_info(?)", table).map(({ name }) => String(name));
  for (const { row } of rows) {
    const names = columns.filter((name) => Object.hasOwn(row, name));
    const sql = `${verb} INTO ${quoteName(table)} (${names.map(quoteName)}) VALUES (${names.map(() => "?")})`;
    database.run(sql, ...names.map((name) => row[name] ?? null));
  }
}

/** Builds the database aside, so that an agent that starts meanwhile sees all of it or makes its own. */
function createDatabase({ allowExternal }: Delivery, store: RowStore, schema: Schema): void {
  const active = schema.statements.filter((sql) => !PLAIN_STATEMENT.test(sql));
  if (!active.every((sql) => ACTIVE_STATEMENT.test(sql))) throw refusal("its schema does more than create tables");
  if (active.length > 0 && !allowExternal) {
    throw refusal(`creating ${store.file} needs --allow-external. Or start the agent once, and open again`);
  }
  makeParents(store.file);
  const temp = join(dirname(store.file), tempName());
  try {
    withDatabase(temp, "rwc", (database) => {
      database.exec("BEGIN");
      // `run` prepares one statement, and ignores whatever follows it.
      for (const sql of schema.statements) database.run(sql);
      for (const table of store.bookkeeping) {
        insertRows(
          database,
          table,
          schema.rows.filter((row) => row.table === table),
          "INSERT OR REPLACE",
        );
      }
      database.exec(`PRAGMA user_version = ${schema.userVersion}; COMMIT`);
    });
    chmodSync(temp, 0o600);
    handOver(temp);
    linkSync(temp, store.file);
  } catch (error) {
    if (errno(error) !== "EEXIST") throw error;
  } finally {
    rmSync(temp, { force: true });
  }
}
