// Describes shards to someone who has earlier ones. It compares gzip members, so it does not matter how either
// side stores them.
import { createHash } from "node:crypto";
import { setImmediate } from "node:timers/promises";
import { corruptBlob, openBlob } from "../oci/blob-reader.ts";
import { appendRange, type Recipe, recipeSize } from "../oci/recipe.ts";
import { streamRanges } from "../oci/recipe-commit.ts";
import type { BlobRef } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { MEMBER_BYTES } from "./gzip-members.ts";
import { KnownMembers, membersOf } from "./known-members.ts";

/** A delta that saves less is not worth its recipe. */
const LEAST_SAVED_BYTES = 64 * 1024;

export interface Delta {
  blob: BlobRef;
  /** Its sources are the bases and `pack`. */
  recipe: Recipe;
  /** The members that no base has. */
  pack: BlobRef;
  packContent(): AsyncIterable<Buffer>;
}

export interface Bases {
  /** Blobs that the receiver has, and that the new ones replace. */
  replaced: string[];
  /** Its other blobs. They are searched only if much is still new, as after a file was copied. */
  others: string[];
}

/** Deltas for those of `blobs` that gain by one. Each blob is checked against its digest on the way. */
export async function findDeltas(store: Store, blobs: BlobRef[], bases: Bases, operation: Operation): Promise<Delta[]> {
  const best = new Map<string, Delta>();
  const rounds = [
    { sources: bases.replaced, leastNew: LEAST_SAVED_BYTES },
    { sources: bases.others.length > 0 ? [...bases.replaced, ...bases.others] : [], leastNew: 4 * MEMBER_BYTES },
  ];
  for (const { sources, leastNew } of rounds) {
    const open = blobs.filter((blob) => (best.get(blob.digest)?.pack ?? blob).size > leastNew);
    if (open.length === 0 || sources.length === 0) continue;
    const known = new KnownMembers(sources.map((digest) => store.blob(digest)));
    try {
      for (const blob of open) {
        const delta = await deltaOf(store, blob, known, operation);
        if (delta && blob.size - delta.pack.size >= LEAST_SAVED_BYTES) best.set(blob.digest, delta);
      }
    } finally {
      known.close();
    }
  }
  return [...best.values()];
}

async function deltaOf(
  store: Store,
  { digest, size }: BlobRef,
  known: KnownMembers,
  { signal }: Operation,
): Promise<Delta | undefined> {
  const reader = openBlob(store.blob(digest));
  const [blobHash, packHash] = [createHash("sha256"), createHash("sha256")];
  const recipe: Recipe = [];
  const fresh: Recipe = [];
  let packSize = 0;
  try {
    const members = [...membersOf(reader)];
    // Another program's layer has no members to share.
    if (recipeSize(members) !== size || !members.some(({ key }) => known.has(key))) return undefined;
    let buffer = Buffer.alloc(0);
    for (const [position, { offset, length, key }] of members.entries()) {
      if (buffer.length < length) buffer = Buffer.allocUnsafeSlow(2 * length);
      const bytes = buffer.subarray(0, reader.read(buffer.subarray(0, length), offset));
      blobHash.update(bytes);
      const found = known.find(key);
      if (found?.bytes.equals(bytes)) appendRange(recipe, found.range);
      else {
        appendRange(recipe, { source: digest, offset: packSize, length });
        appendRange(fresh, { source: digest, offset, length });
        packHash.update(bytes);
        packSize += length;
      }
      if (position % 64 === 63) await setImmediate(undefined, { signal });
    }
  } finally {
    reader.close();
  }
  if (`sha256:${blobHash.digest("hex")}` !== digest) throw corruptBlob(digest);
  const pack = { digest: `sha256:${packHash.digest("hex")}`, size: packSize };
  return {
    blob: { digest, size },
    recipe: recipe.map((range) => (range.source === digest ? { ...range, source: pack.digest } : range)),
    pack,
    packContent: () => streamRanges(store, fresh),
  };
}
