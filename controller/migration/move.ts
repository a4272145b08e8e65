// From a source that has been checked to a target that runs: afresh, or from where an interrupted run had got to.

import { type Operation, operationOf } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { type Cleanup, together } from "../cleanup.ts";
import { type ConnectedSide, connectSide } from "../side.ts";
import { assertCompatible } from "./checks.ts";
import { checkTimeLeft } from "./deadline.ts";
import { describeProcesses, type Freeze, freezeSide, holdFreeze } from "./freeze.ts";
import { carryHistory, recordHop } from "./history.ts";
import { hasStarted, type Journal, newMigrationId } from "./journal.ts";
import { MIGRATION_LABEL } from "./obtain-sandbox.ts";
import type { MigrateOptions } from "./plan.ts";
import { capture, pause, preCopy, type Sender } from "./rounds.ts";
import { prepareTarget, type Target, type TargetSpec, withheldBy } from "./target.ts";

/** A caller's own reasons to refuse a migration, given by throwing before any file moves. */
export interface Guards {
  /** Not asked when an interrupted run is continued. */
  checkSource(source: ConnectedSide, target: Sandbox | undefined): void;
  checkTarget?(source: ConnectedSide, target: ConnectedSide): void;
}

/** What lets a migration be continued after a crash, or rolled back after an error. */
export interface Recovery {
  journal: Journal;
  cleanup: Cleanup;
}

/** The target's workload has settled. The source is still frozen, unless it is to keep running. */
export interface TakenOver {
  created: boolean;
  freeze: Freeze | undefined;
  stopRenewing(): void;
  pauseMs: number;
  opened?: Replies["open"];
  unreadable?: string[];
}

export type MoveOptions = Operation &
  Pick<MigrateOptions, "keepRunning" | "removeSource" | "history"> &
  Pick<Guards, "checkTarget">;

export async function move(
  sender: Sender,
  spec: TargetSpec,
  { journal, cleanup }: Recovery,
  options: MoveOptions,
): Promise<TakenOver> {
  const { side } = sender;
  const operation = operationOf(options);
  const { id, step } = journal.entry;
  // Once it may have run, a target can hold work of its own.
  const isOurs = spec.existing?.info.labels[MIGRATION_LABEL] === id;
  const disposable = step === "copying" && isOurs;
  // What an unconfirmed workload wrote, the source's has written again since.
  const merges = spec.merges && !(step === "starting" && isOurs);
  journal.record({ step: "copying", id: step === "copying" ? id : newMigrationId() });

  const prepare = async (now: Operation): Promise<Target> => {
    const onBackup = (reference: string): void =>
      journal.record({ backups: [...new Set([...journal.entry.backups, reference])] });
    const run = { disposable, resumed: journal.resumed, migrationId: journal.entry.id, transferId: journal.key };
    const merging = {
      merges,
      postponed: journal.entry.postponed,
      onPostponed: (postponed: string) => journal.record({ postponed }),
    };
    const target = await prepareTarget({ ...spec, ...run, ...merging, onBackup }, cleanup, now);
    assertCompatible(side, target.side);
    options.checkTarget?.(side, target.side);
    cleanup.always(`stop sending to ${target.side.label}`, sender.transfer.streamInto(target.side, now));
    return target;
  };
  const captureFirst = (now: Operation): Promise<Replies["capture"]> => capture(sender, "first", now);
  // A target that exists is checked first. A new one is made while the source saves.
  const [target, first] = spec.existing
    ? [await prepare(operation), await captureFirst(operation)]
    : await together(operation, prepare, captureFirst);
  const copied = await preCopy(sender, target, first, operation);
  await checkTimeLeft(spec.side.label, target.side.sandbox, operation);

  journal.record({ step: "starting" });
  const paused = await pause(sender, target, copied, cleanup, operation);
  const { digest, tag, freeze, opened, unreadable, ignored, pauseMs } = paused;
  side.log?.info({ source: side.label, target: spec.side.label, digest, pauseMs }, `${spec.side.label} has started`);
  if (options.keepRunning && freeze) {
    paused.stopRenewing();
    await side.endpoint.call("finish", {}, operation);
  }
  if (paused.isDirect) await sender.onRoute(operation, () => sender.transfer.pushLate(digest, operation));
  await target.confirm(digest, operation);

  const withheld = [...withheldBy(opened, spec.handOver), ...unreadable.map((path) => `file ${path} (unreadable)`)];
  if (freeze?.unfrozen.length) {
    withheld.push(`whatever these still write, as they could not be frozen: ${describeProcesses(freeze.unfrozen)}`);
  }
  if (options.removeSource && side.isolated && ignored.length > 0) {
    operation.onNote?.(`Ignored, so not migrated: ${ignored.join(", ")}`);
  }
  journal.record({
    step: "started",
    checkpoint: { digest, tag, workspaceId: side.hello.workspaceId },
    withheld,
    merged: opened.merged,
  });
  // The target is doing new work, so an interrupt must not roll it back now.
  const toTheEnd = { ...operation, signal: undefined };
  await recordHop(sender, target, digest, toTheEnd);
  await carryHistory(sender, target, digest, options.history === false, toTheEnd);
  return { ...paused, freeze, created: target.created };
}

/** Picks up where the target was already running, unless the source has moved on and so has to be copied again. */
export async function rejoin(
  source: ConnectedSide,
  target: Pick<TargetSpec, "side" | "existing">,
  { journal, cleanup }: Recovery,
  options: MoveOptions,
): Promise<TakenOver | undefined> {
  const operation = operationOf(options);
  const { checkpoint } = journal.entry;
  if (!hasStarted(journal) || !checkpoint || !target.existing) return undefined;
  const created = target.existing.info.labels[MIGRATION_LABEL] === journal.entry.id;
  if (!created && (await workspaceIn(target, journal.key, operation)) !== checkpoint.workspaceId) return undefined;
  const done = { created, freeze: undefined, stopRenewing() {}, pauseMs: 0 };
  if (options.keepRunning) return done;
  const freeze = source.isolated ? await freezeSide(source, operation) : undefined;
  const stopRenewing = freeze ? holdFreeze(source, freeze, cleanup, operation) : done.stopRenewing;
  if ((await source.endpoint.call("compare", { digest: checkpoint.digest }, operation)).equal) {
    return { ...done, freeze, stopRenewing };
  }
  stopRenewing();
  await source.endpoint.call("finish", {}, operation);
  if (source.isolated) await source.endpoint.call("renewLock", {}, operation);
  operation.onNote?.(`${source.label} has changed since the target started, so it is copied again`);
  return undefined;
}

/** The id of the workspace that a target holds now. Another sandbox may have taken its name since. */
async function workspaceIn(
  { side, existing }: Pick<TargetSpec, "side" | "existing">,
  transferId: string,
  operation: Operation,
): Promise<string | undefined> {
  if (existing?.info.state !== "running") return undefined;
  const { endpoint, hello } = await connectSide(side, existing, { ...operation, role: "target", transferId });
  await endpoint.close();
  return hello.settings === undefined ? undefined : hello.workspaceId;
}
