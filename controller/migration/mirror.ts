import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { envOf, type Operation } from "../../core/operation.ts";
import { type ConnectedSide, connectSide, locate, requireSandbox } from "../side.ts";
import { createTransfer } from "../transfer/transfer.ts";
import type { HandOver } from "./hand-over.ts";
import { migrationsDir } from "./journal.ts";

/** Puts a side's checkpoint into a repository that only this machine can use. A sandbox's goes by a temporary store. */
export async function mirrorCheckpoint(
  source: ConnectedSide,
  digest: string,
  repository: string,
  handOver: HandOver,
  operation: Operation,
): Promise<void> {
  const destination = { recipient: handOver.recipient, repository, known: [] };
  if (!source.isolated) return void (await source.endpoint.call("send", { digest, destination }, operation));
  const { transferId } = source.endpoint.context;
  const dir = join(migrationsDir(envOf(operation)), `${transferId}.mirror`);
  const inTempStore = { ...operation, env: { ...envOf(operation), BENTO_STORE: join(dir, "store") } };
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  let temporary: ConnectedSide | undefined;
  try {
    const side = await locate(dir, inTempStore);
    temporary = await connectSide(side, await requireSandbox(side, inTempStore), {
      ...inTempStore,
      role: "target",
      transferId,
    });
    Object.assign(temporary.endpoint.context.env, handOver.engineEnv);
    const transfer = createTransfer(source, handOver.recipient, undefined);
    const outgoing = await source.endpoint.call("send", { digest, destination: transfer.destination() }, operation);
    const incoming = await transfer.deliver(outgoing, temporary, inTempStore);
    await temporary.endpoint.call("receive", { digest, incoming }, inTempStore);
    await temporary.endpoint.call("send", { digest, destination }, inTempStore);
  } finally {
    await temporary?.endpoint.close();
    rmSync(dir, { recursive: true, force: true });
  }
}
