import { setMaxListeners } from "node:events";
import * as http from "node:http";
import { pipeline } from "node:stream";
import { BentoError, errno, messageOf } from "../../errors.ts";
import { envOf, type Operation } from "../../operation.ts";
import { version } from "../../version.ts";
import { bareHostname, proxyFor } from "./proxy.ts";
import { numberVariable, TransientError } from "./retry.ts";

const DEFAULT_STALL_SECONDS = 30;
/** A registry hashes and moves an upload before it answers. It is given time for that at this rate. */
const COMMIT_BYTES_PER_MS = 5_000;

export interface HttpRequest {
  method: "GET" | "HEAD" | "POST" | "PUT" | "DELETE";
  url: URL;
  headers?: Record<string, string> | undefined;
  /** Opened anew for each attempt. */
  body?: { size: number; open(): AsyncIterable<Buffer> | Iterable<Buffer> } | undefined;
}

/** Each response must be read or discarded, which frees its connection. */
export interface HttpResponse {
  url: URL;
  status: number;
  header(name: string): string | undefined;
  chunks(): AsyncGenerator<Buffer>;
  read(maxBytes: number): Promise<Buffer>;
  discard(): Promise<void>;
}

/** Single HTTP exchanges over kept-alive connections: no redirects, logins or retries. */
export interface Transport {
  send(request: HttpRequest): Promise<HttpResponse>;
  close(): void;
}

export function bufferBody(bytes: Buffer): HttpRequest["body"] {
  return { size: bytes.length, open: () => [bytes] };
}

/** Whether a TLS handshake was answered by a server that speaks plain HTTP. */
export function isNotTls(error: unknown): boolean {
  const cause = error instanceof BentoError ? error.cause : error;
  return /wrong.version.number|packet.length.too.long/i.test(messageOf(cause));
}

function explain(cause: unknown, url: URL, proxy: URL | undefined): unknown {
  if (cause instanceof BentoError || (cause instanceof Error && cause.name === "AbortError")) return cause;
  const code = errno(cause) ?? "";
  if (isNotTls(cause)) {
    return new BentoError("NETWORK", `${url.host} does not speak HTTPS`, {
      hint: "To use plain HTTP on a network that you trust, set BENTO_PLAINHTTP=1.",
      cause,
    });
  }
  if (/CERT|UNABLE_TO_VERIFY/.test(code)) {
    return new BentoError("NETWORK", `The certificate of ${url.host} is not trusted: ${messageOf(cause)}`, {
      hint: `For a private CA, name its file in NODE_EXTRA_CA_CERTS or copy it to ~/.docker/certs.d/${url.host}/ca.crt.`,
      cause,
    });
  }
  const reasons: Record<string, string> = {
    ECONNREFUSED: "the connection was refused",
    ECONNRESET: "the connection was cut",
    EPIPE: "the connection was cut",
    ENOTFOUND: "no such host",
  };
  const route = proxy ? ` through the proxy ${proxy.host}` : "";
  return new TransientError(`Cannot reach ${url.host}${route}: ${reasons[code] ?? (messageOf(cause) || code)}`, {
    hint: "Check the address and the network, and that the registry is running. Then run the command again.",
    cause,
  });
}

function toResponse(
  message: http.IncomingMessage,
  url: URL,
  watchdog: { arm(): void; disarm(): void },
  failure: (cause: unknown) => unknown,
): HttpResponse {
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      // Only time spent waiting for the network counts as a stall, not time that the reader takes.
      watchdog.arm();
      for await (const chunk of message) {
        watchdog.disarm();
        yield chunk;
        watchdog.arm();
      }
    } catch (cause) {
      throw failure(cause);
    } finally {
      watchdog.disarm();
    }
  }
  async function read(maxBytes: number): Promise<Buffer> {
    const parts: Buffer[] = [];
    let size = 0;
    for await (const chunk of chunks()) {
      size += chunk.length;
      if (size > maxBytes) {
        throw new BentoError("LIMIT", `The reply to ${url.host}${url.pathname} is over the limit of ${maxBytes} bytes`);
      }
      parts.push(chunk);
    }
    return Buffer.concat(parts);
  }
  return {
    url,
    status: message.statusCode ?? 0,
    header: (name) => message.headers[name]?.toString(),
    chunks,
    read,
    discard: async () => void (await read(64 * 1024).catch(() => {})),
  };
}

