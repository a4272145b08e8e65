import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { BentoError, isMissing } from "../errors.ts";
import { readFully } from "../fs/io.ts";
import { hexOf } from "./spec.ts";

const CHUNK_BYTES = 256 * 1024;
const REPAIR_HINT = "Run `bento verify` to see what is affected; `bento pull` fetches a good copy from a remote.";

export function missingBlob(digest: string): BentoError {
  return new BentoError("CORRUPT", `Blob ${digest} is missing from the store`, { hint: REPAIR_HINT });
}

export function corruptBlob(digest: string, cause?: unknown): BentoError {
  return new BentoError("CORRUPT", `Blob ${digest} is corrupt: its content does not match its digest`, {
    hint: REPAIR_HINT,
    cause,
  });
}

/** Names a blob of a store, in a form that can be sent to a worker thread. */
export interface StoredBlob {
  storeRoot: string;
  digest: string;
}

/** A stored blob's bytes, however the store keeps them. They are not checked against the digest. */
export interface BlobReader {
  readonly size: number;
  /** Fills `buffer` from a position. Returns less than its length only at the blob's end. */
  read(buffer: Buffer, position: number): number;
  close(): void;
}

export function openBlob({ storeRoot, digest }: StoredBlob): BlobReader {
  try {
    const fd = openSync(join(storeRoot, "blobs", "sha256", hexOf(digest)), "r");
    return {
      size: fstatSync(fd).size,
      read: (buffer, position) => readFully(fd, buffer, position),
      close: () => closeSync(fd),
    };
  } catch (error) {
    throw isMissing(error) ? missingBlob(digest) : error;
  }
}

/** Each chunk is a new buffer, which the caller may keep. */
export function* chunksOf(reader: BlobReader, start = 0): Generator<Buffer> {
  for (let position = start; position < reader.size; ) {
    const buffer = Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, reader.size - position));
    const chunk = buffer.subarray(0, reader.read(buffer, position));
    if (chunk.length === 0) return;
    position += chunk.length;
    yield chunk;
  }
}

export function hashBlob(reader: BlobReader): string {
  const hash = createHash("sha256");
  const buffer = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  for (let position = 0, read = 1; read > 0; position += read) {
    read = reader.read(buffer, position);
    hash.update(buffer.subarray(0, read));
  }
  return `sha256:${hash.digest("hex")}`;
}

/** Reads a blob of any size, and throws unless it matches its digest. */
export function verifyBlob(blob: StoredBlob): void {
  const reader = openBlob(blob);
  try {
    if (hashBlob(reader) !== blob.digest) throw corruptBlob(blob.digest);
  } finally {
    reader.close();
  }
}

/** Lets timers and signals run between chunks. */
export async function* streamBlob(blob: StoredBlob): AsyncGenerator<Buffer> {
  const reader = openBlob(blob);
  try {
    for (const chunk of chunksOf(reader)) {
      yield chunk;
      await setImmediate();
    }
  } finally {
    reader.close();
  }
}
