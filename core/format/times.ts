// A reinstall gives thousands of files new times and the same bytes. Their shards are then kept as they are, and the
// new times go in one more layer. To other tools that layer is an empty tar: the times are in its gzip headers.
import { crc32 } from "node:zlib";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { parseJson } from "../oci/spec.ts";
import type { Entry } from "./entry.ts";

/** For each entry of a shard in turn, how its time differs from the one before: zigzag varints, in base64. */
export type Times = string;

const EMPTY_TAR = Buffer.alloc(1024);
export const EMPTY_TAR_DIGEST = "sha256:5f70bf18a086007016e948b04aed3b82103a36bea41755b6cddfaf10ace3c6ef";
/** Magic, deflate, "has extra field", no time, unknown OS. */
const GZIP_HEADER = Buffer.from([0x1f, 0x8b, 8, 4, 0, 0, 0, 0, 0, 255]);
const FIELD_NAME = "Bt";
const FIELD_START = GZIP_HEADER.length + 6;
const MOST_FIELD_BYTES = 65_000;
/** A stored block's header, and the gzip trailer. */
const FRAME_BYTES = 5 + 8;

export function encodeTimes(entries: Entry[]): Times {
  const bytes: number[] = [];
  let previous = 0n;
  for (const { type, mtimeUs } of entries) {
    if (type === "directory") continue;
    const step = BigInt(mtimeUs) - previous;
    previous += step;
    let rest = step < 0n ? -2n * step - 1n : 2n * step;
    for (; rest >= 128n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
    bytes.push(Number(rest));
  }
  return Buffer.from(bytes).toString("base64");
}

/** Returns a function that gives the time of the next entry that is not a directory. */
export function timeReader(times: Times): () => number {
  const bytes = Buffer.from(times, "base64");
  let [at, time] = [0, 0];
  return () => {
    const isNegative = ((bytes[at] ?? 0) & 1) === 1;
    // Halved as it is read, because twice a far-off time is past what a float holds exactly.
    let size = 0;
    for (let weight = 1, more = true, first = true; more; first = false) {
      const byte = bytes[at++];
      if (byte === undefined) throw new BentoError("CORRUPT", "A layer has more files than times");
      size += (first ? (byte & 127) >> 1 : byte & 127) * weight;
      weight *= first ? 64 : 128;
      more = byte >= 128;
    }
    time += isNegative ? -size - 1 : size;
    if (!Number.isSafeInteger(time)) throw new BentoError("CORRUPT", "A file's time is out of range");
    return time;
  };
}

export function withTimes(entries: Entry[], times: Times | undefined): Entry[] {
  if (times === undefined) return entries;
  const next = timeReader(times);
  return entries.map((entry) => (entry.type === "directory" ? entry : { ...entry, mtimeUs: next() }));
}

/** Nothing is compressed, so that every build makes the same bytes. */
function gzipMember(field: Buffer, content: Buffer): Buffer {
  const member = Buffer.concat([GZIP_HEADER], FIELD_START + field.length + content.length + FRAME_BYTES);
  let at = member.writeUInt16LE(field.length + 4, GZIP_HEADER.length);
  at = member.writeUInt16LE(field.length, at + member.write(FIELD_NAME, at));
  at = member.writeUInt8(1, at + field.copy(member, at));
  at = member.writeUInt16LE(~content.length & 0xffff, member.writeUInt16LE(content.length, at));
  member.writeUInt32LE(content.length, member.writeUInt32LE(crc32(content), at + content.copy(member, at)));
  return member;
}

/** `times` is by the shards' digests. */
export function encodeTimesLayer(times: Record<string, Times>): Buffer {
  const json = Buffer.from(JSON.stringify(times));
  const members: Buffer[] = [];
  for (let at = 0; at < json.length; at += MOST_FIELD_BYTES) {
    members.push(gzipMember(json.subarray(at, at + MOST_FIELD_BYTES), at === 0 ? EMPTY_TAR : Buffer.alloc(0)));
  }
  return Buffer.concat(members);
}

export function decodeTimesLayer(layer: Buffer, what: string): Record<string, Times> {
  const fields: Buffer[] = [];
  for (let at = 0; at + FIELD_START <= layer.length; ) {
    const end = at + FIELD_START + layer.readUInt16LE(at + FIELD_START - 2);
    fields.push(layer.subarray(at + FIELD_START, end));
    at = end + FRAME_BYTES + (at === 0 ? EMPTY_TAR.length : 0);
  }
  return parseJson(Buffer.concat(fields), z.record(z.string(), z.string()), what);
}
