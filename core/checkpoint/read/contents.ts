import { createHash } from "node:crypto";
import { withListings } from "../../archive/listing.ts";
import { readShard } from "../../archive/shard-reader.ts";
import type { ContentSink } from "../../archive/tar-reader.ts";
import type { Entry } from "../../format/entry.ts";
import type { Shard } from "../../format/manifest.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";

export interface ListedShard extends Shard {
  entries: Entry[];
}

/** Shards with their entries. A directory is in every shard that has files under it. */
export function listShards(store: Store, shards: Shard[], operation: Operation = {}): Promise<ListedShard[]> {
  return withListings(store, shards, operation);
}

/**
 * Streams some files of a shard, as stored: secrets are masked. The blob is verified only at the end,
 * so the content counts only if this succeeds.
 */
export async function streamFiles(
  store: Store,
  shard: ListedShard,
  paths: Iterable<string>,
  sinkFor: (path: string) => ContentSink,
  { signal }: Operation = {},
): Promise<void> {
  const wanted = new Set(paths);
  const inShard = new Set(shard.entries.map(({ path }) => path));
  // A hard link's content is under its first name, if that is in the same shard.
  const linksTo = new Map<string, string[]>();
  for (const { path, hardLinkTo } of shard.entries) {
    if (hardLinkTo === undefined || !wanted.has(path) || !inShard.has(hardLinkTo)) continue;
    linksTo.set(hardLinkTo, [...(linksTo.get(hardLinkTo) ?? []), path]);
    wanted.delete(path);
  }
  const visit = ({ path, type }: Entry, contentOf: Entry | undefined): ContentSink | undefined => {
    if (type !== "file" || contentOf) return undefined;
    const sinks = [...(wanted.has(path) ? [path] : []), ...(linksTo.get(path) ?? [])].map(sinkFor);
    if (sinks.length === 0) return undefined;
    return {
      write(chunk) {
        for (const sink of sinks) sink.write(chunk);
      },
      end() {
        for (const sink of sinks) sink.end();
      },
    };
  };
  await readShard(store.blob(shard.digest), visit, () => signal?.throwIfAborted());
}

/** The content of files that fit in memory. */
export async function readFiles(
  store: Store,
  shard: ListedShard,
  paths: Iterable<string>,
  operation: Operation = {},
): Promise<Map<string, Buffer>> {
  const contents = new Map<string, Buffer>();
  const sinkFor = (path: string): ContentSink => {
    const chunks: Buffer[] = [];
    return { write: (chunk) => chunks.push(Buffer.from(chunk)), end: () => contents.set(path, Buffer.concat(chunks)) };
  };
  await streamFiles(store, shard, paths, sinkFor, operation);
  return contents;
}

/** The SHA-256 of files of any size, in hex. */
export async function hashFiles(
  store: Store,
  shard: ListedShard,
  paths: Iterable<string>,
  operation: Operation = {},
): Promise<Map<string, string>> {
  const hashes = new Map<string, string>();
  const sinkFor = (path: string): ContentSink => {
    const hash = createHash("sha256");
    return { write: (chunk) => hash.update(chunk), end: () => hashes.set(path, hash.digest("hex")) };
  };
  await streamFiles(store, shard, paths, sinkFor, operation);
  return hashes;
}
