import { assertEntryCount } from "../format/entry.ts";
import type { StoredBlob } from "../oci/blob-reader.ts";
import { readShard } from "./shard-reader.ts";

/** Few checkpoints have more entries, and only those are read twice. */
const COUNT_FROM = 250_000;
const [SEEN, IS_COUNTED] = [0, 1];

/** Shared by the jobs that read one checkpoint, so that one past the limit is refused before it fills the memory. */
export interface EntryCount {
  blobs: StoredBlob[];
  state: Int32Array;
}

export function entryCountOf(blobs: StoredBlob[]): EntryCount {
  return { blobs, state: new Int32Array(new SharedArrayBuffer(8)) };
}

/** Notes that a job has kept more entries. Once they are many, counts those of all the shards without keeping any. */
export async function addEntries({ blobs, state }: EntryCount, added: number, checkAborted: () => void): Promise<void> {
  if (Atomics.add(state, SEEN, added) + added < COUNT_FROM || Atomics.load(state, IS_COUNTED) !== 0) return;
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
  Atomics.store(state, IS_COUNTED, 1);
}
