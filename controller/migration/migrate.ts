import { BentoError, messageOf, withBentoErrors } from "../../core/errors.ts";
import { envOf, operationOf } from "../../core/operation.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { type Cleanup, withCleanup } from "../cleanup.ts";
import { connectSide, findSandbox, requireSandbox, type Side } from "../side.ts";
import { chooseRoute, explicitRepository, isRegistry, joinRoute, type Route } from "../transfer/route.ts";
import { createTransfer } from "../transfer/transfer.ts";
import { reasonToKeepSource } from "./deadline.ts";
import { freezeSide, holdFreeze } from "./freeze.ts";
import { prepareHandOver, trustWorkspace } from "./hand-over.ts";
import { type Journal, openJournal, withSandboxLocks } from "./journal.ts";
import { mirrorCheckpoint } from "./mirror.ts";
import { type Guards, move, type Run, type TakenOver } from "./move.ts";
import { checkDistinct, inherit, locateSides, type MigrateOptions } from "./plan.ts";
import { prepareSource } from "./source.ts";
import { MIGRATION_LABEL } from "./target.ts";

export interface MigrateResult {
  source: string;
  target: string;
  workspaceId: string;
  /** The checkpoint that the target was verified to equal. */
  digest: string;
  tag: string;
  route: "relay" | "registry";
  via?: string | undefined;
  /** Whether the target was created. */
  created: boolean;
  /** What the target runs. */
  command?: readonly string[] | undefined;
  /** From asking the source to freeze until the target's workload runs. */
  pauseMs: number;
  /** What left the source, in all rounds. */
  bytesSent: number;
  /** `released`: its workload has ended and its files are kept. `kept`: it was left as it is. */
  sourceState: "released" | "kept" | "removed";
  /** What the target held before, as references for `bento open` there. */
  backups: string[];
  /** What did not arrive or is not in force, one line each. Any of these stops `removeSource`. */
  withheld: string[];
  /** Paths that the source could not read. They are in `withheld` too. */
  unreadable: string[];
  /** What needs rebuilding in the target, and how. */
  advice: string[];
  /** The command that resumes the last agent session. */
  resume?: string | undefined;
}

/**
 * Moves a workspace and its workload. A failure before the target runs leaves both sides as they were, and running
 * the same migration again continues one that was interrupted.
 */
export function migrate(options: MigrateOptions): Promise<MigrateResult> {
  return migrateGuarded(options, {
    checkSource({ hello, label }) {
      if (hello.released) options.onNote?.(`${label} was migrated away before, so newer work may be elsewhere`);
    },
  });
}

export function migrateGuarded(given: MigrateOptions, guards: Guards): Promise<MigrateResult> {
  // Each round would repeat the notes of the one before.
  const noted = new Set<string>();
  const onNote = (note: string): void => {
    if (!noted.has(note)) given.onNote?.(note);
    noted.add(note);
  };
  const options = { ...given, onNote };
  return withBentoErrors(async () => {
    const { from, to } = await locateSides(options);
    const operation = operationOf(options);
    return withSandboxLocks([from, to], operation, () => {
      const journal = openJournal(from.label, to.label, envOf(options));
      const work = async (cleanup: Cleanup): Promise<MigrateResult> => {
        const run = await begin({ from, to, journal, cleanup, options, guards });
        if (!run) return summarize(journal, { route: {}, sourceState: "removed" });
        const takenOver = (await rejoin(run)) ?? (await move(run));
        return complete(run, takenOver);
      };
      return withCleanup(operation, work, () => journal.isOurs && journal.clear());
    });
  });
}

/** Checks the source and the route. Gives nothing when an interrupted run had only its journal left to delete. */
async function begin(
  start: Pick<Run, "to" | "journal" | "cleanup" | "options" | "guards"> & { from: Side },
): Promise<Run | undefined> {
  const { from, to, journal, cleanup, options, guards } = start;
  const operation = operationOf(options);
  const [found, existing] = await Promise.all([findSandbox(from, operation), findSandbox(to, operation)]);
  if (!found && existing && hasStarted(journal)) return undefined;
  const original = found ?? (await requireSandbox(from, operation));
  checkDistinct(from, original.info.name, to, existing?.info.name);
  if (journal.resumed) operation.onNote?.("Continuing a migration that was interrupted");

  const via = explicitRepository(options);
  const registry = isRegistry(via) ? via : undefined;
  const source = await prepareSource(from, original, cleanup, {
    ...operation,
    transferId: journal.key,
    registry,
    shareLogin: options.shareLogin,
  });
  const { side } = source;
  if (!journal.resumed) guards.checkSource(side, existing);
  const workspace = trustWorkspace(side.hello, { isOwn: !side.isolated, trust: options.trust }, envOf(options));
  const route = await chooseRoute({ sides: [from, to], workspace, claimed: side.hello }, options);
  const onRoute = await joinRoute(side, route, "push", operation);
  const handOver = await prepareHandOver({
    ...operation,
    workspace,
    route,
    isolated: to.definition.capabilities.isolated,
    command: inherit(from, original, side.hello, to, options).command,
    shareLogin: options.shareLogin,
    allowExternal: options.allowExternal,
    dir: side.isolated ? (options.cwd ?? process.cwd()) : side.hello.dir,
  });
  const transfer = createTransfer(side, handOver.recipient, route.repository);
  return { ...start, operation, source, existing, route, onRoute, handOver, transfer };
}

