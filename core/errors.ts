/** Every kind of failure, with the exit code that the command line gives it. */
export const exitCodes = {
  INTERNAL: 1,
  IO: 1,
  USAGE: 2,
  CONFIG: 2,
  NOT_FOUND: 3,
  CORRUPT: 4,
  UNSAFE_ARCHIVE: 4,
  LIMIT: 4,
  AUTH: 5,
  NETWORK: 6,
  PROVIDER: 6,
  CONFLICT: 7,
  DIVERGED: 7,
  LOCKED: 7,
  INTERRUPTED_OPEN: 7,
  DISK_FULL: 8,
  UNREADABLE: 9,
  SECRETS_FOUND: 10,
  SECRETS_MISSING: 10,
  HOOK: 11,
  ABORTED: 130,
} as const;

export type ErrorCode = keyof typeof exitCodes;

export interface ErrorDetails {
  /** What the user can do about it. */
  hint?: string;
  cause?: unknown;
}

/** The one error type that bento throws. */
export class BentoError extends Error {
  override readonly name = "BentoError";
  readonly code: ErrorCode;
  readonly hint: string | undefined;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, { cause: details.cause });
    this.code = code;
    this.hint = details.hint;
  }

  /** A provider plugin has its own copy of this class. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: subclasses inherit this method, and must keep the usual test
    if (this !== BentoError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return value instanceof Error && value.name === "BentoError" && Object.hasOwn(exitCodes, errno(value) ?? "");
  }
}

/** The `code` of a system error, such as ENOENT. */
export function errno(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** Whether a path, or a directory on the way to it, does not exist. */
export function isMissing(error: unknown): boolean {
  const code = errno(error);
  return code === "ENOENT" || code === "ENOTDIR";
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Gives any thrown value a code, and a hint where the system's cause is a common one. */
export function toBentoError(cause: unknown): BentoError {
  if (cause instanceof BentoError) return cause;
  if (cause instanceof Error && cause.name === "AbortError") return new BentoError("ABORTED", "Interrupted", { cause });
  const message = messageOf(cause);
  switch (errno(cause)) {
    case "ENOSPC":
    case "EDQUOT":
      return new BentoError("DISK_FULL", `The disk is full (${message})`, {
        hint: "Free some space, for example with `bento gc`, and run the command again.",
        cause,
      });
    case "ENAMETOOLONG":
      return nameTooLong(cause);
    case "EACCES":
    case "EPERM":
    case "EROFS":
      return new BentoError("IO", message, { hint: "Check that this user may write there.", cause });
    default:
      return new BentoError(cause instanceof Error && "syscall" in cause ? "IO" : "INTERNAL", message, { cause });
  }
}

function nameTooLong(cause: unknown): BentoError {
  // For a link, `path` is what it points to.
  const { dest, path: source } = cause as { dest?: unknown; path?: unknown };
  const path = String(dest ?? source ?? "");
  const name = path.split("/").find((part) => Buffer.byteLength(part) > 255);
  if (name) {
    return new BentoError("LIMIT", `The file name ${name.slice(0, 60)}… is longer than the 255 bytes that fit here`, {
      hint: "To open a checkpoint without it, use --path or --skip-layers.",
      cause,
    });
  }
  return new BentoError("LIMIT", `A path is longer than this system allows${path && `: …${path.slice(-80)}`}`, {
    hint: "Use a directory with a shorter path.",
    cause,
  });
}

/** Runs `work` so that it fails with a `BentoError` only. */
export async function withBentoErrors<T>(work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw toBentoError(error);
  }
}
