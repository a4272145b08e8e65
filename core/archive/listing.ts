import { existsSync } from "node:fs";
import { type Entry, entryTally } from "../format/entry.ts";
import { type Times, withTimes } from "../format/times.ts";
import { readCacheFile, writeCacheFile } from "../fs/cache-file.ts";
import { hexOf } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { entryCountOf } from "./entry-count.ts";
import { runJobs } from "./pool.ts";

// A shard's file list is cached under its digest, in columns, which load several times faster than objects.

const TYPES = ["file", "directory", "symlink"] as const;
const COLUMNS = 3;
/** No path holds two slashes in a row, or ends with one. */
const SEPARATOR = "//";
/** About how much a shard grows when inflated. */
export const INFLATION = 4;

interface ListingHeader {
  paths: string;
  /** By position: a symlink's target, or a hard link's first name. */
  links: Record<number, string>;
}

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
  const numbers = new Float64Array(entries.length * COLUMNS);
  const links: ListingHeader["links"] = {};
  entries.forEach((entry, position) => {
    numbers[position * COLUMNS] = (TYPES.indexOf(entry.type) << 12) | entry.mode;
    numbers[position * COLUMNS + 1] = entry.size;
    numbers[position * COLUMNS + 2] = entry.mtimeUs;
    const link = entry.target ?? entry.hardLinkTo;
    if (link !== undefined) links[position] = link;
  });
  writeCacheFile(
    listingPath(store, digest),
    { paths: entries.map(({ path }) => path).join(SEPARATOR), links },
    numbers,
  );
}

/** A listing as it is cached, for a reader that looks at each entry once. */
export class ListingColumns {
  readonly paths: string[];
  private readonly links: ListingHeader["links"];
  private readonly numbers: Float64Array;

  constructor(header: ListingHeader, numbers: Float64Array) {
    this.paths = numbers.length === 0 ? [] : header.paths.split(SEPARATOR);
    this.links = header.links;
    this.numbers = numbers;
  }

  static read(file: string): ListingColumns | undefined {
    const cache = readCacheFile<ListingHeader>(file);
    return cache && new ListingColumns(cache.header, cache.numbers);
  }

  type(position: number): Entry["type"] {
    return TYPES[(this.numbers[position * COLUMNS] as number) >> 12] ?? "file";
  }

  mode(position: number): number {
    return (this.numbers[position * COLUMNS] as number) & 0o7777;
  }

  size(position: number): number {
    return this.numbers[position * COLUMNS + 1] as number;
  }

  mtimeUs(position: number): number {
    return this.numbers[position * COLUMNS + 2] as number;
  }

  link(position: number): string | undefined {
    return this.links[position];
  }

  entries(): Entry[] {
    return this.paths.map((path, position) => {
      const type = this.type(position);
      return {
        path,
        type,
        mode: this.mode(position),
        size: this.size(position),
        mtimeUs: this.mtimeUs(position),
        target: type === "symlink" ? this.link(position) : undefined,
        hardLinkTo: type === "file" ? this.link(position) : undefined,
      };
    });
  }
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
