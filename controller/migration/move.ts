// Steps 2 to 4 of a migration: the target, the pre-copy and the pause.
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/protocol.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { type Cleanup, together } from "../cleanup.ts";
import type { ConnectedSide, Side } from "../side.ts";
import type { OnRoute, Route } from "../transfer/route.ts";
import type { Transfer } from "../transfer/transfer.ts";
import { checkTimeLeft } from "./deadline.ts";
import { describeProcesses, type Freeze, freezeSide, holdFreeze } from "./freeze.ts";
import type { HandOver } from "./hand-over.ts";
import { type Journal, newMigrationId } from "./journal.ts";
import { inherit, type MigrateOptions } from "./plan.ts";
import type { Source } from "./source.ts";
import { confirmTakeOver, MIGRATION_LABEL, prepareTarget, type Target, withheldBy } from "./target.ts";

/** Another pre-copy round is worth it while the last one sent more than this, and clearly less than the one before. */
const LARGE_CHANGE_BYTES = 4 * 1024 * 1024;
const SHRINKING = 0.7;
const MAX_PRE_COPY_ROUNDS = 5;
/** A stalled transfer must not keep the source frozen for ever. */
const MAX_PAUSE_MINUTES = 10;

/** A caller's own reasons to refuse a migration, given by throwing before any file moves. */
export interface Guards {
  /** Not asked when an interrupted run is continued. */
  checkSource(source: ConnectedSide, target: Sandbox | undefined): void;
  checkTarget?(source: ConnectedSide, target: ConnectedSide): void;
}

/** One run of a migration, once its source has answered. */
export interface Run {
  options: MigrateOptions;
  guards: Guards;
  operation: Operation;
  cleanup: Cleanup;
  journal: Journal;
  source: Source;
  to: Side;
  existing: Sandbox | undefined;
  route: Route;
  onRoute: OnRoute;
  handOver: HandOver;
  transfer: Transfer;
}

/** The moment at which the target runs and the source is still frozen. */
export interface TakenOver {
  created: boolean;
  freeze: Freeze | undefined;
  stopRenewing(): void;
  pauseMs: number;
  opened?: Replies["open"];
  unreadable?: string[];
}

/** Brings the target to the point where it runs. */
export async function move(run: Run): Promise<TakenOver> {
  const { options, operation, cleanup, journal, source, to, existing, route, handOver } = run;
  const { side } = source;
  const { id, step } = journal.entry;
  // Once it may have run, a target can hold work of its own.
  const disposable = step === "copying" && existing?.info.labels[MIGRATION_LABEL] === id;
  journal.record({ step: "copying", id: step === "copying" ? id : newMigrationId() });

  const prepare = async (now: Operation): Promise<Target> => {
    const target = await prepareTarget(
      {
        ...options,
        ...inherit(side, source.original, side.hello, to, options),
        // This machine's agent settings go to a sandbox, never the reverse.
        allowExternal: options.allowExternal || (!side.isolated && to.definition.capabilities.isolated),
        side: to,
        existing,
        disposable,
        resumed: journal.resumed,
        migrationId: journal.entry.id,
        transferId: journal.key,
        route,
        handOver,
        onBackup: (reference) => journal.record({ backups: [...new Set([...journal.entry.backups, reference])] }),
      },
      cleanup,
      now,
    );
    if (side.hello.identity !== undefined && side.hello.identity === target.side.hello.identity) {
      throw new BentoError("USAGE", `${side.label} and ${to.label} are one directory, mounted in both`);
    }
    run.guards.checkTarget?.(side, target.side);
    return target;
  };
  const captureFirst = (now: Operation): Promise<Replies["capture"]> => capture(run, "first", now);
  // A target that exists is checked first. A new one is made while the source saves.
  const [target, first] = existing
    ? [await prepare(operation), await captureFirst(operation)]
    : await together(operation, prepare, captureFirst);
  const copied = await preCopy(run, target, first);
  await checkTimeLeft(to.label, target.side.sandbox, operation);
  const overdue = AbortSignal.timeout(MAX_PAUSE_MINUTES * 60_000);
  const signal = AbortSignal.any([overdue, ...(operation.signal ? [operation.signal] : [])]);
  return pause({ ...run, operation: { ...operation, signal } }, target, copied).catch((cause) => {
    if (!overdue.aborted) throw cause;
    throw new BentoError("NETWORK", `${to.label} had not taken over after a pause of ${MAX_PAUSE_MINUTES} minutes`, {
      cause,
    });
  });
}

