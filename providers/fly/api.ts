import clientModule from "fly-admin/dist/client.js";
import * as z from "zod/mini";
import { withBackoff } from "../../core/backoff.ts";
import { BentoError, messageOf } from "../../core/errors.ts";
import type { Env, Operation } from "../../core/operation.ts";
import { takeTurn } from "./rate-limit.ts";
import { flyToken, renewedToken, usesLogin } from "./token.ts";

// Node gives a CommonJS module's whole exports as its default. Bun gives its `default`.
const Client = clientModule.default ?? (clientModule as unknown as typeof clientModule.default);

const HOSTED_API = "https://api.machines.dev";
/** fly-admin has no timeout. Creating a Machine waits for Fly to prepare its image. */
const REQUEST_TIMEOUT_MS = 300_000;
const QUOTA = /\blimit\b|quota|billing|credit card|trial/i;

export interface FlyRequest<T> {
  /** Completes "Fly could not …". */
  doing: string;
  method: "GET" | "POST" | "DELETE";
  /** Below the app's own path. */
  path: string;
  body?: unknown;
  reply: z.ZodMiniType<T>;
  /** Sending it twice does no harm, so it is sent again when its outcome is unknown. */
  repeatable: boolean;
  timeoutMs?: number;
}

export interface FlyApi {
  app: string;
  url: string;
  /** Whether this is Fly itself, whose network is known. */
  isHosted: boolean;
  request<T>(request: FlyRequest<T>, operation: Operation): Promise<T>;
}

/** fly-admin's REST call, with what it lacks: the rate limit, timeouts, retries, checked replies and clear errors. */
export function flyApi(app: string, env: Env): FlyApi {
  const url = (env.FLY_FLAPS_BASE_URL || HOSTED_API).replace(/\/+$/, "");
  let token = flyToken(env);
  let renewal: Promise<string> | undefined;
  const perSecond = requestRate(env);

  async function request<T>(details: FlyRequest<T>, { signal }: Operation): Promise<T> {
    const { doing, method, body, reply, repeatable, timeoutMs = REQUEST_TIMEOUT_MS } = details;
    const path = `apps/${app}/${details.path}`;
    const sendWith = async (current: string): Promise<unknown> => {
      const client = new Client(current, { apiUrl: url });
      await takeTurn(`${url} ${method} ${path.split("?")[0]}`, perSecond, signal);
      // What is not repeatable is not given up either: the caller must learn what it made, to remove it.
      return within(client.restOrThrow(path, method, body), timeoutMs, repeatable ? signal : undefined);
    };
    const send = (): Promise<unknown> => {
      const used = token;
      return sendWith(used).catch(async (error: unknown) => {
        if (statusOf(error) !== 401 && statusOf(error) !== 403) throw error;
        // A fleet's requests are refused together, and share one run of flyctl.
        renewal ??= renewedToken(used, env).finally(() => {
          renewal = undefined;
        });
        token = await renewal;
        return token === used ? Promise.reject(error) : sendWith(token);
      });
    };
    const isPassing = (error: unknown): boolean => {
      const status = statusOf(error);
      if (error instanceof BentoError) return false;
      return status === 429 || (repeatable && (status === undefined || status >= 500));
    };
    const answer = await withBackoff(send, isPassing, signal).catch((cause: unknown) => {
      if (signal?.aborted) throw new BentoError("ABORTED", "Interrupted", { cause });
      throw cause instanceof BentoError ? cause : explain(cause, `Fly could not ${doing}`, app, env);
    });
    const parsed = reply.safeParse(answer);
    if (parsed.success) return parsed.data;
    throw new BentoError("PROVIDER", `Fly gave an unexpected answer when asked to ${doing}`, { cause: parsed.error });
  }

  return { app, url, isHosted: url === HOSTED_API, request };
}

/** For replies whose content does not matter. */
export const anyReply: z.ZodMiniType<unknown> = z.unknown();

/** The HTTP status behind an error. fly-admin gives it only as the start of its message. */
export function statusOf(error: unknown): number | undefined {
  const status = /^(\d{3}): /.exec(messageOf(error instanceof BentoError ? error.cause : error))?.[1];
  return status ? Number(status) : undefined;
}

function requestRate(env: Env): number {
  const rate = Number(env.BENTO_FLY_RATE || 1);
  if (rate > 0) return rate;
  throw new BentoError("CONFIG", `BENTO_FLY_RATE must be a number of requests a second, not ${env.BENTO_FLY_RATE}`);
}

function within<T>(work: Promise<T>, timeoutMs: number, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const settle = (finish: () => void): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
      finish();
    };
    const abort = (): void => settle(() => reject(signal?.reason));
    const timer = setTimeout(() => settle(() => reject(new Error(`no answer in ${timeoutMs / 1000} s`))), timeoutMs);
    signal?.addEventListener("abort", abort);
    work.then(
      (value) => settle(() => resolve(value)),
      (error: unknown) => settle(() => reject(error)),
    );
  });
}

function explain(cause: unknown, failure: string, app: string, env: Env): BentoError {
  const status = statusOf(cause);
  const detail = status ? reasonIn(messageOf(cause).slice("000: ".length)) : messageOf(cause);
  const error = (code: BentoError["code"], reason: string, hint?: string): BentoError =>
    new BentoError(code, `${failure}: ${reason}`, { hint, cause });
  const check = usesLogin(env)
    ? "flyctl's login lasts minutes, and only flyctl can renew it: put flyctl on the PATH, or run `fly auth login`."
    : "Check FLY_API_TOKEN. What `fly auth token` prints expires soon.";
  const newToken = `${check} \`fly tokens create deploy -a ${app}\` makes a lasting token for FLY_API_TOKEN.`;

  if (status === undefined) return error("NETWORK", detail, "Check the network, and FLY_FLAPS_BASE_URL if you set it.");
  if (status === 429) {
    return error("PROVIDER", "its rate limit was still exceeded (429) after several tries", "Try again in a minute.");
  }
  if (status === 401) return error("AUTH", `the token was refused (${detail})`, newToken);
  if (status < 500 && QUOTA.test(detail)) {
    const hint = `Remove a Machine or volume (\`bento sandbox ls fly://${app} --all\`), or ask Fly to raise the limit.`;
    return error("PROVIDER", `the organization's quota is used up (${detail})`, hint);
  }
  if (status === 403) return error("AUTH", `permission was denied (${detail})`, newToken);
  if (status === 404 && /\bapp\b/i.test(detail)) {
    return error("NOT_FOUND", `there is no app named ${app}`, `Create it with \`fly apps create ${app}\`.`);
  }
  if (status === 404) return error("NOT_FOUND", `it is gone (${detail})`);
  if (status === 409 && /already.exists/i.test(detail)) return error("CONFLICT", "it already exists");
  if (/capacity|insufficient/i.test(detail)) return error("PROVIDER", detail, "Try another region or a smaller size.");
  return error("PROVIDER", `${detail} (${status})`);
}

function reasonIn(body: string): string {
  try {
    return z.object({ error: z.string() }).parse(JSON.parse(body)).error;
  } catch {
    return body.trim().slice(0, 300);
  }
}
