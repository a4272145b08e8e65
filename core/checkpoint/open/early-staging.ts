import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { entryCountOf, hasManyEntries } from "../../archive/entry-count.ts";
import { writeListing } from "../../archive/listing.ts";
import { type Job, runQueue } from "../../archive/pool.ts";
import type { Staging, UnpackedShard } from "../../archive/unpack.ts";
import { THREADS } from "../../archive/workers.ts";
import { Queue } from "../../concurrency.ts";
import type { Shard } from "../../format/manifest.ts";
import { readIfPresent } from "../../fs/atomic.ts";
import { ownedName } from "../../fs/owner.ts";
import type { BlobRef } from "../../oci/spec.ts";
import { createStaging, isUnfilled, removeStaging, stagingMark, stagingRoot } from "../../workspace/staging.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { ownerFor } from "./owners.ts";
import type { OpenOptions } from "./types.ts";

/** Threads are not started for less. */
const LEAST_BYTES = 256 * 1024;

/** Runs `work` with the directory's lock held. */
type Locking = (work: () => Promise<void>) => Promise<void>;

/**
 * Unpacks shards for an empty directory while the others are still on their way. It only saves time: if anything
 * fails or does not fit the checkpoint, the open starts afresh, and meets any real error itself.
 */
export class EarlyStaging {
  private readonly workspace: Workspace;
  private readonly options: Pick<OpenOptions, "owner" | "signal">;
  private readonly locking: Locking;
  private readonly staging: Staging;
  private readonly mark = ownedName();
  /** The largest first, so that none is left to run alone at the end. */
  private readonly queue = new Queue<Job<"unpack">>(({ bytes }) => bytes);
  private readonly count = entryCountOf([]);
  private readonly staged = new Map<string, UnpackedShard>();
  private readonly abandoned = new AbortController();
  private running: Promise<void> | undefined;

  constructor(workspace: Workspace, options: EarlyStaging["options"], locking: Locking = (work) => work()) {
    this.workspace = workspace;
    this.options = options;
    this.locking = locking;
    this.staging = { root: stagingRoot(workspace.dir), owner: ownerFor(workspace.dir, options), keepTimes: true };
  }

  /** The shard is in the store, and its files are to have the times in its tar. */
  add({ digest, size }: BlobRef): void {
    const { store } = this.workspace;
    const { blobs } = this.count;
    if (hasManyEntries(this.count) || blobs.some((blob) => blob.digest === digest)) return;
    const blob = store.blob(digest);
    blobs.push(blob);
    this.queue.push({
      job: { blob, staging: this.staging, count: this.count },
      bytes: size,
      onDone: (result) => {
        writeListing(store, digest, result.entries);
        this.staged.set(digest, result);
      },
    });
    if (size >= LEAST_BYTES) this.running ??= this.run().catch(() => this.staged.clear());
  }

  /** Waits for the shards that were added. */
  async finish(): Promise<void> {
    this.queue.end();
    await this.running;
  }

  /** After `finish`, under the lock: hands over what is staged, if an open of `shards` would have staged the same. */
  claim(shards: Shard[], { root, owner, keepTimes }: Staging): Map<string, UnpackedShard> | undefined {
    const own = this.staging;
    const isAlike = keepTimes && root === own.root && owner?.uid === own.owner?.uid && owner?.gid === own.owner?.gid;
    const fitting = new Set(shards.filter(({ times }) => times === undefined).map(({ digest }) => digest));
    const digests = [...this.staged.keys()];
    if (!isAlike || digests.length === 0 || !digests.every((digest) => fitting.has(digest)) || !this.isMarked())
      return undefined;
    rmSync(stagingMark(this.workspace.dir));
    return this.staged;
  }

  /** Stops, and removes what no open has claimed. */
  async abandon(): Promise<void> {
    this.abandoned.abort();
    await this.finish();
    if (!this.running || !this.isMarked()) return;
    await this.locking(async () => {
      if (this.isMarked()) removeStaging(this.workspace.dir);
    });
  }

  private isMarked(): boolean {
    return readIfPresent(stagingMark(this.workspace.dir))?.toString() === this.mark;
  }

  private async run(): Promise<void> {
    const { dir, record } = this.workspace;
    if (record?.opening || !isUnfilled(dir)) return;
    const signal = AbortSignal.any([this.abandoned.signal, ...(this.options.signal ? [this.options.signal] : [])]);
    await this.locking(async () => {
      mkdirSync(dir, { recursive: true });
      removeStaging(dir);
      try {
        createStaging(this.staging.root);
        await runQueue("unpack", this.queue, THREADS, signal);
        writeFileSync(stagingMark(dir), this.mark);
      } catch (error) {
        removeStaging(dir);
        throw error;
      }
    });
  }
}
