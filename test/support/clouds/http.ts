import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { KEEP_IDLE_CONNECTIONS } from "../idle-connections.ts";
import { readAll } from "./containers.ts";

export class HttpError extends Error {
  readonly status: number;
  readonly headers: Record<string, string>;

  constructor(status: number, message: string, headers: Record<string, string> = {}) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}

export interface Call {
  request: IncomingMessage;
  response: ServerResponse;
  url: URL;
  /** `METHOD /path`, which routes and interceptors match. */
  route: string;
}

/** Runs before the next matching calls are served. Throw an HttpError to answer in the service's place. */
export type Interceptor = (call: Call) => void | Promise<void>;

export interface StandInServer {
  url: string;
  /** Every call so far, with the time at which it arrived and, once answered, its status. */
  calls: { route: string; at: number; status?: number }[];
  /** Returns the function that removes the interceptor again. */
  intercept(route: RegExp, interceptor: Interceptor, times?: number): () => void;
  close(): Promise<void>;
}

export async function serve(
  handle: (call: Call) => Promise<void>,
  errorBody: (error: HttpError) => unknown,
): Promise<StandInServer> {
  const calls: StandInServer["calls"] = [];
  const interceptors = new Set<{ route: RegExp; run: Interceptor; times: number }>();
  const server = createServer({ ...KEEP_IDLE_CONNECTIONS, requestTimeout: 0 }, async (request, response) => {
    const url = new URL(request.url ?? "/", "http://stand-in");
    const call = { request, response, url, route: `${request.method} ${url.pathname}` };
    const entry: StandInServer["calls"][number] = { route: call.route, at: Date.now() };
    calls.push(entry);
    try {
      for (const interceptor of interceptors) {
        if (interceptor.route.test(call.route) && interceptor.times-- > 0) await interceptor.run(call);
      }
      await handle(call);
    } catch (cause) {
      const error = cause instanceof HttpError ? cause : new HttpError(500, String(cause));
      if (response.headersSent) response.destroy();
      else sendJson(response, error.status, errorBody(error), error.headers);
    }
    entry.status = response.statusCode;
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    calls,
    intercept(route, run, times = Number.POSITIVE_INFINITY) {
      const interceptor = { route, run, times };
      interceptors.add(interceptor);
      return () => void interceptors.delete(interceptor);
    },
    async close() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

export function sendJson(
  response: ServerResponse,
  status: number,
  body?: unknown,
  headers: Record<string, string> = {},
): void {
  response.writeHead(status, { "content-type": "application/json", ...headers });
  response.end(body === undefined ? undefined : JSON.stringify(body));
}

export async function readJson<T>(request: IncomingMessage): Promise<T> {
  const text = (await readAll(request)).toString();
  return JSON.parse(text || "{}");
}

/** An interceptor that answers with an error. */
export function refuse(status: number, message: string, headers?: Record<string, string>): Interceptor {
  return () => {
    throw new HttpError(status, message, headers);
  };
}

/** Token buckets by key. The function answers whether one more request is allowed now. */
export function rateLimiter(): (key: string, perSecond: number, burst: number) => boolean {
  const buckets = new Map<string, { tokens: number; at: number }>();
  return (key, perSecond, burst) => {
    const now = performance.now();
    const last = buckets.get(key) ?? { tokens: burst, at: now };
    const tokens = Math.min(burst, last.tokens + ((now - last.at) / 1000) * perSecond);
    buckets.set(key, { tokens: tokens >= 1 ? tokens - 1 : tokens, at: now });
    return tokens >= 1;
  };
}
