import { createHash, type Hash } from "node:crypto";
import { Readable } from "node:stream";
import { createGunzip, gunzipSync } from "node:zlib";
import { BentoError, errno } from "../errors.ts";
import type { Entry } from "../format/entry.ts";
import { type BlobReader, chunksOf, corruptBlob, hashBlob, openBlob, type StoredBlob } from "../oci/blob-reader.ts";
import { MAX_MEMBER_BYTES, MEMBER_BYTES, MEMBER_HEADER_BYTES, memberLength } from "./gzip-members.ts";
import { type EntryVisitor, TarReader } from "./tar-reader.ts";

const NOTHING = Buffer.alloc(0);

/**
 * Shows a shard's entries to `visit`, and returns them. The digest is checked last, so nothing that
 * `visit` produced may be used unless this succeeds. `betweenChunks` can throw to stop early.
 */
export async function readShard(
  blob: StoredBlob,
  visit: EntryVisitor,
  betweenChunks?: () => Promise<void> | void,
  options?: { keepsEntries: boolean },
): Promise<Entry[]> {
  const reader = openBlob(blob);
  try {
    const tar = new TarReader(visit, options);
    const hash = createHash("sha256");
    for await (const chunk of inflate(reader, hash, (length) => tar.skips(length))) {
      await betweenChunks?.();
      tar.write(chunk);
    }
    if (`sha256:${hash.digest("hex")}` !== blob.digest) throw corruptBlob(blob.digest);
    tar.end();
    return tar.entries;
  } catch (error) {
    // Damage shows up as any kind of parse error. Say so when that is the cause.
    const fromZlib = errno(error)?.startsWith("Z_") || errno(error) === "ERR_BUFFER_TOO_LARGE";
    const aboutContent = error instanceof BentoError && ["CORRUPT", "UNSAFE_ARCHIVE", "LIMIT"].includes(error.code);
    if ((fromZlib || aboutContent) && hashBlob(reader) !== blob.digest) throw corruptBlob(blob.digest, error);
    if (fromZlib) throw new BentoError("CORRUPT", `Layer ${blob.digest} is not valid gzip`, { cause: error });
    throw error;
  } finally {
    reader.close();
  }
}

function* hashed(chunks: Iterable<Buffer>, hash: Hash): Generator<Buffer> {
  for (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
}

/** A member that `skips` takes by its size is hashed, but not inflated. */
async function* inflate(reader: BlobReader, hash: Hash, skips: (length: number) => boolean): AsyncGenerator<Buffer> {
  const header = Buffer.alloc(MEMBER_HEADER_BYTES);
  let buffer = Buffer.alloc(0);
  let position = 0;
  for (;;) {
    const read = reader.read(header, position);
    if (read === 0) return;
    const length = memberLength(header.subarray(0, read));
    if (length === undefined || length <= MEMBER_HEADER_BYTES || length > MAX_MEMBER_BYTES) break;
    if (buffer.length < length) buffer = Buffer.allocUnsafeSlow(2 * length);
    const member = buffer.subarray(0, reader.read(buffer.subarray(0, length), position));
    hash.update(member);
    position += member.length;
    const size = member.readUInt32LE(member.length - 4);
    if (size > 0 && size <= MAX_MEMBER_BYTES && skips(size)) {
      yield NOTHING;
      continue;
    }
    // One spare byte keeps zlib from allocating a second buffer.
    const chunkSize = Math.max(64, Math.min(size, MEMBER_BYTES) + 1);
    const content = gunzipSync(member, { chunkSize, maxOutputLength: MAX_MEMBER_BYTES });
    // Otherwise a shard could list other files than it unpacks.
    if (content.length !== size) throw new BentoError("CORRUPT", "A layer has a gzip member that misstates its size");
    yield content;
  }
  // Another program's layer: an ordinary gzip stream.
  const source = Readable.from(hashed(chunksOf(reader, position), hash), { objectMode: false });
  const gunzip = createGunzip({ chunkSize: MEMBER_BYTES });
  try {
    yield* source.on("error", (error) => gunzip.destroy(error)).pipe(gunzip);
  } finally {
    source.destroy();
  }
}
