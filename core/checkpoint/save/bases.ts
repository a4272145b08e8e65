import { WINDOW_BYTES } from "../../archive/holes.ts";
import { bytesOf } from "../../archive/plan.ts";
import type { WindowScans } from "../../archive/scrubber.ts";
import type { FileIndex, IndexedShard } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";

/** A smaller shard is stored whole anyway. */
const LEAST_BYTES = 256 * 1024;
const MOST_BASES = 16;

/**
 * Returns a function that names the earlier shards which may share gzip members with a new one: those that held one
 * of its files, a file of the same size (a copy), or a large file that is gone (a rename).
 */
export function baseFinder(shards: IndexedShard[], scan: Scan): (items: Found[]) => string[] {
  const candidates = shards.filter(({ bytes }) => bytes >= LEAST_BYTES);
  let holders: Map<string | number, IndexedShard> | undefined;
  const lostLargeFile = new Set<IndexedShard>();

  function findHolders(): Map<string | number, IndexedShard> {
    const found = new Map<string | number, IndexedShard>();
    for (const shard of candidates.filter((candidate) => !scan.unseen.includes(candidate))) {
      for (const { path, type, size } of shard.entries()) {
        if (type === "file") found.set(path, shard);
        if (size < LEAST_BYTES) continue;
        found.set(size, shard);
        if ((scan.found.get(path)?.size ?? 0) < size / 2) lostLargeFile.add(shard);
      }
    }
    return found;
  }

  return (items) => {
    if (candidates.length === 0 || bytesOf(items) < LEAST_BYTES) return [];
    holders ??= findHolders();
    const weights = new Map<IndexedShard, number>();
    const add = (shard: IndexedShard | undefined, bytes: number): void => {
      if (shard) weights.set(shard, (weights.get(shard) ?? 0) + bytes);
    };
    for (const { path, size } of items) {
      add(holders.get(path), 2 * size);
      if (size < LEAST_BYTES) continue;
      add(holders.get(size), size);
      for (const shard of lostLargeFile) add(shard, 1);
    }
    const likeliest = [...weights].sort(([, a], [, b]) => b - a).slice(0, MOST_BASES);
    return likeliest.map(([{ digest }]) => digest);
  };
}

/** Returns a function that gives what is known of a large file's windows: its own, or those of a file that it may be a copy or rename of. */
export function scanFinder(scans: FileIndex["scans"], { found }: Scan): (item: Found) => WindowScans | undefined {
  const own = new Map(scans);
  return ({ path, size }) => {
    if (size <= WINDOW_BYTES || own.has(path)) return own.get(path);
    const alike = scans.filter(([other]) => (found.get(other)?.size ?? size) === size).slice(0, MOST_BASES);
    return Object.assign({}, ...alike.map(([, windows]) => windows));
  };
}
