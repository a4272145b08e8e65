import * as z from "zod/mini";
import type { Entry } from "../format/entry.ts";
import { parseJson } from "../oci/spec.ts";
import type { Secret } from "./scrubber.ts";

// What the vault holds for a `SealedFile`, before encryption: JSON with Base64 for bytes.

const fileSchema = z.object({ version: z.literal(1), mode: z.int(), mtimeUs: z.int(), content: z.string() });
const valuesSchema = z.object({
  version: z.literal(1),
  values: z.array(z.object({ offset: z.int().check(z.nonnegative()), value: z.string() })),
});

function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}

export function encodeSealedFile({ mode, mtimeUs }: Pick<Entry, "mode" | "mtimeUs">, content: Uint8Array): Buffer {
  return Buffer.from(JSON.stringify({ version: 1, mode, mtimeUs, content: base64(content) }));
}

export function decodeSealedFile(path: string, payload: Buffer): { entry: Entry; content: Buffer } {
  const { mode, mtimeUs, content: encoded } = parseJson(payload, fileSchema, `The sealed copy of ${path}`);
  const content = Buffer.from(encoded, "base64");
  return { entry: { path, type: "file", mode: mode & 0o7777, size: content.length, mtimeUs }, content };
}

export function encodeSealedValues(secrets: Secret[]): Buffer {
  const values = secrets.map(({ offset, value }) => ({ offset, value: base64(value) }));
  return Buffer.from(JSON.stringify({ version: 1, values }));
}

export function decodeSealedValues(path: string, payload: Buffer): { offset: number; value: Buffer }[] {
  const { values } = parseJson(payload, valuesSchema, `The sealed values of ${path}`);
  return values.map(({ offset, value }) => ({ offset, value: Buffer.from(value, "base64") }));
}
