import { createServer, request as forward, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { onTestFinished } from "vitest";
import { KEEP_IDLE_CONNECTIONS } from "./idle-connections.ts";

export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** `GET /v2/…` */
  line: string;
  /** Passes the request on. With `limit`, only that much of the reply's body comes back before `after` runs. */
  pass(options?: { limit?: number; after?: () => void; headers?: Record<string, string> }): void;
}

export interface Interposer {
  host: string;
  /** Every request so far, as `METHOD PATH`. */
  requests: string[];
  /** Decides what happens to each request. At first, all are passed on. */
  handle: (exchange: Exchange) => void;
}

/** An HTTP server in front of a real registry that counts requests and misbehaves on demand. It ends with the test. */
export async function interpose(upstream: string, address = "127.0.0.1"): Promise<Interposer> {
  const interposer: Interposer = { host: "", requests: [], handle: ({ pass }) => pass() };
  const server = createServer(KEEP_IDLE_CONNECTIONS, (request, response) => {
    const line = `${request.method} ${request.url}`;
    interposer.requests.push(line);
    const pass: Exchange["pass"] = ({ limit = Infinity, after, headers } = {}) => {
      const [hostname, port] = upstream.split(":");
      const path = request.url?.replace(/^http:\/\/[^/]+/, "");
      const onward = forward({ hostname, port, path, method: request.method, headers: request.headers }, (reply) => {
        response.writeHead(reply.statusCode ?? 502, { ...reply.headers, ...headers });
        let sent = 0;
        reply.on("error", () => response.destroy());
        reply.on("end", () => sent <= limit && response.end());
        reply.on("data", (chunk: Buffer) => {
          const room = limit - sent;
          sent += chunk.length;
          if (room < 0) return;
          response.write(chunk.subarray(0, Math.min(room, chunk.length)), sent > limit ? after : undefined);
        });
      });
      onward.on("error", () => response.destroy());
      response.on("close", () => onward.destroy());
      request.on("error", () => {}).pipe(onward);
    };
    interposer.handle({ request, response, line, pass });
  });
  await new Promise<void>((resolve) => server.listen(0, address, resolve));
  interposer.host = `${address}:${(server.address() as AddressInfo).port}`;
  onTestFinished(() => server.close().closeAllConnections());
  return interposer;
}
