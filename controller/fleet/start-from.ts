import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { envOf, type Operation, operationOf } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import { type AgentSummary, planAgent, summaryOf, workloadOf } from "../agent/plan.ts";
import { withCleanup } from "../cleanup.ts";
import { filesOfCheckpoint, loadDevcontainer } from "../devcontainer/load.ts";
import { prepareHandOver, trustWorkspace } from "../migration/hand-over.ts";
import { keyOf, newMigrationId, withSandboxLocks } from "../migration/journal.ts";
import { mirrorCheckpoint } from "../migration/mirror.ts";
import { prepareTarget, withheldBy } from "../migration/target.ts";
import { checkTargetOptions, type TargetOptions } from "../migration/target-options.ts";
import { type ConnectedSide, connectSide, findSandbox, locate, requireSandbox, type Side } from "../side.ts";
import { chooseRoute, explicitRepository, isRegistry, type Route, type RouteOptions } from "../transfer/route.ts";
import { createTransfer, SharedWork } from "../transfer/transfer.ts";
import { type Failure, failureOf, mapFleet, operationFor } from "./fleet.ts";

export interface StartFromOptions extends RouteOptions, TargetOptions {
  /** A tag or digest of the workspace in `dir`, or a remote reference. */
  ref: string;
  dir: string;
  /** Addresses. Those that do not exist are created. */
  targets: readonly string[];
  concurrency?: number | undefined;
}

export interface StartedSandbox {
  target: string;
  status: "started" | "failed";
  created?: boolean;
  /** What it held before, as references for `bento open` there. */
  backups?: string[];
  withheld?: string[];
  advice?: string[];
  resume?: string | undefined;
  agent?: AgentSummary | undefined;
  error?: Failure;
}

export interface StartFromResult {
  workspaceId: string;
  digest: string;
  tag?: string | undefined;
  sandboxes: StartedSandbox[];
}

/** Starts sandboxes from a checkpoint. One that fails is left as it was, and does not stop the others. */
export function startFrom(options: StartFromOptions): Promise<StartFromResult> {
  return withBentoErrors(async () => {
    explicitRepository(options);
    const sides = await Promise.all(options.targets.map((target) => locate(target, options)));
    for (const side of sides) {
      checkTargetOptions(side, options);
      if (sides.find(({ label }) => label === side.label) !== side) {
        throw new BentoError("USAGE", `${side.label} is named twice`);
      }
    }
    return withOwnEngine(options, keyOf(sides.map(({ label }) => label).join(" ")), async (engine) => {
      const checkpoint = await engine.endpoint.call("resolve", { ref: options.ref }, options);
      const source = { source: engine, shared: new SharedWork() };
      const sandboxes = await mapFleet(sides, options.concurrency, async (side): Promise<StartedSandbox> => {
        const operation = sides.length > 1 ? operationFor(side.label, options) : operationOf(options);
        try {
          return await withSandboxLocks([side], operation, () =>
            startOne(source, checkpoint, side, options, operation),
          );
        } catch (error) {
          return { target: side.label, status: "failed", error: failureOf(error) };
        }
      });
      return { workspaceId: checkpoint.workspaceId, digest: checkpoint.digest, tag: checkpoint.tag, sandboxes };
    });
  });
}

/** This machine's store is the source. */
async function withOwnEngine<T>(
  options: StartFromOptions,
  transferId: string,
  work: (side: ConnectedSide) => Promise<T>,
): Promise<T> {
  const side = await locate(options.dir, options);
  const source = await connectSide(side, await requireSandbox(side, options), {
    ...operationOf(options),
    role: "source",
    transferId,
  });
  try {
    return await work(source);
  } finally {
    await source.endpoint.close();
  }
}

async function startOne(
  { source, shared }: { source: ConnectedSide; shared: SharedWork },
  checkpoint: Replies["resolve"],
  side: Side,
  options: StartFromOptions,
  operation: Operation,
): Promise<StartedSandbox> {
  const { digest } = checkpoint;
  const workspace = trustWorkspace(checkpoint, { isOwn: false, trust: options.trust }, envOf(options));
  const origin = isRegistry(checkpoint.repository) && !options.relay ? checkpoint.repository : undefined;
  // A sidecar must not push into a template's repository, so only a remote that was approved becomes its own.
  const facts = { sides: [side], workspace, claimed: { settings: checkpoint.settings }, origin };
  const route: Route = await chooseRoute(facts, { ...options, ...operation });
  const { isolated } = side.definition.capabilities;
  const { command, tty, system, shareLogin, allowExternal } = options;
  const agent = isolated
    ? await planAgent({ source, workspace, dir: source.hello.dir }, { ...options, ...operation })
    : undefined;
  const ref = checkpoint.repository ? `${checkpoint.repository}@${digest}` : `${checkpoint.workspaceId}:${digest}`;
  const files = filesOfCheckpoint(checkpoint.workspaceId, { ...operation, dir: options.dir, ref });
  const container = await loadDevcontainer(files, side, { ...options, ...operation });
  const handOver = await prepareHandOver({
    ...operation,
    workspace,
    route,
    isolated,
    command,
    tty,
    system,
    ...workloadOf(agent, options),
    shareLogin,
    allowExternal,
    allowMissingSecrets: options.allowMissingSecrets,
    dir: source.hello.dir,
  });
  const existing = await findSandbox(side, operation);
  const backups: string[] = [];

  return withCleanup(operation, async (cleanup): Promise<StartedSandbox> => {
    const transferId = keyOf(side.label);
    const onBackup = (reference: string): void => void backups.push(reference);
    const fresh = { disposable: false, resumed: false, migrationId: newMigrationId() };
    const plan = {
      ...options,
      ...container?.options,
      ...fresh,
      // The checkpoint's image is trusted with the system changes that need it.
      image: container?.options.image ?? options.image ?? (system && options.trust ? checkpoint.image : undefined),
      container,
      side,
      existing,
      transferId,
      route,
      handOver,
      onBackup,
    };
    const target = await prepareTarget(plan, cleanup, operation);
    const transfer = createTransfer(source, handOver.recipient, route.repository, shared);
    cleanup.always(`stop sending to ${side.label}`, transfer.streamInto(target.side, operation));
    const request = { digest, origin: checkpoint.repository, destination: transfer.destination() };
    const incoming = await transfer.deliver(await shared.send(source, request, operation), target.side, operation);
    const { mirror } = route;
    if (mirror) await shared.once({ mirror }, () => mirrorCheckpoint(source, digest, mirror, handOver, operation));
    const opened = await target.takeOver(digest, incoming, operation);
    await target.confirm(digest, operation);
    const { advice, resume } = opened;
    const withheld = withheldBy(opened, handOver);
    return {
      target: side.label,
      status: "started",
      created: target.created,
      backups,
      withheld,
      advice,
      resume,
      agent: summaryOf(agent),
    };
  });
}
