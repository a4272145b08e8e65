// A bundle is blobs one after another. The list of their digests and sizes travels beside it.

import {
  closeSync,
  createReadStream,
  createWriteStream,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { findDeltas } from "../../core/archive/delta.ts";
import { mapConcurrently } from "../../core/concurrency.ts";
import { BentoError } from "../../core/errors.ts";
import { tempName, writeFileAtomic } from "../../core/fs/atomic.ts";
import { writeFully } from "../../core/fs/io.ts";
import { decodeRecipe, encodeRecipe } from "../../core/oci/recipe.ts";
import { adoptRecipe } from "../../core/oci/recipe-commit.ts";
import { digestOf, hexOf } from "../../core/oci/spec.ts";
import type { Store } from "../../core/oci/store.ts";
import { type BlobRef, type Incoming, MAX_INLINE_BYTES, partFile, type Requests } from "../protocol.ts";
import type { Outgoing, Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

const CHUNK_BYTES = 1024 * 1024;
const PARALLEL_BLOBS = 4;
const MAX_ENVELOPE_BYTES = 128 * 1024 * 1024;
/** What a transfer left when it was never run again. */
const ABANDONED_MS = 24 * 60 * 60_000;

/** Not among the store's temporary files, which last only as long as the process that made them. */
function bundleDir(side: OwnSide): string {
  return workspaceOf(side).store.statePath("transfers", side.transferId);
}

export function bundleFile(side: OwnSide, role: "source" | "target"): string {
  return join(bundleDir(side), role === "source" ? "outgoing" : "incoming");
}

export function prepareBundles(side: OwnSide): string {
  const dir = bundleDir(side);
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  for (const other of readdirSync(dirname(dir)).map((name) => join(dirname(dir), name))) {
    const age = Date.now() - (statSync(other, { throwIfNoEntry: false })?.mtimeMs ?? 0);
    if (other !== dir && age > ABANDONED_MS) rmSync(other, { recursive: true, force: true });
  }
  return dir;
}

export function removeBundles(side: OwnSide): void {
  rmSync(bundleDir(side), { recursive: true, force: true });
}

/** Keeps bytes for `pack`. In the store, no index would name them, and they could be collected first. */
export function hold(side: OwnSide, bytes: Buffer): BlobRef {
  const digest = digestOf(bytes);
  writeFileAtomic(join(prepareBundles(side), hexOf(digest)), bytes, { durable: false });
  return { digest, size: bytes.length };
}

/** Replaces each blob that is much like one in `known` by a recipe and its pack. `all` are the checkpoint's blobs. */
export async function asDeltas(
  side: OwnSide,
  blobs: BlobRef[],
  all: BlobRef[],
  known: string[],
): Promise<Pick<Outgoing, "blobs" | "deltas">> {
  const inCheckpoint = new Set(all.map(({ digest }) => digest));
  const replaced = known.filter((digest) => !inCheckpoint.has(digest)).reverse();
  const others = known.filter((digest) => inCheckpoint.has(digest));
  const found = await findDeltas(workspaceOf(side).store, blobs, { replaced, others }, side);
  const parts: BlobRef[] = [];
  const deltas: Outgoing["deltas"] = [];
  for (const { blob, recipe, pack, packContent } of found) {
    // Another target's bundle may be reading the same pack.
    const temp = join(prepareBundles(side), tempName());
    await pipeline(packContent(), createWriteStream(temp));
    renameSync(temp, join(bundleDir(side), hexOf(pack.digest)));
    const held = hold(side, encodeRecipe(recipe));
    parts.push(pack, held);
    deltas.push({ ...blob, recipe: held.digest });
  }
  return { blobs: [...parts, ...blobs.filter(({ digest }) => !deltas.some((one) => one.digest === digest))], deltas };
}

async function* contentOf(side: OwnSide, blobs: BlobRef[]): AsyncGenerator<Buffer> {
  const [dir, { store }] = [bundleDir(side), workspaceOf(side)];
  for (const { digest } of blobs) {
    const held = join(dir, hexOf(digest));
    yield* existsSync(held) ? createReadStream(held) : store.streamBlob(digest);
  }
}

/** The bundle in base64, if it is small enough. */
export async function inlineBundle(side: OwnSide, blobs: BlobRef[]): Promise<string | undefined> {
  if (blobs.reduce((total, { size }) => total + size, 0) > MAX_INLINE_BYTES) return undefined;
  return (await buffer(contentOf(side, blobs))).toString("base64");
}

export async function pack(side: OwnSide, { blobs, suffix, partBytes }: Requests["pack"]): Promise<void> {
  prepareBundles(side);
  let [position, fd] = [0, -1];
  try {
    for await (const chunk of contentOf(side, blobs)) {
      side.signal?.throwIfAborted();
      for (let at = 0; at < chunk.length; ) {
        const inPart = position % partBytes;
        if (inPart === 0) {
          const next = openSync(partFile(bundleFile(side, "source") + suffix, position / partBytes), "w");
          if (fd >= 0) closeSync(fd);
          fd = next;
        }
        const piece = chunk.subarray(at, at + partBytes - inPart);
        writeFully(fd, piece, inPart);
        [at, position] = [at + piece.length, position + piece.length];
      }
    }
  } finally {
    if (fd >= 0) closeSync(fd);
  }
}

export async function* readParts(file: string, partBytes: number, start: number, size: number): AsyncGenerator<Buffer> {
  for (let position = start; position < start + size; ) {
    const inPart = position % partBytes;
    const length = Math.min(partBytes - inPart, start + size - position);
    const range = { start: inPart, end: inPart + length - 1, highWaterMark: CHUNK_BYTES };
    yield* createReadStream(partFile(file, Math.floor(position / partBytes)), range);
    position += length;
  }
}

export async function lacks(side: OwnSide, { blobs }: Requests["lacks"]): Promise<Replies["lacks"]> {
  const { store } = workspaceOf(side);
  return { blobs: blobs.filter((blob) => !store.hasBlob(blob)) };
}

/** Puts a bundle's blobs in the store, each checked against its digest, and returns the envelope among them. */
export async function unpack(
  side: OwnSide,
  store: Store,
  manifests: string[],
  { blobs, inline, envelope, deltas, partBytes, shards }: Incoming,
): Promise<Buffer | undefined> {
  const file = bundleFile(side, "target");
  const bytes = inline === undefined ? undefined : Buffer.from(inline, "base64");
  const read = (start: number, size: number): AsyncIterable<Buffer> | Buffer[] =>
    bytes ? [bytes.subarray(start, start + size)] : readParts(file, partBytes, start, size);
  let offset = 0;
  const placed = blobs.map((blob) => {
    offset += blob.size;
    return { ...blob, start: offset - blob.size };
  });
  const inMemory = new Map<string, Buffer>();
  const isRecipe = (digest: string): boolean => deltas.some(({ recipe }) => recipe === digest);
  async function take({ digest, size, start }: (typeof placed)[number]): Promise<void> {
    side.signal?.throwIfAborted();
    if (shards.includes(digest) && store.hasBlob({ digest, size })) return;
    if (digest !== envelope && !isRecipe(digest)) return store.ingest({ digest, size }, read(start, size));
    if (size > MAX_ENVELOPE_BYTES) throw new BentoError("LIMIT", "The sealed files exceed the limit of 128 MiB");
    const chunks = read(start, size);
    const content = Array.isArray(chunks) ? Buffer.concat(chunks) : await buffer(chunks);
    inMemory.set(digest, content);
  }
  try {
    // A stored manifest is taken to mean that its blobs are there, so it comes last.
    await mapConcurrently(
      placed.filter(({ digest }) => !manifests.includes(digest)),
      PARALLEL_BLOBS,
      take,
    );
    for (const { recipe, ...blob } of deltas) {
      await adoptRecipe(store, blob, decodeRecipe(inMemory.get(recipe) ?? Buffer.alloc(0), blob.digest), side);
    }
    for (const last of placed.filter(({ digest }) => manifests.includes(digest))) await take(last);
  } finally {
    for (let part = 0; part * partBytes < offset; part++) rmSync(partFile(file, part), { force: true });
  }
  return inMemory.get(envelope ?? "");
}
