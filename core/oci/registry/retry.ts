import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../backoff.ts";
import { BentoError, type ErrorDetails } from "../../errors.ts";
import { type Env, envOf, type Operation } from "../../operation.ts";

const DEFAULT_RETRIES = 4;
const BACKOFF = { firstMs: 125, longestMs: 10_000 };
/** A registry that asks for a longer wait than this gets an error instead. */
const MAX_RETRY_AFTER_MS = 120_000;

/** A temporary failure, worth retrying. */
export class TransientError extends BentoError {
  readonly retryAfterMs: number | undefined;

  constructor(message: string, details: ErrorDetails & { retryAfterMs?: number | undefined } = {}) {
    super("NETWORK", message, details);
    this.retryAfterMs = details.retryAfterMs;
  }
}

/** The registry wants fewer requests. */
export class RateLimitError extends TransientError {}

export function isRateLimit(error: unknown): boolean {
  return error instanceof RateLimitError || (error instanceof BentoError && error.cause instanceof RateLimitError);
}

export function numberVariable(env: Env, name: string, fallback: number): number {
  const value = env[name] ? Number(env[name]) : fallback;
  if (value >= 0 && value <= 86_400) return value;
  throw new BentoError("CONFIG", `${name} must be a number from 0 to 86400, not ${JSON.stringify(env[name])}`);
}

/** Retry-After holds seconds or a date. */
export function parseRetryAfter(header: string | undefined): number | undefined {
  if (!header) return undefined;
  const waitMs = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Number.isNaN(waitMs) ? undefined : Math.max(0, waitMs);
}

/** Waits before another attempt, or throws `error` if none should be made. `failures` counts this one. */
export async function backOff(error: unknown, failures: number, operation: Operation): Promise<void> {
  operation.signal?.throwIfAborted();
  const retries = numberVariable(envOf(operation), "BENTO_REGISTRY_RETRIES", DEFAULT_RETRIES);
  if (!(error instanceof TransientError) || failures > retries) throw error;
  const asked = error.retryAfterMs ?? 0;
  const seconds = Math.ceil(asked / 1000);
  if (asked > MAX_RETRY_AFTER_MS) {
    throw new BentoError("NETWORK", error.message, { hint: `Try again in ${seconds} seconds.`, cause: error });
  }
  if (seconds > 2) operation.onNote?.(`${error.message}; waiting ${seconds} seconds as it asks`);
  await sleep(Math.max(asked, backoffMs(failures, BACKOFF)), undefined, { signal: operation.signal });
}

export async function retrying<T>(operation: Operation, attempt: () => Promise<T>): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      await backOff(error, failures, operation);
    }
  }
}
