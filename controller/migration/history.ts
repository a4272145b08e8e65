import { messageOf } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Sender } from "./rounds.ts";
import type { Target } from "./target.ts";

/**
 * Brings the target the earlier checkpoints that it lacks, or with `linksOnly` just which came after which. The work
 * itself has arrived, so a failure is only a note.
 */
export async function carryHistory(
  { side: source, transfer }: Sender,
  target: Target,
  digest: string,
  linksOnly: boolean,
  operation: Operation,
): Promise<void> {
  const { lacked, lines, hops, repository } = target.history();
  if (lacked.length === 0) return;
  const { endpoint, isolated } = target.side;
  try {
    if (linksOnly) {
      await endpoint.call("receiveHistory", { lines, checkpoints: [] }, operation);
    } else if ([source, target.side].every(({ definition }) => definition.capabilities.relay)) {
      operation.onProgress?.({ phase: "send earlier checkpoints" });
      const request = { digest, wanted: lacked, toSandbox: isolated, destination: transfer.destination() };
      const { outgoing, checkpoints, names } = await source.endpoint.call("sendHistory", request, operation);
      if (outgoing.inline === undefined) await endpoint.call("expectBundle", {}, operation);
      const incoming = await transfer.deliver(outgoing, target.side, operation);
      await endpoint.call("receiveHistory", { lines, checkpoints, names, incoming }, operation);
    } else {
      // Nothing more is pushed for this. The hops are in the registry if they went through it.
      const checkpoints = lacked.filter((ancestor, nearness) => nearness === 0 || hops.includes(ancestor));
      await endpoint.call("receiveHistory", { lines, checkpoints, repository }, operation);
    }
  } catch (error) {
    operation.onNote?.(`Earlier checkpoints did not reach ${target.side.label}: ${messageOf(error)}`);
  }
}

/** Tells both sides where they parted, for when the work comes back. */
export async function recordHop(
  { side: source }: Sender,
  target: Target,
  digest: string,
  operation: Operation,
): Promise<void> {
  const hops = [digest, ...target.history().hops];
  await Promise.all(
    [source, target.side].map(({ endpoint, label }) =>
      endpoint.call("recordHop", { hops }, operation).catch((error) => {
        operation.onNote?.(
          `${label} could not record this migration, so retention may remove its checkpoint: ${messageOf(error)}`,
        );
      }),
    ),
  );
}
