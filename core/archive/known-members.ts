import { BentoError } from "../errors.ts";
import { type BlobReader, openBlob, type StoredBlob } from "../oci/blob-reader.ts";
import type { Range } from "../oci/recipe.ts";
import { MAX_MEMBER_BYTES, MEMBER_HEADER_BYTES, memberLength } from "./gzip-members.ts";

const TRAILER_BYTES = 8;

export interface Member {
  offset: number;
  length: number;
  /** From the CRC and the size of its content. Equal members have equal keys; the reverse is only likely. */
  key: number;
}

export function memberKey(crc: number, size: number): number {
  return (size % 2 ** 21) * 2 ** 32 + crc;
}

/** Walks a blob's members by their headers and trailers, as far as they are ours and whole. */
export function* membersOf(reader: BlobReader): Generator<Member> {
  const seam = Buffer.alloc(TRAILER_BYTES + MEMBER_HEADER_BYTES);
  const header = seam.subarray(TRAILER_BYTES);
  let read = TRAILER_BYTES + reader.read(header, 0);
  for (let offset = 0; read === seam.length; ) {
    const length = memberLength(header) ?? 0;
    if (length <= seam.length || length > MAX_MEMBER_BYTES) return;
    read = reader.read(seam, offset + length - TRAILER_BYTES);
    if (read < TRAILER_BYTES) return;
    yield { offset, length, key: memberKey(seam.readUInt32LE(0), seam.readUInt32LE(4)) };
    offset += length;
  }
}

/**
 * The members of some stored shards, by key. Nothing is cached: the trailers are the index, and whoever uses a match
 * compares its bytes. So a damaged or missing shard only means that less is shared.
 */
export class KnownMembers {
  private readonly readers = new Map<string, BlobReader>();
  private readonly ranges = new Map<number, Range>();

  /** Of equal members, the first is taken. */
  constructor(blobs: StoredBlob[]) {
    for (const blob of blobs) {
      unlessDamaged(() => {
        const reader = this.readers.get(blob.digest) ?? openBlob(blob);
        this.readers.set(blob.digest, reader);
        for (const { offset, length, key } of membersOf(reader)) {
          if (!this.ranges.has(key)) this.ranges.set(key, { source: blob.digest, offset, length });
        }
      });
    }
  }

  has(key: number): boolean {
    return this.ranges.has(key);
  }

  find(key: number): { range: Range; bytes: Buffer } | undefined {
    const range = this.ranges.get(key);
    if (!range) return undefined;
    const bytes = Buffer.allocUnsafe(range.length);
    const read = unlessDamaged(() => this.readers.get(range.source)?.read(bytes, range.offset));
    return read === range.length ? { range, bytes } : undefined;
  }

  close(): void {
    for (const reader of this.readers.values()) reader.close();
  }
}

function unlessDamaged<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof BentoError || (error instanceof Error && "syscall" in error)) return undefined;
    throw error;
  }
}