export function createTransport(operation: Operation): Transport {
  const env = envOf(operation);
  const stallMs = 1000 * (numberVariable(env, "BENTO_REGISTRY_TIMEOUT", 0) || DEFAULT_STALL_SECONDS);
  const routes = new Map<string, ReturnType<typeof createRoute>>();
  const agents: http.Agent[] = [];
  // Each request in flight listens, and Node would warn of a leak past ten.
  if (operation.signal) setMaxListeners(0, operation.signal);

  async function createRoute(url: URL, proxy: URL | undefined): Promise<[typeof http.request, http.RequestOptions]> {
    const secure = url.protocol === "https:" || proxy?.protocol === "https:";
    const client = secure ? await import("node:https") : http;
    const tls = secure
      ? { secureContext: (await import("./certificates.ts")).secureContextFor(url.host, operation) }
      : {};
    const tunnel = url.protocol === "https:" && proxy;
    const agent = tunnel
      ? new (await import("https-proxy-agent")).HttpsProxyAgent(tunnel, { keepAlive: true, ...tls })
      : new client.Agent({ keepAlive: true });
    agents.push(agent);
    const { protocol, port } = tunnel || !proxy ? url : proxy;
    return [client.request, { ...tls, agent, protocol, port, hostname: bareHostname(tunnel || !proxy ? url : proxy) }];
  }

  async function send({ method, url, headers: given, body }: HttpRequest): Promise<HttpResponse> {
    const proxy = proxyFor(url, env);
    const route = routes.get(url.origin) ?? createRoute(url, proxy);
    routes.set(url.origin, route);
    const [start, options] = await route;
    operation.signal?.throwIfAborted();

    const headers: Record<string, string> = { host: url.host, "user-agent": `bento/${version}`, ...given };
    if (body || method === "POST") headers["content-length"] = String(body?.size ?? 0);
    const forwarded = url.protocol === "http:" ? proxy : undefined;
    if (forwarded?.username) {
      const login = decodeURIComponent(`${forwarded.username}:${forwarded.password}`);
      headers["proxy-authorization"] = `Basic ${Buffer.from(login).toString("base64")}`;
    }
    const path = `${forwarded ? url.origin : ""}${url.pathname}${url.search}`;

    return new Promise((resolve, reject) => {
      const request = start({ ...options, method, path, headers });
      let timer: NodeJS.Timeout | undefined;
      let answered = false;
      let stopped: unknown;
      const failure = (cause: unknown): unknown => stopped ?? explain(cause, url, proxy);
      const stop = (reason: unknown): void => {
        stopped ??= reason;
        disarm();
        // A request that has no socket yet reports nothing when it is destroyed.
        reject(stopped);
        request.destroy();
      };
      const disarm = (): void => clearTimeout(timer);
      const arm = (waitMs = stallMs): void => {
        disarm();
        const silence = `${url.host} stalled: nothing moved for ${Math.round(waitMs / 100) / 10} seconds`;
        const hint = "Run the command again. BENTO_REGISTRY_TIMEOUT sets how many seconds to wait.";
        timer = setTimeout(() => stop(new TransientError(silence, { hint })), waitMs);
      };
      const onAbort = (): void => stop(operation.signal?.reason);
      operation.signal?.addEventListener("abort", onAbort);
      request.on("close", () => operation.signal?.removeEventListener("abort", onAbort));
      request.on("error", (cause) => stop(failure(cause)));
      request.on("response", (message) => {
        answered = true;
        disarm();
        resolve(toResponse(message, url, { arm, disarm }, failure));
      });
      arm();
      if (!body) return void request.end();

      async function* watched({ size, open }: NonNullable<typeof body>): AsyncGenerator<Buffer> {
        try {
          for await (const chunk of open()) {
            if (!answered && !stopped) arm();
            yield chunk;
          }
        } catch (local) {
          stop(local);
        }
        if (!answered && !stopped) arm(stallMs + size / COMMIT_BYTES_PER_MS);
      }
      // The request's own error event reports what went wrong.
      pipeline(watched(body), request, () => {});
    });
  }

  return {
    send,
    close() {
      for (const agent of agents) agent.destroy();
    },
  };
}
