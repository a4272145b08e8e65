import { hostname } from "node:os";
import type { MergeReport } from "../../core/checkpoint/open/merge/merge.ts";
import { BentoError, messageOf, withBentoErrors } from "../../core/errors.ts";
import { envOf, operationOf } from "../../core/operation.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { type AgentSummary, planAgent, summaryOf, workloadOf } from "../agent/plan.ts";
import { type Cleanup, withCleanup } from "../cleanup.ts";
import { filesOfSide, loadDevcontainer } from "../devcontainer/load.ts";
import { withContainerVariables } from "../devcontainer/set-up.ts";
import { findSandbox, requireSandbox, type Side } from "../side.ts";
import { chooseRoute, explicitRepository, isRegistry, joinRoute, type Route } from "../transfer/route.ts";
import { createTransfer } from "../transfer/transfer.ts";
import { assertRestored, checkVariables, isCopy } from "./checks.ts";
import { reasonToKeepSource } from "./deadline.ts";
import { prepareHandOver, trustWorkspace } from "./hand-over.ts";
import { hasStarted, type Journal, keyOf, migrationsDir, openJournal, withSandboxLocks } from "./journal.ts";
import { mirrorCheckpoint } from "./mirror.ts";
import { type Guards, type MoveOptions, move, type Recovery, rejoin, type TakenOver } from "./move.ts";
import { checkDistinct, inherit, locateSides, type MigrateOptions } from "./plan.ts";
import type { Sender } from "./rounds.ts";
import { prepareSource, type Source } from "./source.ts";
import type { TargetSpec } from "./target.ts";

export interface MigrateResult extends MergeReport {
  source: string;
  target: string;
  workspaceId: string;
  /** The checkpoint that the target was verified to equal, but for what is in `kept`. */
  digest: string;
  tag: string;
  route: "relay" | "registry";
  via?: string | undefined;
  /** Whether the target was created. */
  created: boolean;
  /** What the target runs. */
  command?: readonly string[] | undefined;
  agent?: AgentSummary | undefined;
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
        const recovery = { journal, cleanup };
        const found = await findSource({ from, to }, recovery, options);
        // An interrupted run had only its journal left to delete.
        if (!found) return summarize(journal, { route: {}, sourceState: "removed" });
        const { source, existing } = found;
        if (!journal.resumed) guards.checkSource(source.side, existing);
        const { sender, spec } = await prepare(source, { side: to, existing }, journal, options);
        const moving = { ...options, checkTarget: guards.checkTarget };
        const takenOver =
          (await rejoin(source.side, spec, recovery, moving)) ?? (await move(sender, spec, recovery, moving));
        cleanup.commit();
        const sourceState = await finishSource(source, spec, takenOver, journal, options);
        const { created, pauseMs, unreadable = [], opened } = takenOver;
        const { bytesSent } = sender.transfer;
        options.log?.info({ source: from.label, target: to.label, pauseMs, bytesSent, sourceState }, "Migrated");
        return {
          ...summarize(journal, { route: spec.route, sourceState }),
          created,
          command: spec.command,
          agent: summaryOf(spec.handOver.agent),
          pauseMs,
          bytesSent,
          unreadable,
          advice: opened?.advice ?? [],
          resume: opened?.resume,
        };
      };
      return withCleanup(operation, work, () => journal.isOurs && journal.clear());
    });
  });
}

/** Connects to the source and takes its lock. Gives nothing if this migration has removed it already. */
async function findSource(
  { from, to }: { from: Side; to: Side },
  { journal, cleanup }: Recovery,
  options: MigrateOptions,
): Promise<{ source: Source; existing: Sandbox | undefined } | undefined> {
  const operation = operationOf(options);
  options.log?.info({ source: from.label, target: to.label }, `Migrating ${from.label} to ${to.label}`);
  const [found, existing] = await Promise.all([findSandbox(from, operation), findSandbox(to, operation)]);
  if (!found && existing && hasStarted(journal)) return undefined;
  const original = found ?? (await requireSandbox(from, operation));
  checkDistinct(from, original.info.name, to, existing?.info.name);
  if (journal.resumed) operation.onNote?.("Continuing a migration that was interrupted");

  const via = explicitRepository(options);
  const registry = isRegistry(via) ? via : undefined;
  const lock = { owner: keyOf(hostname(), migrationsDir(envOf(options)), journal.key), target: to.label };
  const source = await prepareSource(from, original, cleanup, {
    ...operation,
    transferId: journal.key,
    registry,
    lock,
    shareLogin: options.shareLogin,
  });
  assertRestored(source.side, original);
  if (!options.keepRunning) source.side.endpoint.context.movingTo = to.label;
  return { source, existing };
}

