import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { type Json, objectOf, parseObject } from "../transcripts/transcript.ts";

// Some restored sessions do not record which workspace they now belong to, so this file lists them.

const fileOf = (host: Host): string => join(host.stagingDir, "adopted.json");

export function readAdopted(host: Host): Json {
  return objectOf(parseObject(textOf(fileOf(host))).adopted);
}

export function adopt(host: Host, key: string, value: string): void {
  const adopted = readAdopted(host);
  if (adopted[key] === value) return;
  mkdirSync(host.stagingDir, { recursive: true, mode: 0o700 });
  writeFileAtomic(fileOf(host), JSON.stringify({ version: 1, adopted: { ...adopted, [key]: value } }));
}
