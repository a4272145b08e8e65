import { BentoError, type ErrorCode, exitCodes } from "../../core/errors.ts";

const MAX_LENGTH = 2000;

/** An error as an engine reported it, which is not trusted to be short or to have a known code. */
export function remoteError(
  error: { code: string; message: string; hint?: string | undefined },
  label?: string,
): BentoError {
  const code = Object.hasOwn(exitCodes, error.code) ? (error.code as ErrorCode) : "PROVIDER";
  const message = error.message.slice(0, MAX_LENGTH);
  return new BentoError(code, label ? `${label}: ${message}` : message, { hint: error.hint?.slice(0, MAX_LENGTH) });
}
