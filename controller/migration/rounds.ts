// The rounds of a migration: some while the source's workload runs, and the last while it is frozen.
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import { type Cleanup, together } from "../cleanup.ts";
import type { ConnectedSide } from "../side.ts";
import type { OnRoute } from "../transfer/route.ts";
import type { Transfer } from "../transfer/transfer.ts";
import { describeProcesses, freezeSide, holdFreeze } from "./freeze.ts";
import type { Source } from "./source.ts";
import type { Target } from "./target.ts";

/** Another pre-copy round is worth it while the last one sent more than this, and clearly less than the one before. */
const LARGE_CHANGE_BYTES = 4 * 1024 * 1024;
const SHRINKING = 0.7;
const MAX_PRE_COPY_ROUNDS = 5;
/** A stalled transfer must not keep the source frozen for ever. */
const MAX_PAUSE_MINUTES = 10;

/** A source, with its way to the target. */
export interface Sender extends Pick<Source, "postponeRenewal"> {
  readonly side: ConnectedSide;
  readonly transfer: Transfer;
  readonly onRoute: OnRoute;
  readonly mirror: string | undefined;
}

/** The moment at which the target runs and the source is still frozen. */
export interface Paused extends Omit<Replies["capture"], "outgoing"> {
  digest: string;
  opened: Replies["open"];
  pauseMs: number;
  stopRenewing(): void;
}

export function capture(
  { side, transfer, onRoute, mirror }: Sender,
  round: "first" | "later" | "last",
  operation: Operation,
  directFrom?: string,
): Promise<Replies["capture"]> {
  const { workspaceId } = side.hello;
  // A hook that talks to a frozen workload would wait for ever, and one run of it is enough.
  const request = { workspaceId, freeze: round === "last" && side.isolated, hooks: round === "first" };
  // In the pause, one more call would cost more than it could save.
  const streaming = round === "last" ? operation : { ...operation, onReady: transfer.noteReady };
  return onRoute(operation, () =>
    side.endpoint.call("capture", { ...request, mirror, directFrom, destination: transfer.destination() }, streaming),
  );
}

/** Copies while the workload runs. Returns the checkpoint that the target then has. */
export async function preCopy(
  sender: Sender,
  target: Target,
  first: Replies["capture"],
  operation: Operation,
): Promise<string> {
  const { side, transfer } = sender;
  let { outgoing } = first;
  let previousBytes = Number.POSITIVE_INFINITY;
  for (let round = 1; ; round++) {
    // Some of the first round has gone during its save.
    const before = round === 1 ? 0 : transfer.bytesSent;
    await target.copy(outgoing.digest, await transfer.deliver(outgoing, target.side, operation), operation);
    const bytes = transfer.bytesSent - before;
    side.log?.info({ source: side.label, round, bytes, digest: outgoing.digest }, `Copied round ${round}`);
    const isWorthRepeating = bytes > LARGE_CHANGE_BYTES && bytes < previousBytes * SHRINKING;
    if (!isWorthRepeating || round === MAX_PRE_COPY_ROUNDS || !side.isolated) return outgoing.digest;
    const [{ outgoing: next }] = await together(operation, (now) => capture(sender, "later", now), target.check);
    if (next.digest === outgoing.digest) return outgoing.digest;
    [outgoing, previousBytes] = [next, bytes];
  }
}

/** Freezes the source, sends what has changed since `copied`, and starts the target. */
export function pause(
  sender: Sender,
  target: Target,
  copied: string,
  cleanup: Cleanup,
  operation: Operation,
): Promise<Paused> {
  const overdue = AbortSignal.timeout(MAX_PAUSE_MINUTES * 60_000);
  const signal = AbortSignal.any([overdue, ...(operation.signal ? [operation.signal] : [])]);
  const limited = { ...operation, signal };
  const { side, transfer } = sender;

  async function lastRound(): Promise<Paused> {
    await sender.postponeRenewal();
    operation.onProgress?.({ phase: "send the last change" });
    const began = performance.now();
    // The last capture freezes by itself. Only PID 1 may need help from outside first.
    if (side.sandbox.freezeInit && !side.hello.initIdles) await freezeSide(side, limited);
    // A push and a pull take a dozen round trips, and a small change can go through two open connections in one.
    const mayGoDirectly =
      transfer.destination().repository !== undefined &&
      [side, target.side].every(({ sandbox, definition }) => sandbox.spawn && definition.capabilities.relay);
    const { outgoing, ...captured } = await capture(sender, "last", limited, mayGoDirectly ? copied : undefined);
    const { freeze } = captured;
    if (side.isolated && !freeze) throw new BentoError("CORRUPT", `${side.label} did not freeze its workload`);
    const stopRenewing = freeze ? holdFreeze(side, freeze, cleanup, operation) : () => {};
    const { digest } = outgoing;
    const delivering = captured.isDirect ? transfer.handOn : transfer.deliver;
    const incoming = digest === copied ? undefined : await delivering(outgoing, target.side, limited);
    const opened = await target.takeOver(digest, incoming, limited);
    const pauseMs = Math.round(performance.now() - began);
    if (freeze?.unfrozen.length && !(await side.endpoint.call("compare", { digest }, limited)).equal) {
      const processes = describeProcesses(freeze.unfrozen);
      const message = `The files of ${side.label} kept changing, as these could not be frozen: ${processes}`;
      throw new BentoError("CONFLICT", message, { hint: "Stop them, then migrate again." });
    }
    return { ...captured, digest, opened, pauseMs, stopRenewing };
  }

  return lastRound().catch((cause) => {
    if (!overdue.aborted) throw cause;
    const message = `${target.side.label} had not taken over after a pause of ${MAX_PAUSE_MINUTES} minutes`;
    throw new BentoError("NETWORK", message, { cause });
  });
}