function hasStarted({ entry }: Journal): boolean {
  return entry.step === "started" || entry.step === "released";
}

/** Picks up where the target was already running, unless the source has moved on and so has to be copied again. */
async function rejoin(run: Run): Promise<TakenOver | undefined> {
  const { journal, existing, options, cleanup, operation } = run;
  const { side } = run.source;
  const { checkpoint } = journal.entry;
  if (!hasStarted(journal) || !checkpoint || !existing) return undefined;
  const created = existing.info.labels[MIGRATION_LABEL] === journal.entry.id;
  if (!created && !(await holdsWorkspace(run, existing, checkpoint.workspaceId))) return undefined;
  const done = { created, freeze: undefined, stopRenewing() {}, pauseMs: 0 };
  if (options.keepRunning) return done;
  const freeze = side.isolated ? await freezeSide(side, operation) : undefined;
  const stopRenewing = freeze ? holdFreeze(side, freeze, cleanup, operation) : done.stopRenewing;
  if ((await side.endpoint.call("compare", { digest: checkpoint.digest }, operation)).equal) {
    return { ...done, freeze, stopRenewing };
  }
  stopRenewing();
  await side.endpoint.call("finish", {}, operation);
  operation.onNote?.(`${side.label} has changed since the target started, so it is copied again`);
  return undefined;
}

/** Something else may have taken the target's name since, and then the source is all there is. */
async function holdsWorkspace({ to, journal, operation }: Run, target: Sandbox, workspaceId: string): Promise<boolean> {
  if (target.info.state !== "running") return false;
  const { endpoint, hello } = await connectSide(to, target, { ...operation, role: "target", transferId: journal.key });
  await endpoint.close();
  return hello.settings !== undefined && hello.workspaceId === workspaceId;
}

/** Lets go of the source. Nothing is rolled back from here on, because the target is doing new work. */
async function complete(run: Run, takenOver: TakenOver): Promise<MigrateResult> {
  const { options, cleanup, journal, source, route, handOver, transfer } = run;
  const { side } = source;
  const { freeze, opened } = takenOver;
  const digest = journal.entry.checkpoint?.digest ?? "";
  // An interrupt now would leave both sides running.
  const operation = { ...run.operation, signal: undefined };
  const withhold = (item: string): void => journal.record({ withheld: [...journal.entry.withheld, item] });
  cleanup.commit();
  let sourceState: MigrateResult["sourceState"] = "kept";
  try {
    if (route.mirror) {
      await mirrorCheckpoint(side, digest, route.mirror, handOver, operation).catch((error) => {
        withhold(`the copy in ${route.mirror} (${messageOf(error)})`);
      });
    }
    const mustCompare = !options.keepRunning && (options.removeSource || !side.isolated);
    if (mustCompare && !(await side.endpoint.call("compare", { digest }, operation)).equal) {
      withhold(`changes made in ${side.label} after its last checkpoint`);
    }
    takenOver.stopRenewing();
    if (freeze && !options.keepRunning) {
      await source.release(freeze, operation);
      sourceState = "released";
    }
    journal.record({ step: "released" });
    const reason = options.removeSource && (await reasonToKeepSource(run.to, operation));
    if (reason) withhold(`a lasting place for the work (${reason})`);
    if (options.removeSource && journal.entry.withheld.length === 0) {
      await source.remove(digest, operation);
      sourceState = "removed";
    }
  } catch (cause) {
    const code = cause instanceof BentoError ? cause.code : "PROVIDER";
    const message = `${run.to.label} has taken over, but the migration is not complete: ${messageOf(cause)}`;
    throw new BentoError(code, message, { hint: "Run the same command again to finish it.", cause });
  }
  return {
    ...summarize(journal, { route, sourceState }),
    created: takenOver.created,
    command: handOver.launch.command,
    pauseMs: takenOver.pauseMs,
    bytesSent: transfer.bytesSent,
    unreadable: takenOver.unreadable ?? [],
    advice: opened?.advice ?? [],
    resume: opened?.resume,
  };
}

/** Closes the journal, and gives what it knows of the result. */
function summarize(
  journal: Journal,
  { route, sourceState }: { route: Route; sourceState: MigrateResult["sourceState"] },
): MigrateResult {
  const { source, target, checkpoint, backups, withheld } = journal.entry;
  if (!checkpoint) throw new BentoError("CORRUPT", `The journal of the migration to ${target} names no checkpoint`);
  journal.clear();
  return {
    source,
    target,
    ...checkpoint,
    route: route.repository === undefined ? "relay" : "registry",
    via: route.repository ?? route.mirror,
    created: false,
    pauseMs: 0,
    bytesSent: 0,
    sourceState,
    backups,
    withheld,
    unreadable: [],
    advice: [],
  };
}
