import { assertEntryCount } from "../format/entry.ts";
import type { StoredBlob } from "../oci/blob-reader.ts";
import { readShard } from "./shard-reader.ts";

/** Few checkpoints have more entries, and only those are read twice. */
const COUNT_FROM = 250_000;
const [SEEN, COUNTED_BLOBS] = [0, 1];

/** Shared by the jobs that read one checkpoint, so that one past the limit is refused before it fills the memory. */
export interface EntryCount {
  blobs: StoredBlob[];
  state: Int32Array;
}

/** `seen` entries of these blobs have been read already. */
export function entryCountOf(blobs: StoredBlob[], seen = 0): EntryCount {
  const state = new Int32Array(new SharedArrayBuffer(8));
  state[SEEN] = seen;
  return { blobs, state };
}

/** Whether one more blob would have all of them counted again. */
export function hasManyEntries({ state }: EntryCount): boolean {
  return Atomics.load(state, SEEN) >= COUNT_FROM;
}

/** Notes that a job has kept more entries. Once they are many, counts those of all the shards without keeping any. */
export async function addEntries({ blobs, state }: EntryCount, added: number, checkAborted: () => void): Promise<void> {
  if (Atomics.add(state, SEEN, added) + added < COUNT_FROM || Atomics.load(state, COUNTED_BLOBS) >= blobs.length)
    return;
  let [files, mostFolders] = [0, 0];
  for (const blob of blobs) {
    let folders = 0;
    const count = ({ type }: { type: string }): undefined => {
      if (type !== "directory") files++;
      // Shards repeat their files' folders. The exact count comes when they are joined.
      else mostFolders = Math.max(mostFolders, ++folders);
      assertEntryCount(files + mostFolders);
    };
    await readShard(blob, count, checkAborted, { keepsEntries: false });
  }
  Atomics.store(state, COUNTED_BLOBS, blobs.length);
}
