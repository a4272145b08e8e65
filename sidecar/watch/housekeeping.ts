import { toBentoError } from "../../core/errors.ts";
import { prune } from "../../core/history/gc.ts";
import { automaticPolicy } from "../../core/history/retention.ts";
import type { Env } from "../../core/operation.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import type { Counters } from "../control/http.ts";
import { type Log, logFailure } from "../log.ts";

const PRUNE_INTERVAL_MS = 60_000;
/** Waiting for the store's lock blocks saves, so pruning gives up soon and tries again later. */
const LOCK_PATIENCE_MS = 250;
/** Pruning to below the cap leaves room for some saves before the next time. */
const CAP_SHARE = 0.9;

export interface Housekeeping {
  noteSaved(bytesAdded: number): void;
  /** Applies retention if it is due. Never throws. */
  run(): Promise<void>;
}

export interface HousekeepingOptions {
  dir: string;
  env: Env;
  log: Log;
  counters: Counters;
  maxStoreBytes?: number | undefined;
}

export function housekeeping({ dir, env, log, counters, maxStoreBytes }: HousekeepingOptions): Housekeeping {
  let lastRun = Number.NEGATIVE_INFINITY;
  let pending = true;
  let running = false;
  let warned = false;
  const isOverCap = (): boolean => maxStoreBytes !== undefined && counters.storeBytes > maxStoreBytes;

  async function run(): Promise<void> {
    const due = Math.abs(Date.now() - lastRun) >= PRUNE_INTERVAL_MS || (isOverCap() && !warned);
    if (running || !pending || !due) return;
    running = true;
    try {
      const workspace = loadWorkspace(dir, { env });
      const { removed, bytesFreed, bytesKept } = await prune(workspace, {
        env,
        policy: automaticPolicy(workspace.settings),
        now: Date.now(),
        maxBytes: maxStoreBytes && maxStoreBytes * CAP_SHARE,
        timeoutMs: LOCK_PATIENCE_MS,
      });
      [lastRun, pending, counters.storeBytes] = [Date.now(), false, bytesKept];
      if (removed.length > 0) log.info({ checkpoints: removed.length, bytesFreed }, "Pruned old checkpoints");
      if (isOverCap() && !warned) {
        log.warn(
          { bytesKept },
          "The store is over --max-store with only heads, named checkpoints and other workspaces",
        );
      }
      warned = isOverCap();
    } catch (error) {
      if (toBentoError(error).code === "LOCKED") return;
      lastRun = Date.now();
      logFailure(log, "error", "Could not prune old checkpoints", error);
    } finally {
      running = false;
    }
  }

  return {
    run,
    noteSaved(bytesAdded) {
      pending = true;
      counters.storeBytes += bytesAdded;
    },
  };
}
