import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { BentoError, messageOf } from "../../core/errors.ts";
import type { SidecarStatus } from "./protocol.ts";

export interface Counters {
  saves: number;
  saveFailures: number;
  pushes: number;
  pushFailures: number;
  storeBytes: number;
}

export interface Observed {
  status(): SidecarStatus;
  counters: Counters;
}

/** Serves /healthz, /readyz and /metrics. Nothing here changes anything, or shows a path or a file. */
export async function serveHttp(
  address: { host?: string | undefined; port: number },
  observed: Observed,
): Promise<{ port: number; close(): void }> {
  const server = createServer((request, response) => {
    const [status, body] = ["GET", "HEAD"].includes(request.method ?? "")
      ? route(request.url?.split("?")[0], observed)
      : [405, "read-only"];
    response.writeHead(status, { "content-type": "text/plain; version=0.0.4; charset=utf-8" }).end(`${body}\n`);
  });
  try {
    await once(server.listen(address), "listening");
  } catch (cause) {
    throw new BentoError("USAGE", `Cannot serve HTTP on port ${address.port}: ${messageOf(cause)}`, { cause });
  }
  server.on("error", () => {});
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}

function route(path: string | undefined, observed: Observed): [status: number, body: string] {
  const status = observed.status();
  switch (path) {
    // A registry that is down is no reason to restart a sidecar that holds unpushed work.
    case "/healthz":
      return [200, "ok"];
    case "/readyz":
      return [status.state === "starting" || status.state === "stopping" ? 503 : 200, status.state];
    case "/metrics":
      return [200, metrics(status, observed.counters)];
    default:
      return [404, "not found"];
  }
}

function metrics(status: SidecarStatus, counters: Counters): string {
  const timestamp = (time: string | undefined): number => (time ? Date.parse(time) / 1000 : 0);
  const age = (time: string | undefined): number => (time ? Math.max(0, Date.now() - Date.parse(time)) / 1000 : 0);
  const rows: [name: string, help: string, value: number][] = [
    ["bento_oldest_unsaved_change_age_seconds", "Age of the oldest change in no checkpoint.", age(status.unsavedSince)],
    [
      "bento_oldest_unpushed_change_age_seconds",
      "Age of the oldest change not on the remote.",
      age(status.unpushedSince),
    ],
    ["bento_last_save_timestamp_seconds", "When the last checkpoint was made.", timestamp(status.lastSave?.at)],
    ["bento_last_push_timestamp_seconds", "When the newest checkpoint was pushed.", timestamp(status.lastPush?.at)],
    ["bento_saves_total", "Checkpoints made.", counters.saves],
    ["bento_save_failures_total", "Saves that failed.", counters.saveFailures],
    ["bento_pushes_total", "Checkpoints pushed.", counters.pushes],
    ["bento_push_failures_total", "Pushes that failed.", counters.pushFailures],
    ["bento_store_bytes", "Size of the local store's blobs.", counters.storeBytes],
    ["bento_set_aside", "1 while a replacement would restore other work.", Number(status.setAsideAs !== undefined)],
    ["bento_frozen", "1 while a migration holds the sidecar.", Number(status.state === "frozen")],
    ["process_resident_memory_bytes", "Resident memory of the sidecar.", process.memoryUsage.rss()],
  ];
  return rows
    .flatMap(([name, help, value]) => [
      `# HELP ${name} ${help}`,
      `# TYPE ${name} ${name.endsWith("_total") ? "counter" : "gauge"}`,
      `${name} ${value}`,
    ])
    .join("\n");
}
