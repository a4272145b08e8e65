import { messageOf } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { LEASE_MS } from "../../endpoint/protocol.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { Cleanup } from "../cleanup.ts";
import type { ConnectedSide } from "../side.ts";

export type Freeze = Replies["freeze"];

/**
 * Freezes a side's workload. The engine goes first, even where it cannot stop PID 1: its lease is what thaws
 * everything if this process dies.
 */
export async function freezeSide(side: ConnectedSide, operation: Operation): Promise<Freeze> {
  const freeze = await side.endpoint.call("freeze", {}, operation);
  if (!side.sandbox.freezeInit || !freeze.unfrozen.some(({ pid }) => pid === 1)) return freeze;
  await side.sandbox.freezeInit(operation);
  return side.endpoint.call("freeze", {}, operation);
}

/** Renews a freeze's lease until the transfer ends, or the returned function is called. */
export function holdFreeze(side: ConnectedSide, { token }: Freeze, cleanup: Cleanup, operation: Operation): () => void {
  const timer = setInterval(() => {
    // A lease that has run out is caught when the source is released.
    side.endpoint.call("renew", { token }, operation).catch((error) => {
      operation.onNote?.(`Could not keep ${side.label} frozen: ${messageOf(error)}`);
    });
  }, LEASE_MS / 3);
  const stop = (): void => clearInterval(timer);
  cleanup.always("stop renewing the freeze", async () => stop());
  return stop;
}

export function describeProcesses(processes: Freeze["unfrozen"]): string {
  return processes.map(({ pid, command, reason }) => `${command} (process ${pid}: ${reason})`).join(", ");
}
