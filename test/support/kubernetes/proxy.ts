// Stands between bento and the real API server, to count requests and to cause what a healthy, new cluster never does.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, request } from "node:https";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import WebSocket, { WebSocketServer } from "ws";
import { KEEP_IDLE_CONNECTIONS } from "../idle-connections.ts";
import { API_URL, keyPairOf } from "../services/cluster/credentials.ts";

const [STDOUT, STATUS] = [1, 3];

export interface ExecFault {
  /** The connection ends without the command's status. */
  dropStatus?: boolean;
  /** Output past this many bytes is lost, and the status still arrives. */
  truncateAt?: number;
}

export async function startProxy(dir: string) {
  const ca = readFileSync(keyPairOf(dir, "ca").cert);
  const { cert, key } = keyPairOf(dir, "apiserver");
  const server = createServer({ ...KEEP_IDLE_CONNECTIONS, cert: readFileSync(cert), key: readFileSync(key) });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const proxy = {
    url: `https://127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Each route is "METHOD /path?query", decoded. */
    calls: [] as { route: string; at: number }[],
    /** Kubernetes before 1.30 speaks v4. */
    protocol: "v5",
    /** Lists come in pages of this size at most. */
    pageSize: 500,
    /** Answers a request with this status in the server's place. */
    refuse: (_route: string): number | undefined | Promise<number | undefined> => undefined,
    /** Called before each exec starts. */
    onExec: (_command: string[]): ExecFault | Promise<ExecFault> => ({}),
    close(): void {
      for (const client of sockets.clients) client.terminate();
      server.close().closeAllConnections();
    },
  };

  function record({ method, url }): string {
    const route = `${method} ${decodeURIComponent(url.replaceAll("+", " "))}`;
    proxy.calls.push({ route, at: Date.now() });
    return route;
  }

  server.on("request", async (incoming, outgoing) => {
    const status = await proxy.refuse(record(incoming));
    if (status) return void outgoing.writeHead(status, { "retry-after": "0" }).end();
    const body = await text(incoming);
    const { host, "transfer-encoding": _, ...headers } = incoming.headers;
    headers["content-length"] = String(Buffer.byteLength(body));
    request(
      API_URL + incoming.url?.replace(/\blimit=\d+/, `limit=${proxy.pageSize}`),
      { method: incoming.method, headers, ca },
      (reply) => reply.pipe(outgoing.writeHead(reply.statusCode ?? 502, reply.headers)),
    )
      .on("error", () => outgoing.destroy())
      .end(body);
  });

  const sockets = new WebSocketServer({ noServer: true, handleProtocols: () => `${proxy.protocol}.channel.k8s.io` });
  server.on("upgrade", async (incoming, socket, head) => {
    socket.on("error", () => {});
    record(incoming);
    const url = new URL(incoming.url ?? "", API_URL);
    const fault = await proxy.onExec(url.searchParams.getAll("command"));
    const headers = { authorization: incoming.headers.authorization };
    const upstream = new WebSocket(url, `${proxy.protocol}.channel.k8s.io`, { ca, headers });
    upstream.on("error", () => socket.destroy());
    upstream.on("unexpected-response", (_request, { statusCode, statusMessage }) => {
      socket.end(`HTTP/1.1 ${statusCode} ${statusMessage}\r\nContent-Length: 0\r\n\r\n`);
    });
    upstream.on("open", () =>
      sockets.handleUpgrade(incoming, socket, head, (client) => relay(client, upstream, fault)),
    );
  });
  return proxy;
}

function relay(client: WebSocket, upstream: WebSocket, { dropStatus, truncateAt = Infinity }: ExecFault): void {
  let room = truncateAt;
  client.on("message", (frame) => upstream.send(frame));
  client.on("error", () => {}).on("close", () => upstream.terminate());
  upstream.on("close", () => client.close());
  upstream.on("message", (frame: Buffer) => {
    if (frame[0] === STATUS && dropStatus) return;
    if (frame[0] !== STDOUT) return client.send(frame);
    const kept = frame.subarray(0, 1 + Math.min(room, frame.length));
    room -= kept.length - 1;
    client.send(kept);
  });
}
