import * as z from "zod/mini";
import { BentoError } from "../../errors.ts";
import { parseSecretJson } from "./credentials.ts";
import { parseRetryAfter, RateLimitError, TransientError } from "./retry.ts";
import type { HttpResponse } from "./transport.ts";

const errorsSchema = z.object({
  errors: z.array(z.object({ code: z.optional(z.string()), message: z.optional(z.string()) })),
});

export interface Refusal {
  /** The registry's own error codes, such as MANIFEST_UNKNOWN. */
  codes: string[];
  /** The status, and the registry's explanation if it gave one. */
  text: string;
}

export async function readRefusal(response: HttpResponse): Promise<Refusal> {
  const body = await response.read(64 * 1024).catch(() => "");
  const errors = parseSecretJson(body.toString(), errorsSchema)?.errors ?? [];
  const said = [...new Set(errors.flatMap((error) => error.message || error.code || []))].join("; ").slice(0, 300);
  return {
    codes: errors.flatMap((error) => error.code ?? []),
    text: `HTTP ${response.status}${said ? `: ${said}` : ""}`,
  };
}

/** The error for an unexpected reply. `doing` completes "could not …". */
export async function failureOf(response: HttpResponse, doing: string, known?: Refusal): Promise<BentoError> {
  const { status, url } = response;
  const message = `${url.host} could not ${doing} (${(known ?? (await readRefusal(response))).text})`;
  if (status === 408 || status === 429 || (status >= 500 && status !== 501 && status !== 507)) {
    const hint = status === 429 ? "It is limiting requests. Wait, or log in for a higher limit." : "Try again later.";
    const Failure = status === 429 ? RateLimitError : TransientError;
    return new Failure(message, { hint, retryAfterMs: parseRetryAfter(response.header("retry-after")) });
  }
  if (status === 407) return new BentoError("AUTH", `The proxy for ${url.host} refused the login (HTTP 407)`);
  if (status === 401 || status === 403) return new BentoError("AUTH", message);
  if (status === 413) return new BentoError("LIMIT", message, { hint: "Raise the upload limit of the registry." });
  return new BentoError("NETWORK", message);
}
