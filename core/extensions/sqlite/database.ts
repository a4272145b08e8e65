import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

const BUSY_TIMEOUT_MS = 5000;

export type Value = string | number | bigint | Uint8Array | null;
export type Row = Record<string, Value>;

/** A SQLite connection that takes the same file locks as the program that owns the database. */
export interface Database {
  exec(sql: string): void;
  /** Runs one statement. Integers come back as bigints. */
  all(sql: string, ...parameters: Value[]): Row[];
  run(sql: string, ...parameters: Value[]): void;
}

interface Statement {
  all(...parameters: unknown[]): Record<string, Value | ArrayBuffer>[];
  run(...parameters: unknown[]): unknown;
  setReadBigInts?(on: boolean): unknown;
  safeIntegers?(on: boolean): unknown;
}

interface Connection {
  exec(sql: string): unknown;
  prepare(sql: string): Statement;
  close(): unknown;
}

type Driver = new (location: string) => Connection;

/** Loads a package that only the Node build needs, at the moment that it is needed. */
export function requirePackage<T>(name: string): T {
  return createRequire(import.meta.url)(name) as T;
}

/** Node 20 has no SQLite of its own, and later ones warn about theirs, so Node prefers libsql. */
function loadDriver(): Driver {
  const builtIn = (): Driver | undefined =>
    (process.getBuiltinModule("node:sqlite") as { DatabaseSync?: Driver } | undefined)?.DatabaseSync;
  try {
    return (process.versions.bun && builtIn()) || requirePackage<Driver>("libsql");
  } catch (error) {
    const driver = builtIn();
    if (!driver) throw error;
    return driver;
  }
}

/** Runs `work` on an open database. A transaction that it leaves open is rolled back. */
export function withDatabase<T>(file: string, mode: "ro" | "rw" | "rwc", work: (database: Database) => T): T {
  const connection = new (loadDriver())(`${pathToFileURL(file).href}?mode=${mode}`);
  const statements = new Map<string, Statement>();
  const call = <Method extends "all" | "run">(method: Method, sql: string, parameters: Value[]): unknown => {
    const statement = statements.get(sql) ?? connection.prepare(sql);
    statements.set(sql, statement);
    statement.setReadBigInts?.(true);
    statement.safeIntegers?.(true);
    // libsql would take a lone null or buffer for named parameters.
    return statement.safeIntegers ? statement[method](parameters) : statement[method](...parameters);
  };
  try {
    connection.exec(`PRAGMA busy_timeout = ${BUSY_TIMEOUT_MS}; PRAGMA foreign_keys = OFF`);
    return work({
      exec: (sql) => void connection.exec(sql),
      run: (sql, ...parameters) => void call("run", sql, parameters),
      all: (sql, ...parameters) => (call("all", sql, parameters) as ReturnType<Statement["all"]>).map(plainRow),
    });
  } finally {
    try {
      // libsql keeps a connection, and its locks, until its statements are collected.
      connection.exec("ROLLBACK");
    } catch {
      // No transaction was open.
    }
    connection.close();
  }
}

function plainRow(row: Record<string, Value | ArrayBuffer>): Row {
  const entries = Object.entries(row);
  return Object.fromEntries(
    entries.map(([name, value]) => [name, value instanceof ArrayBuffer ? Buffer.from(value) : value]),
  );
}
