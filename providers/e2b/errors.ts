import {
  AuthenticationError,
  FileNotFoundError,
  NotEnoughSpaceError,
  RateLimitError,
  SandboxError,
  SandboxNotFoundError,
  ServiceBusyError,
  TimeoutError,
} from "e2b";
import { withBackoff } from "../../core/backoff.ts";
import { BentoError, errno, messageOf, toBentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";

const QUOTA = /maximum number of concurrent/i;
/** The SDK reports a sandbox that is gone as a timeout, and tells the two apart only in words. */
const ENDED = /sandbox timeout|was killed/i;
/** How E2B's API server, and the router under it, turn down a path or a method that they do not have. */
const NO_ROUTE = /no matching operation|method not allowed|page not found/i;

/**
 * Makes one SDK call. `doing` completes "E2B could not …". A 429 is tried again here, because the SDK gives up on one
 * that has no Retry-After.
 */
export async function callE2b<T>(doing: string, { signal }: Operation, call: () => Promise<T>): Promise<T> {
  try {
    return await withBackoff(call, (error) => error instanceof RateLimitError && !QUOTA.test(error.message), signal);
  } catch (cause) {
    if (signal?.aborted) throw new BentoError("ABORTED", "Interrupted", { cause });
    throw explain(cause, `E2B could not ${doing}`);
  }
}

export function statusOf(error: unknown): number | undefined {
  const cause = error instanceof BentoError ? error.cause : error;
  return cause instanceof SandboxError ? cause.statusCode : undefined;
}

export function missingRoutes(failure: string, cause: unknown): BentoError {
  return new BentoError("PROVIDER", `${failure}: its API lacks the /v2/sandboxes routes that E2B's SDK calls`, {
    hint: "A self-hosted cluster may be older than the SDK. Upgrade it, and check E2B_API_URL or E2B_DOMAIN.",
    cause,
  });
}

function explain(cause: unknown, failure: string): BentoError {
  if (cause instanceof BentoError || isLocalFileError(cause)) {
    return toBentoError(cause);
  }
  const detail = messageOf(cause);
  const error = (code: BentoError["code"], reason: string, hint?: string): BentoError =>
    new BentoError(code, `${failure}: ${reason}`, { hint, cause });

  if (NO_ROUTE.test(detail) || statusOf(cause) === 405) return missingRoutes(failure, cause);
  if (QUOTA.test(detail)) {
    const hint = "Pause or remove a sandbox (`bento sandbox ls e2b:// --all`), or raise the plan's limit.";
    return error("PROVIDER", `the team's quota is used up (${detail.replace(/^.*? - /, "")})`, hint);
  }
  if (cause instanceof RateLimitError) {
    return error("PROVIDER", "its rate limit was still exceeded (429) after several tries", "Try again in a minute.");
  }
  if (cause instanceof AuthenticationError) {
    return error("AUTH", `the API key was refused (${detail})`, "Check E2B_API_KEY, or run `e2b auth login`.");
  }
  if (statusOf(cause) === 403) {
    return error("AUTH", `permission was denied (${detail})`, "Check that the API key belongs to the right team.");
  }
  if (cause instanceof SandboxNotFoundError || (cause instanceof TimeoutError && ENDED.test(detail))) {
    return error("NOT_FOUND", "the sandbox is gone: it was killed, paused or reached its timeout");
  }
  if (cause instanceof FileNotFoundError) return error("NOT_FOUND", detail);
  if (cause instanceof NotEnoughSpaceError) {
    return error("DISK_FULL", "the sandbox's disk is full", "Use a template with a larger disk.");
  }
  if (cause instanceof SandboxError || cause instanceof ServiceBusyError) return error("PROVIDER", detail);
  const inner = cause instanceof Error && cause.cause ? ` (${messageOf(cause.cause)})` : "";
  return error("NETWORK", `${detail}${inner}`, "Check the network, and E2B_DOMAIN or E2B_API_URL if you set one.");
}

function isLocalFileError(error: unknown): boolean {
  return (
    error instanceof Error &&
    "syscall" in error &&
    (error.syscall === "open" || error.syscall === "stat" || errno(error) === "ENOSPC")
  );
}
