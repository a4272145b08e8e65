import type { FolderCounts } from "../archive/folder-counts.ts";
import { cachedListing, forgetListingsExcept, hasListing } from "../archive/listing.ts";
import type { WindowScans } from "../archive/scrubber.ts";
import type { Entry, Stamp } from "../format/entry.ts";
import type { FileInGit, SealedFile } from "../format/label.ts";
import type { Shard } from "../format/manifest.ts";
import type { Stamps } from "../format/stamps.ts";
import { withTimes } from "../format/times.ts";
import { readCacheFile, writeCacheFile } from "../fs/cache-file.ts";
import type { Store } from "../oci/store.ts";
import { indexPath } from "./directory-record.ts";

// The index says of each file: "while it has this stamp, it equals this entry of this shard".
// Such a claim never becomes false, so an index may be old or missing, but not wrong.

interface ShardFacts extends Shard {
  /** How many entries are not directories. */
  files: number;
  /** Their size together. */
  bytes: number;
  /** The fingerprint of the rules that it was scanned for secrets with. */
  scannedWith?: string | undefined;
}

export interface IndexedShard extends ShardFacts {
  /** Loaded on first use. None if the cache has lost them, which makes the shard's files look new. */
  entries(): Entry[];
  stamps: Stamps;
}

export interface IndexedSeal extends SealedFile {
  /** For a file that is sealed whole, and so is in no shard. */
  seen?: (Entry & Stamp) | undefined;
  /** The key was not here when it was opened, so the directory lacks what is sealed. */
  withheld?: boolean | undefined;
}

export interface IndexedFileInGit extends FileInGit {
  /** For `PackItem.inGit`. A checkpoint does not carry them, so they are found again after an open. */
  digests?: string[] | undefined;
}

export interface FileIndex {
  /** The fingerprint of the ignore and layer rules. Undefined if the shards hold paths that those rules ignore. */
  rules: string | undefined;
  shards: IndexedShard[];
  sealed: IndexedSeal[];
  inGit?: IndexedFileInGit[] | undefined;
  scans: [path: string, scans: WindowScans][];
  /** The paths that were last seen to be ignored. */
  ignored: string[];
  folderCounts: FolderCounts;
}

interface IndexHeader extends Omit<FileIndex, "shards" | "folderCounts"> {
  shards: (ShardFacts & { slots: number })[];
}

export function indexShard(
  { digest, size, layer, diffId, times, sparse, entries }: Shard & { entries: Entry[] },
  stamps: Stamps,
  scannedWith: string | undefined,
): IndexedShard {
  const files = entries.filter(({ type }) => type !== "directory");
  const bytes = files.reduce((sum, file) => sum + file.size, 0);
  return {
    digest,
    size,
    layer,
    diffId,
    times,
    sparse,
    files: files.length,
    bytes,
    scannedWith,
    stamps,
    entries: () => entries,
  };
}

/** A directory's index, without the shards whose listings are no longer cached. */
export function readFileIndex(store: Store, dir: string): FileIndex | undefined {
  const cache = readCacheFile<IndexHeader>(indexPath(store, dir));
  if (!cache) return undefined;
  const shards: IndexedShard[] = [];
  let start = 0;
  for (const { slots, ...facts } of cache.header.shards) {
    const stamps = cache.numbers.slice(start, start + slots);
    let retimed: Entry[] | undefined;
    const entries = (): Entry[] => {
      const stored = cachedListing(store, facts.digest);
      if (stored && facts.times !== undefined) retimed ??= withTimes(stored, facts.times);
      return retimed ?? stored ?? [];
    };
    if (hasListing(store, facts.digest)) shards.push({ ...facts, entries, stamps });
    start += slots;
  }
  forgetListingsExcept(new Set(shards.map(({ digest }) => digest)));
  // Without a fingerprint no layer is skipped, which would leave out the files of a shard that was dropped here.
  const rules = shards.length === cache.header.shards.length ? cache.header.rules : undefined;
  return { ...cache.header, rules, shards, folderCounts: cache.numbers.slice(start) };
}

export function writeFileIndex(store: Store, dir: string, { folderCounts, ...index }: FileIndex): void {
  const numbers = new Float64Array(index.shards.reduce((sum, { stamps }) => sum + stamps.length, folderCounts.length));
  let start = 0;
  const shards = index.shards.map(({ entries: _, stamps, ...facts }) => {
    numbers.set(stamps, start);
    start += stamps.length;
    return { ...facts, slots: stamps.length };
  });
  numbers.set(folderCounts, start);
  writeCacheFile(indexPath(store, dir), { ...index, shards } satisfies IndexHeader, numbers);
}
