import { existsSync, rmSync } from "node:fs";
import { BentoError } from "../errors.ts";
import { syncDirectory, writeFileAtomic } from "../fs/atomic.ts";
import type { Operation } from "../operation.ts";
import { fileOf, fileSize, folderOf, readRecipe } from "./blob-files.ts";
import { missingBlob, openRecipe, streamFrom, verifyBlob } from "./blob-reader.ts";
import { checkedChunks } from "./digest-check.ts";
import { encodeRecipe, flatten, type Recipe, sourcesOf } from "./recipe.ts";
import { listBases } from "./recipe-bases.ts";
import type { BlobRef } from "./spec.ts";
import type { Store } from "./store.ts";

/** A blob that shares less than this with others is stored whole, where every OCI tool can read it. */
const LEAST_SHARED_BYTES = 128 * 1024;
const LEAST_SHARED_PART = 0.1;

export function isWorthSharing(size: number, newBytes: number): boolean {
  return size - newBytes >= Math.max(LEAST_SHARED_BYTES, size * LEAST_SHARED_PART);
}

/** The new bytes of a recipe, in a finished temporary file. */
export interface NewPack extends BlobRef {
  file: string;
}

/**
 * Stores a blob that was hashed while it was put together from `recipe`, whose sources are `pack` and any blobs of
 * the store. Returns how many bytes the store grew by. The caller holds `keepingBlobs`.
 */
export async function commitRecipe(store: Store, blob: BlobRef, recipe: Recipe, pack?: NewPack): Promise<number> {
  const isStoredWhole = fileSize(store.root, "whole", blob.digest) !== undefined;
  if (isStoredWhole && isSound(store, blob.digest)) return 0;
  const wasThere = store.hasBlob(blob);
  const flat = flattenInStore(store, recipe, pack?.digest);
  if (isStoredWhole || !isWorthSharing(blob.size, pack?.size ?? 0)) {
    const files = new Map(pack ? [[pack.digest, pack.file]] : []);
    await store.ingest(
      blob,
      streamFrom(() => openRecipe(store.blob(blob.digest), flat, files)),
    );
    return wasThere ? 0 : blob.size;
  }
  if (pack) await store.commitBlob(pack.file, pack.digest, "pack");
  const recipeBytes = await writeRecipe(store, blob.digest, flat);
  // `verify` may have set a source aside since it was read.
  if (!store.hasBlob(blob)) throw missingBlob(blob.digest);
  return wasThere ? 0 : recipeBytes + (pack?.size ?? 0);
}

/** Stores a blob from a recipe that came from elsewhere, if it gives the blob's digest. Its sources must be here. */
export async function adoptRecipe(store: Store, blob: BlobRef, recipe: Recipe, { signal }: Operation): Promise<void> {
  const flat = flattenInStore(store, recipe);
  const chunks = streamFrom(() => openRecipe(store.blob(blob.digest), flat));
  for await (const _ of checkedChunks(blob, chunks)) signal?.throwIfAborted();
  await commitRecipe(store, blob, flat);
}

/** The bytes of some ranges of stored blobs, one after another. */
export async function* streamRanges(store: Store, ranges: Recipe): AsyncGenerator<Buffer> {
  const [first] = ranges;
  if (first) yield* streamFrom(() => openRecipe(store.blob(first.source), flattenInStore(store, ranges)));
}

/** Stores a flat recipe, after everything that it needs is safe on disk. Returns its size. */
export async function writeRecipe(store: Store, digest: string, recipe: Recipe): Promise<number> {
  await listBases(store, [...sourcesOf(recipe).keys()]);
  const bytes = encodeRecipe(recipe);
  const isFirst = !existsSync(folderOf(store.root, "recipe"));
  syncDirectory(store.blobDir);
  writeFileAtomic(fileOf(store.root, "recipe", digest), bytes);
  if (isFirst) syncDirectory(store.root);
  rmSync(fileOf(store.root, "damagedRecipe", digest), { force: true });
  return bytes.length;
}

function flattenInStore({ root }: Store, recipe: Recipe, pack?: string): Recipe {
  return flatten(recipe, (source) =>
    source === pack || fileSize(root, "whole", source) !== undefined ? undefined : readRecipe(root, source),
  );
}

export function isSound(store: Store, digest: string): boolean {
  try {
    verifyBlob(store.blob(digest));
    return true;
  } catch (error) {
    if (error instanceof BentoError) return false;
    throw error;
  }
}
