import { createHash } from "node:crypto";
import { isMissing } from "../errors.ts";
import { corruptBlob, missingBlob } from "./blob-reader.ts";
import type { BlobRef } from "./spec.ts";

/** Passes a stored blob on, but fails before its last chunk if it is damaged, so no reader gets a bad one whole. */
export async function* checkedChunks(blob: BlobRef, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const hash = createHash("sha256");
  let held: Buffer | undefined;
  let size = 0;
  try {
    for await (const chunk of chunks) {
      size += chunk.length;
      if (size > blob.size) break;
      hash.update(chunk);
      if (held) yield held;
      held = chunk;
    }
  } catch (error) {
    throw isMissing(error) ? missingBlob(blob.digest) : error;
  }
  if (size !== blob.size || `sha256:${hash.digest("hex")}` !== blob.digest) throw corruptBlob(blob.digest);
  if (held) yield held;
}
