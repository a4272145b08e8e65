import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import { BentoError, isMissing } from "../errors.ts";
import { readFully } from "../fs/io.ts";
import { fileOf, readRecipe } from "./blob-files.ts";
import { type Recipe, rangeFinder, recipeSize } from "./recipe.ts";

const CHUNK_BYTES = 256 * 1024;
const OPEN_SOURCES = 8;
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

function openIfPresent(path: string): number | undefined {
  try {
    return openSync(path, "r");
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

export function openBlob(blob: StoredBlob): BlobReader {
  const { storeRoot, digest } = blob;
  let fd = openIfPresent(fileOf(storeRoot, "whole", digest));
  const recipe = fd === undefined ? readRecipe(storeRoot, digest) : undefined;
  if (recipe) return followingMoves(blob, openRecipe(blob, recipe));
  // A whole blob may have replaced the recipe just now.
  fd ??= openIfPresent(fileOf(storeRoot, "whole", digest));
  if (fd === undefined) throw missingBlob(digest);
  const file = fd;
  return {
    size: fstatSync(file).size,
    read: (buffer, position) => readFully(file, buffer, position),
    close: () => closeSync(file),
  };
}

/** `gc` may move a recipe's ranges to another pack while it is being read. The recipe is then read again. */
function followingMoves(blob: StoredBlob, first: BlobReader): BlobReader {
  let reader = first;
  return {
    size: first.size,
    read(buffer, position) {
      try {
        return reader.read(buffer, position);
      } catch (error) {
        const recipe = error instanceof BentoError ? readRecipe(blob.storeRoot, blob.digest) : undefined;
        if (!recipe) throw error;
        reader.close();
        reader = openRecipe(blob, recipe);
        return reader.read(buffer, position);
      }
    },
    close: () => reader.close(),
  };
}

/** Reads the blob that a flat recipe describes. `files` has the paths of sources that are not in the store yet. */
export function openRecipe({ storeRoot, digest }: StoredBlob, recipe: Recipe, files?: Map<string, string>): BlobReader {
  const find = rangeFinder(recipe);
  /** The one used longest ago comes first. */
  const open = new Map<string, number>();
  function descriptorOf(source: string): number {
    const fd =
      open.get(source) ??
      openIfPresent(files?.get(source) ?? fileOf(storeRoot, "whole", source)) ??
      openIfPresent(fileOf(storeRoot, "pack", source));
    if (fd === undefined) throw missingBlob(digest);
    open.delete(source);
    open.set(source, fd);
    for (const [oldest, its] of open.size > OPEN_SOURCES ? open : []) {
      open.delete(oldest);
      closeSync(its);
      break;
    }
    return fd;
  }
  return {
    size: recipeSize(recipe),
    read(buffer, position) {
      let filled = 0;
      for (const { source, offset, length } of find(position, buffer.length)) {
        const read = readFully(descriptorOf(source), buffer.subarray(filled, filled + length), offset);
        filled += read;
        if (read < length) break;
      }
      return filled;
    },
    close() {
      for (const fd of open.values()) closeSync(fd);
      open.clear();
    },
  };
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
export async function* streamFrom(open: () => BlobReader): AsyncGenerator<Buffer> {
  const reader = open();
  try {
    for (const chunk of chunksOf(reader)) {
      yield chunk;
      await setImmediate();
    }
  } finally {
    reader.close();
  }
}
