import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { envOf, type Operation } from "../../core/operation.ts";
import { locate, openSite, requireSandbox, type Site } from "../side.ts";
import { createCourier } from "../transfer/transfer.ts";
import type { HandOver } from "./hand-over.ts";
import { migrationsDir } from "./journal.ts";

/** Puts a site's checkpoint into an OCI layout on this machine, by way of a temporary store. */
export async function mirrorCheckpoint(
  source: Site,
  digest: string,
  layout: string,
  handOver: HandOver,
  operation: Operation,
): Promise<void> {
  const { transfer } = source.endpoint.context;
  const dir = join(migrationsDir(envOf(operation)), `${transfer}.mirror`);
  const local = { ...operation, env: { ...envOf(operation), BENTO_STORE: join(dir, "store") } };
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  let stopover: Site | undefined;
  try {
    const place = await locate(dir, local);
    stopover = await openSite(place, await requireSandbox(place, local), { ...local, role: "target", transfer });
    Object.assign(stopover.endpoint.context.env, handOver.engineEnv);
    const courier = createCourier(source, handOver.recipient, undefined);
    const shipment = await source.endpoint.call("send", { digest, departure: courier.departure() }, operation);
    const arrival = await courier.carry(shipment, stopover, local);
    await stopover.endpoint.call("receive", { digest, arrival }, local);
    const departure = { recipient: handOver.recipient, repository: layout, known: [] };
    await stopover.endpoint.call("send", { digest, departure }, local);
  } finally {
    await stopover?.endpoint.close();
    rmSync(dir, { recursive: true, force: true });
  }
}
