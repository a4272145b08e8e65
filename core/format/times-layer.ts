// A reinstall gives thousands of files new times and the same bytes. Their shards are then kept as they are, and the
// new times go in one more layer. To other tools that layer is an empty tar: the times are in its gzip headers.
import { crc32 } from "node:zlib";
import * as z from "zod/mini";
import { parseJson } from "../oci/spec.ts";
import type { Times } from "./times.ts";

const EMPTY_TAR = Buffer.alloc(1024);
export const EMPTY_TAR_DIGEST = "sha256:5f70bf18a086007016e948b04aed3b82103a36bea41755b6cddfaf10ace3c6ef";
/** Magic, deflate, "has extra field", no time, unknown OS. */
const GZIP_HEADER = Buffer.from([0x1f, 0x8b, 8, 4, 0, 0, 0, 0, 0, 255]);
const FIELD_NAME = "Bt";
const FIELD_START = GZIP_HEADER.length + 6;
const MOST_FIELD_BYTES = 65_000;
/** A stored block's header, and the gzip trailer. */
const FRAME_BYTES = 5 + 8;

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