function capture(
  { source: { side }, transfer, route, onRoute }: Run,
  round: "first" | "later" | "last",
  operation: Operation,
): Promise<Replies["capture"]> {
  const { workspaceId } = side.hello;
  // A hook that talks to a frozen workload would wait for ever, and one run of it is enough.
  const request = { workspaceId, freeze: round === "last" && side.isolated, hooks: round === "first" };
  return onRoute(operation, () =>
    side.endpoint.call("capture", { ...request, mirror: route.mirror, destination: transfer.destination() }, operation),
  );
}

/** Copies while the workload runs. Returns the checkpoint that the target then has. */
async function preCopy(run: Run, target: Target, first: Replies["capture"]): Promise<string> {
  const { transfer, operation } = run;
  let { outgoing } = first;
  let previousBytes = Number.POSITIVE_INFINITY;
  for (let round = 1; ; round++) {
    const before = transfer.bytesSent;
    await target.copy(outgoing.digest, await transfer.deliver(outgoing, target.side, operation), operation);
    const bytes = transfer.bytesSent - before;
    const isWorthRepeating = bytes > LARGE_CHANGE_BYTES && bytes < previousBytes * SHRINKING;
    if (!isWorthRepeating || round === MAX_PRE_COPY_ROUNDS || !run.source.side.isolated) return outgoing.digest;
    const next = (await capture(run, "later", operation)).outgoing;
    if (next.digest === outgoing.digest) return outgoing.digest;
    [outgoing, previousBytes] = [next, bytes];
  }
}

async function pause(run: Run, target: Target, copied: string): Promise<TakenOver> {
  const { operation, cleanup, journal, transfer, handOver, source } = run;
  const { side } = source;
  journal.record({ step: "starting" });
  operation.onProgress?.({ phase: "send the last change" });
  const began = performance.now();
  // The last capture freezes by itself. Only PID 1 may need help from outside first.
  if (side.sandbox.freezeInit && !side.hello.initIdles) await freezeSide(side, operation);
  const { outgoing, tag, freeze, unreadable, ignored } = await capture(run, "last", operation);
  if (side.isolated && !freeze) throw new BentoError("CORRUPT", `${side.label} did not freeze its workload`);
  const stopRenewing = freeze ? holdFreeze(side, freeze, cleanup, operation) : () => {};
  const { digest } = outgoing;
  const incoming = digest === copied ? undefined : await transfer.deliver(outgoing, target.side, operation);
  const opened = await target.takeOver(digest, incoming, operation);
  const pauseMs = Math.round(performance.now() - began);

  const withheld = [
    ...withheldBy(opened),
    ...handOver.withheld,
    ...unreadable.map((path) => `file ${path} (unreadable)`),
  ];
  if (freeze?.unfrozen.length) {
    const processes = describeProcesses(freeze.unfrozen);
    if (!(await side.endpoint.call("compare", { digest }, operation)).equal) {
      const message = `The files of ${side.label} kept changing, as these could not be frozen: ${processes}`;
      throw new BentoError("CONFLICT", message, { hint: "Stop them, then migrate again." });
    }
    withheld.push(`whatever these still write, as they could not be frozen: ${processes}`);
  }
  if (run.options.removeSource && side.isolated && ignored.length > 0) {
    operation.onNote?.(`Ignored, so not migrated: ${ignored.join(", ")}`);
  }
  await confirmTakeOver(target.side.sandbox, digest, handOver, operation);
  journal.record({ step: "started", checkpoint: { digest, tag, workspaceId: side.hello.workspaceId }, withheld });
  return { created: target.created, freeze, stopRenewing, pauseMs, opened, unreadable };
}
