import { setTimeout as sleep } from "node:timers/promises";

export interface Backoff {
  firstMs: number;
  longestMs: number;
}

/** For work that is tried until it succeeds, such as a sidecar's saves and pushes. */
const PATIENT: Backoff = { firstMs: 1_000, longestMs: 30_000 };
/** For a provider's API, while somebody waits: about ten seconds in all. */
const BRIEF = { firstMs: 750, longestMs: 6_000, retries: 4 };

/** How long to wait after this many failures in a row. The jitter spreads out clients that failed together. */
export function backoffMs(failures: number, { firstMs, longestMs }: Backoff = PATIENT): number {
  return Math.round(Math.min(longestMs, firstMs * 2 ** (failures - 1)) * (0.75 + Math.random() / 4));
}

/** Repeats `attempt` while it fails with an error that may pass. */
export async function withBackoff<T>(
  attempt: () => Promise<T>,
  isTransient: (error: unknown) => boolean,
  signal: AbortSignal | undefined,
): Promise<T> {
  for (let failures = 1; ; failures++) {
    signal?.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (failures > BRIEF.retries || !isTransient(error)) throw error;
    }
    await sleep(backoffMs(failures, BRIEF), undefined, { signal });
  }
}
