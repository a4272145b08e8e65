// Keeps the store within its retention, its cap and its disk.
import { statfsSync } from "node:fs";
import { toBentoError } from "../../core/errors.ts";
import { type GcResult, type PruneOptions, prune } from "../../core/history/gc.ts";
import { automaticPolicy, pinnedCheckpoints } from "../../core/history/retention.ts";
import { listCheckpoints } from "../../core/history/tags.ts";
import type { Env } from "../../core/operation.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import type { Counters } from "../control/http.ts";
import { type Log, logFailure } from "../log.ts";
import { isPinTag, type Pins } from "./pins.ts";

const PRUNE_INTERVAL_MS = 60_000;
/** Waiting for the store's lock blocks saves, so pruning gives up soon and tries again later. */
const LOCK_PATIENCE_MS = 250;
/** When a save has failed for lack of room, there is nothing to block. */
const FULL_DISK_PATIENCE_MS = 10_000;
/** Pruning to below the cap leaves room for some saves before the next time. */
const CAP_SHARE = 0.9;
/** The workload may share the disk, so this much of it is kept free where that costs only pushed checkpoints. */
const HEADROOM = { share: 0.1, maxBytes: 1e9 };

export interface HousekeepingOptions {
  dir: string;
  env: Env;
  log: Log;
  counters: Counters;
  pins: Pins;
  maxStoreBytes?: number | undefined;
  /** The checkpoints that the remote has. Absent without a remote. */
  pushed?: (() => Promise<Set<string>>) | undefined;
}

export class Housekeeping {
  private readonly options: HousekeepingOptions;
  private lastRun = Number.NEGATIVE_INFINITY;
  private pending = true;
  private running = false;
  private warned = false;

  constructor(options: HousekeepingOptions) {
    this.options = options;
  }

  noteSaved(bytesAdded: number): void {
    this.pending = true;
    this.options.counters.storeBytes += bytesAdded;
  }

  /** Pins, then applies retention if it is due. Never throws. */
  async run(): Promise<void> {
    if (this.running) return;
    this.running = true;
    try {
      await this.options.pins.update();
      await this.applyRetention();
      if (this.options.pushed && this.isDiskLow()) await this.discard(await this.spare(), LOCK_PATIENCE_MS);
    } catch (error) {
      if (toBentoError(error).code === "LOCKED") return;
      this.lastRun = Date.now();
      logFailure(this.options.log, "error", "Could not prune old checkpoints", error);
    } finally {
      this.running = false;
    }
  }

  /** For a save that found the disk full. Resolves to whether anything was freed; call it again if too little was. */
  async makeRoom(signal: AbortSignal | undefined): Promise<boolean> {
    // A failed save leaves blobs too, but the next attempt needs their room again, so only checkpoints count.
    const { removed } = await this.prune({ timeoutMs: FULL_DISK_PATIENCE_MS, signal });
    return removed.length > 0 || this.discard(await this.spare(), FULL_DISK_PATIENCE_MS, signal);
  }

  private async applyRetention(): Promise<void> {
    const { log, counters, maxStoreBytes = Infinity } = this.options;
    const isOverCap = (): boolean => counters.storeBytes > maxStoreBytes;
    const due = Math.abs(Date.now() - this.lastRun) >= PRUNE_INTERVAL_MS || (isOverCap() && !this.warned);
    if (!this.pending || !due) return;
    const { removed, bytesFreed, bytesKept } = await this.prune({ timeoutMs: LOCK_PATIENCE_MS });
    [this.lastRun, this.pending] = [Date.now(), false];
    if (removed.length > 0) log.info({ checkpoints: removed.length, bytesFreed }, "Pruned old checkpoints");
    if (isOverCap() && !this.warned) {
      log.warn({ bytesKept }, "The store is over --max-store with only heads, named checkpoints and other workspaces");
    }
    this.warned = isOverCap();
  }

  /** What may go for lack of room, oldest first. */
  private async spare(): Promise<string[]> {
    const { counters, maxStoreBytes } = this.options;
    const workspace = this.workspace();
    const pushed = await this.options.pushed?.();
    // Without a remote, a disk that the store itself has filled is its cap. `watch` has none.
    if (!pushed && (maxStoreBytes === undefined || counters.storeBytes < disk(workspace).size / 2)) return [];
    const { store, id, head, record, settings } = workspace;
    const history = listCheckpoints(store, id);
    const sparing = (isWaived: (tag: string) => boolean): string[] => {
      const named = history.map((one) => ({ ...one, tags: one.tags.filter((tag) => !isWaived(tag)) }));
      const staying = new Set([...pinnedCheckpoints(named, automaticPolicy(settings)), head, record?.undo?.digest]);
      return history.map(({ digest }) => digest).filter((one) => !staying.has(one) && (pushed?.has(one) ?? true));
    };
    const unnamed = sparing(() => false);
    return unnamed.length > 0 || !pushed ? unnamed : sparing(isPinTag);
  }

  /** Removes the older half. */
  private async discard(spare: string[], timeoutMs: number, signal?: AbortSignal): Promise<boolean> {
    if (spare.length === 0) return false;
    const { log, pushed } = this.options;
    const discard = spare.slice(0, Math.ceil(spare.length / 2));
    const { removed, bytesFreed } = await this.prune({ discard, timeoutMs, signal });
    if (removed.length === 0) return false;
    const fields = { checkpoints: removed.length, bytesFreed };
    if (pushed) log.info(fields, "The store's disk is nearly full, so checkpoints that the remote has were removed");
    else log.warn(fields, "The store's disk is full and there is no remote, so the oldest checkpoints were removed");
    return true;
  }

  private async prune(options: Pick<PruneOptions, "discard" | "timeoutMs" | "signal">): Promise<GcResult> {
    const { env, counters, pins, maxStoreBytes } = this.options;
    const keep = await pins.update();
    const workspace = this.workspace();
    const policy = automaticPolicy(workspace.settings);
    const maxBytes = maxStoreBytes && maxStoreBytes * CAP_SHARE;
    const result = await prune(workspace, { ...options, env, policy, now: Date.now(), maxBytes, keep });
    counters.storeBytes = result.bytesKept;
    return result;
  }

  private isDiskLow(): boolean {
    const { size, free } = disk(this.workspace());
    return free < Math.min(HEADROOM.maxBytes, size * HEADROOM.share);
  }

  private workspace(): Workspace {
    return loadWorkspace(this.options.dir, { env: this.options.env, mayBeMissing: true });
  }
}

function disk({ store }: Workspace): { size: number; free: number } {
  try {
    const { blocks, bavail, bsize } = statfsSync(store.root);
    return { size: blocks * bsize || Infinity, free: blocks > 0 ? bavail * bsize : Infinity };
  } catch {
    // The store has been deleted, and the next save makes it again.
    return { size: Infinity, free: Infinity };
  }
}
