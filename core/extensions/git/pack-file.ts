import { closeSync, openSync } from "node:fs";
import { inflateSync } from "node:zlib";
import { readFully } from "../../fs/io.ts";
import { toNative } from "../../fs/names.ts";

// Reads single objects from a git pack, as gitformat-pack(5) describes it. Damage makes these functions throw.

/** Larger objects are not read. Hosting services refuse files from 100 MB on. */
export const MAX_OBJECT_BYTES = 128 * 1024 * 1024;

const INDEX_SIGNATURE = "ff744f6300000002";
const FANOUT_AT = 8;
const NAMES_AT = FANOUT_AT + 256 * 4;
const LARGE_OFFSET = 2 ** 31;
const OFFSET_DELTA = 6;
const NAMED_DELTA = 7;
/** The most that `git pack-objects --depth` accepts. */
const MAX_DELTA_CHAIN = 4095;

type ReadAt = (position: number, length: number) => Buffer;

function withFile<Result>(path: string, work: (read: ReadAt) => Result): Result {
  const fd = openSync(toNative(path), "r");
  try {
    return work((position, length) => {
      const buffer = Buffer.allocUnsafe(length);
      return buffer.subarray(0, readFully(fd, buffer, position));
    });
  } finally {
    closeSync(fd);
  }
}

/** Reads the bytes and the variable-length numbers of git's formats, in order. */
class Cursor {
  readonly bytes: Buffer;
  at: number;

  constructor(bytes: Buffer, at = 0) {
    this.bytes = bytes;
    this.at = at;
  }

  byte(): number {
    return this.bytes.readUInt8(this.at++);
  }

  take(length: number): Buffer {
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  /** Seven bits a byte, lowest first. */
  size(): number {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  /** Seven bits a byte, highest first, plus one for each further byte. */
  offset(): number {
    for (let value = 0; ; value = (value + 1) * 128) {
      const byte = this.byte();
      value += byte & 127;
      if (byte < 128) return value;
    }
  }
}

/** Where the pack that belongs to this `.idx` file holds an object. */
export function offsetInPack(indexFile: string, id: Buffer): number | undefined {
  return withFile(indexFile, (read) => {
    const header = read(0, NAMES_AT);
    if (header.toString("hex", 0, FANOUT_AT) !== INDEX_SIGNATURE) return undefined;
    const upTo = (firstByte: number): number => (firstByte < 0 ? 0 : header.readUInt32BE(FANOUT_AT + 4 * firstByte));
    const count = upTo(255);
    for (let low = upTo(id.readUInt8(0) - 1), high = upTo(id.readUInt8(0)); low < high; ) {
      const middle = Math.floor((low + high) / 2);
      const order = read(NAMES_AT + middle * id.length, id.length).compare(id);
      if (order < 0) low = middle + 1;
      else if (order > 0) high = middle;
      else {
        // The names are followed by a checksum for each object, then by the offsets.
        const offsetsAt = NAMES_AT + count * (id.length + 4);
        const offset = read(offsetsAt + 4 * middle, 4).readUInt32BE();
        if (offset < LARGE_OFFSET) return offset;
        return Number(read(offsetsAt + 4 * count + 8 * (offset - LARGE_OFFSET), 8).readBigUInt64BE());
      }
    }
    return undefined;
  });
}

/** The content of an object in a pack, with its deltas applied. */
export function readFromPack(indexFile: string, packFile: string, id: Buffer): Buffer | undefined {
  let offset = offsetInPack(indexFile, id);
  return withFile(packFile, (read) => {
    const deltas: Buffer[] = [];
    while (offset !== undefined && deltas.length <= MAX_DELTA_CHAIN) {
      const start: number = offset;
      const header = new Cursor(read(start, 64));
      const first = header.byte();
      const type = (first >> 4) & 7;
      const size = (first & 15) + (first < 128 ? 0 : header.size() * 16);
      if (size > MAX_OBJECT_BYTES) return undefined;
      if (type === OFFSET_DELTA) offset = start - header.offset();
      else if (type === NAMED_DELTA) offset = offsetInPack(indexFile, header.take(id.length));
      // The compressed length is not stored. This is more than zlib ever needs, and it ignores the rest.
      const compressed = read(start + header.at, Math.ceil(size * 1.15) + 128);
      const data = inflateSync(compressed, { maxOutputLength: size + 1 });
      if (type < OFFSET_DELTA) return deltas.reduceRight(applyDelta, data);
      deltas.push(data);
    }
    return undefined;
  });
}

function applyDelta(base: Buffer, delta: Buffer): Buffer {
  const cursor = new Cursor(delta);
  const [baseSize, size] = [cursor.size(), cursor.size()];
  if (baseSize !== base.length || size > MAX_OBJECT_BYTES) throw new RangeError("The delta does not fit its base");
  const result = Buffer.alloc(size);
  /** Each set bit says that the corresponding byte of the number follows. */
  const sparseNumber = (bits: number): number => {
    let value = 0;
    for (let place = 0; place < 4; place++) if (bits & (1 << place)) value += cursor.byte() * 256 ** place;
    return value;
  };
  for (let filled = 0; cursor.at < delta.length; ) {
    const instruction = cursor.byte();
    if (instruction < 128) filled += cursor.take(instruction).copy(result, filled);
    else {
      const from = sparseNumber(instruction & 15);
      filled += base.copy(result, filled, from, from + (sparseNumber((instruction >> 4) & 7) || 0x10000));
    }
  }
  return result;
}
