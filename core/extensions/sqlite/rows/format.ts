import { isUtf8 } from "node:buffer";
import { BentoError } from "../../../errors.ts";
import { isPlainPath } from "../../files.ts";
import { type Json, linesOf, listOf, objectOf, parseObject } from "../../transcripts/transcript.ts";
import type { Value } from "../database.ts";
import type { TableRow } from "./store.ts";

// An export is JSON lines: a header, then one line per row. It is text so that the secret scan can read it.
// Values stand apart from their column names, or the scan would take every id under `key` for a secret.

export const EXPORT_EXTENSION = ".rows.jsonl";
const FORMAT = "bento-session-rows";
const VERSION = 1;

/** What it takes to create the database on a machine where the agent has never run. */
export interface Schema {
  statements: string[];
  userVersion: number;
  rows: TableRow[];
}

export interface SessionExport {
  key: string;
  /** Relative to the workspace. */
  cwd: string;
  schema: Schema;
  rows: TableRow[];
}

export function encodeExport({ key, cwd, schema, rows }: SessionExport): Buffer {
  const header = {
    format: FORMAT,
    version: VERSION,
    session: key,
    cwd,
    schema: { ...schema, rows: schema.rows.map(encodeRow) },
  };
  return Buffer.concat([header, ...rows.map(encodeRow)].map((line) => Buffer.from(`${JSON.stringify(line)}\n`)));
}

export function readExport(file: string): SessionExport {
  const [header = {}, ...lines] = Array.from(linesOf(file), (line) => parseObject(line.toString()));
  const { session: key, cwd } = header;
  if (header.format === FORMAT && header.version !== VERSION) {
    throw new BentoError("CORRUPT", "it was exported by a newer bento");
  }
  if (header.format !== FORMAT || typeof key !== "string" || typeof cwd !== "string" || (cwd && !isPlainPath(cwd))) {
    throw new BentoError("CORRUPT", "it is not a session export");
  }
  const { statements, userVersion, rows } = objectOf(header.schema);
  const schema = {
    statements: Array.isArray(statements) ? statements.map(String) : [],
    userVersion: Number(userVersion) | 0,
    rows: listOf(rows).map(decodeRow),
  };
  return { key, cwd, schema, rows: lines.map(decodeRow) };
}

export function encodeRow({ table, row }: TableRow): Json {
  return { table, values: Object.values(row).map(encodeValue), columns: Object.keys(row) };
}

function decodeRow({ table, columns, values }: Json): TableRow {
  if (typeof table !== "string" || !Array.isArray(columns) || !Array.isArray(values)) {
    throw new BentoError("CORRUPT", "one of its rows is damaged");
  }
  return { table, row: Object.fromEntries(columns.map((name, index) => [name, decodeValue(values[index])])) };
}

function encodeValue(value: Value): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : { integer: `${value}` };
  if (!(value instanceof Uint8Array)) return value;
  const bytes = Buffer.from(value);
  return isUtf8(bytes) ? { utf8: bytes.toString() } : { base64: bytes.toString("base64") };
}

function decodeValue(value: unknown): Value {
  if (typeof value === "number") return Number.isSafeInteger(value) ? BigInt(value) : value;
  if (typeof value === "string") return value;
  const { integer, utf8, base64 } = objectOf(value);
  if (typeof integer === "string") return BigInt(integer);
  if (typeof utf8 === "string") return Buffer.from(utf8);
  return typeof base64 === "string" ? Buffer.from(base64, "base64") : null;
}

/** The rows of one table among an export's entries, with text that was stored as bytes made text again. */
export function rowsOf(entries: Json[], table: string): Json[] {
  return entries.flatMap(({ table: name, columns, values }) => {
    if (name !== table || !Array.isArray(columns) || !Array.isArray(values)) return [];
    return Object.fromEntries(columns.map((column, index) => [column, objectOf(values[index]).utf8 ?? values[index]]));
  });
}