/** Chooses the route, and works out what the target is given. Nothing changes on either side. */
async function prepare(
  { side, original, postponeRenewal }: Source,
  target: Pick<TargetSpec, "side" | "existing">,
  journal: Journal,
  options: MigrateOptions,
): Promise<{ sender: Sender; spec: TargetSpec }> {
  const operation = operationOf(options);
  const { isolated } = target.side.definition.capabilities;
  const workspace = trustWorkspace(side.hello, { isOwn: !side.isolated, trust: options.trust }, envOf(options));
  const route = await chooseRoute({ sides: [side, target.side], workspace, claimed: side.hello }, options);
  const onRoute = await joinRoute(side, route, "push", operation);
  // If an interrupted run of this migration released the source, its workload is still ours to start.
  const hello = { ...side.hello, released: side.hello.released && !hasStarted(journal) };
  const dir = side.isolated ? (options.cwd ?? process.cwd()) : side.hello.dir;
  const container = await loadDevcontainer(filesOfSide(side, operation), target.side, options);
  const own = inherit(side, original, hello, target.side, { ...options, ...container?.options });
  const agent = isolated
    ? await planAgent({ source: side, workspace, inherited: own.command, dir }, options)
    : undefined;
  const inherited = { ...own, ...workloadOf(agent, options) };
  const system = options.system ?? ((side.isolated ? hello.system : workspace.settings.system?.enabled) || undefined);
  const { image, imageId, command } = original.info;
  if (system && isCopy(side, original)) side.endpoint.context.needsSavedSystem = true;
  else if (system && side.isolated)
    side.endpoint.context.system = { image, command: inherited.command ?? hello.command ?? command };
  const systemSource = side.isolated ? { scheme: side.address.scheme, imageId } : undefined;
  const handOver = await prepareHandOver({
    ...options,
    ...inherited,
    system,
    workspace,
    route,
    isolated,
    recipients: side.hello.recipients,
    dir,
  });
  if (inherited.command && !hasStarted(journal)) {
    const planned = target.existing ? undefined : target.side.provider.variablesFor?.(inherited.providerOptions ?? {});
    await checkVariables(
      {
        source: side,
        original,
        existing: target.existing,
        planned,
        given: withContainerVariables(handOver.variables, container),
      },
      options,
    );
  }
  // This machine's agent settings go to a sandbox, never the reverse.
  const allowExternal = options.allowExternal || (!side.isolated && isolated);
  return {
    sender: {
      side,
      onRoute,
      postponeRenewal,
      mirror: route.mirror,
      transfer: createTransfer(side, handOver.recipient, route.repository),
    },
    spec: {
      ...options,
      ...inherited,
      ...target,
      system,
      systemSource,
      allowExternal,
      route,
      container,
      handOver,
      merges: !options.exact,
      keepTimes: options.exact,
    },
  };
}

/** Releases or removes the source. Nothing is rolled back from here on, because the target is doing new work. */
async function finishSource(
  source: Source,
  { side: target, route, handOver, system }: TargetSpec,
  { freeze, stopRenewing }: TakenOver,
  journal: Journal,
  options: MoveOptions,
): Promise<MigrateResult["sourceState"]> {
  const { side } = source;
  const digest = journal.entry.checkpoint?.digest ?? "";
  // An interrupt now would leave both sides running.
  const operation = { ...operationOf(options), signal: undefined };
  const withhold = (item: string): void => journal.record({ withheld: [...journal.entry.withheld, item] });
  let sourceState: MigrateResult["sourceState"] = "kept";
  try {
    if (route.mirror) {
      await mirrorCheckpoint(side, digest, route.mirror, handOver, operation).catch((error) => {
        withhold(`the copy in ${route.mirror} (${messageOf(error)})`);
      });
    }
    const mustCompare = !options.keepRunning && (options.removeSource || !side.isolated);
    if (mustCompare) {
      const { equal, uncarried } = await side.endpoint.call("compare", { digest }, operation);
      if (!equal) withhold(`changes made in ${side.label} after its last checkpoint`);
      if (uncarried) withhold(uncarried);
    }
    if (system && isCopy(side, source.original)) {
      withhold(`any system changes after the last save of ${side.label}, which is stopped`);
    }
    stopRenewing();
    if (freeze && !options.keepRunning) {
      await source.release(freeze, operation);
      sourceState = "released";
    }
    journal.record({ step: "released" });
    const reason = options.removeSource && (await reasonToKeepSource(target, operation));
    if (reason) withhold(`a lasting place for the work (${reason})`);
    if (options.removeSource && journal.entry.withheld.length === 0) {
      await source.remove(digest, operation);
      sourceState = "removed";
    }
  } catch (cause) {
    const code = cause instanceof BentoError ? cause.code : "PROVIDER";
    const message = `${target.label} has taken over, but the migration is not complete: ${messageOf(cause)}`;
    throw new BentoError(code, message, { hint: "Run the same command again to finish it.", cause });
  }
  return sourceState;
}

/** Closes the journal, and gives what it knows of the result. */
function summarize(
  journal: Journal,
  { route, sourceState }: { route: Route; sourceState: MigrateResult["sourceState"] },
): MigrateResult {
  const { source, target, checkpoint, backups, withheld, merged } = journal.entry;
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
    ...(merged ?? { kept: [], conflicts: [], keptRefs: [] }),
    withheld,
    unreadable: [],
    advice: [],
  };
}
