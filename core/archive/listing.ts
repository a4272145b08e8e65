import { existsSync } from "node:fs";
import { type Entry, entryTally } from "../format/entry.ts";
import { type Times, withTimes } from "../format/times.ts";
import { hexOf } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { entryCountOf } from "./entry-count.ts";
import { ListingColumns, writeListingFile } from "./listing-file.ts";
import { runJobs } from "./pool.ts";

/** About how much a shard grows when inflated. */
export const INFLATION = 4;

/** Spares a long-running process from loading the same listings for every save. */
const loaded = new Map<string, Entry[]>();

export function forgetListingsExcept(digests: Set<string>): void {
  for (const digest of loaded.keys()) if (!digests.has(digest)) loaded.delete(digest);
}

/** Where the listings are, each named by its shard's hex digest. */
function listingsDir(store: Store): string {
  return store.statePath("cache", "listings");
}

export function listingPath(store: Store, digest: string): string {
  return `${listingsDir(store)}/${hexOf(digest)}`;
}

export function writeListing(store: Store, digest: string, entries: Entry[]): void {
  writeListingFile(listingPath(store, digest), entries);
}

export function hasListing(store: Store, digest: string): boolean {
  return existsSync(listingPath(store, digest));
}

export function cachedListing(store: Store, digest: string): Entry[] | undefined {
  if (!hasListing(store, digest)) return undefined;
  const entries = loaded.get(digest) ?? ListingColumns.read(listingPath(store, digest))?.entries();
  if (entries) loaded.set(digest, entries);
  return entries;
}

/** The shards with their entries, from the cache or else from their blobs. */
export async function withListings<Shard extends { digest: string; size: number; times?: Times | undefined }>(
  store: Store,
  shards: Shard[],
  operation: Operation,
): Promise<(Shard & { entries: Entry[] })[]> {
  const listed = shards.map((shard) => ({ ...shard, entries: cachedListing(store, shard.digest) }));
  const tally = entryTally();
  const unlisted = listed.filter(({ entries }) => !entries);
  const count = entryCountOf(unlisted.map(({ digest }) => store.blob(digest)));
  const jobs = unlisted.map((shard) => ({
    job: { blob: store.blob(shard.digest), count },
    bytes: shard.size * INFLATION,
    onDone({ entries }: { entries: Entry[] }): void {
      tally(entries);
      shard.entries = entries;
      writeListing(store, shard.digest, entries);
    },
  }));
  await runJobs("unpack", jobs, operation);
  return listed.map((shard) => ({ ...shard, entries: withTimes(shard.entries ?? [], shard.times) }));
}
