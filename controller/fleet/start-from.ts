import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { envOf, type Operation, operationOf } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/protocol.ts";
import { withCleanup } from "../cleanup.ts";
import { prepareHandOver, trustWorkspace } from "../migration/hand-over.ts";
import { keyOf, newMigrationId, withSandboxLocks } from "../migration/journal.ts";
import {
  checkTargetOptions,
  confirmTakeOver,
  prepareTarget,
  type TargetOptions,
  withheldBy,
} from "../migration/target.ts";
import { findSandbox, locate, openSite, type Place, requireSandbox, type Site } from "../side.ts";
import { chooseRoute, explicitRepository, isRegistry, type Route, type RouteOptions } from "../transfer/route.ts";
import { createCourier } from "../transfer/transfer.ts";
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
    const places = await Promise.all(options.targets.map((target) => locate(target, options)));
    for (const place of places) {
      checkTargetOptions(place, options);
      if (places.find(({ label }) => label === place.label) !== place) {
        throw new BentoError("USAGE", `${place.label} is named twice`);
      }
    }
    const checkpoint = await withOwnEngine(options, "resolve", ({ endpoint }) =>
      endpoint.call("resolve", { ref: options.ref }, options),
    );
    const sandboxes = await mapFleet(places, options.concurrency, async (place): Promise<StartedSandbox> => {
      const operation = places.length > 1 ? operationFor(place.label, options) : operationOf(options);
      const start = (source: Site): Promise<StartedSandbox> => startOne(source, checkpoint, place, options, operation);
      try {
        return await withSandboxLocks([place], operation, () => withOwnEngine(options, keyOf(place.label), start));
      } catch (error) {
        return { target: place.label, status: "failed", error: failureOf(error) };
      }
    });
    return { workspaceId: checkpoint.workspaceId, digest: checkpoint.digest, tag: checkpoint.tag, sandboxes };
  });
}

/** This machine's store is the source. */
async function withOwnEngine<T>(
  options: StartFromOptions,
  transfer: string,
  work: (site: Site) => Promise<T>,
): Promise<T> {
  const place = await locate(options.dir, options);
  const site = await openSite(place, await requireSandbox(place, options), {
    ...operationOf(options),
    role: "source",
    transfer,
  });
  try {
    return await work(site);
  } finally {
    await site.endpoint.close();
  }
}

async function startOne(
  source: Site,
  checkpoint: Replies["resolve"],
  place: Place,
  options: StartFromOptions,
  operation: Operation,
): Promise<StartedSandbox> {
  const { digest } = checkpoint;
  const workspace = trustWorkspace(checkpoint, { isOwn: false, trust: options.trust }, envOf(options));
  const origin = isRegistry(checkpoint.repository) && !options.relay ? checkpoint.repository : undefined;
  // A sidecar must not push into a template's repository, so only a remote that was approved becomes its own.
  const facts = { ends: [place], workspace, claimed: { settings: checkpoint.settings }, origin };
  const route: Route = await chooseRoute(facts, { ...options, ...operation });
  const { isolated } = place.definition.capabilities;
  const { command, shareLogin, allowExternal } = options;
  const handOver = await prepareHandOver({
    ...operation,
    workspace,
    route,
    isolated,
    command,
    shareLogin,
    allowExternal,
    dir: source.hello.dir,
  });
  const existing = await findSandbox(place, operation);
  const backups: string[] = [];

  return withCleanup(operation, async (cleanup): Promise<StartedSandbox> => {
    const { transfer } = source.endpoint.context;
    const onBackup = (reference: string): void => void backups.push(reference);
    const fresh = { disposable: false, resumed: false, migrationId: newMigrationId() };
    const plan = { ...options, ...fresh, place, existing, transfer, route, handOver, onBackup };
    const target = await prepareTarget(plan, cleanup, operation);
    const courier = createCourier(source, handOver.recipient, route.repository);
    const request = { digest, origin: checkpoint.repository, departure: courier.departure() };
    const arrival = await courier.carry(await source.endpoint.call("send", request, operation), target.site, operation);
    const opened = await target.takeOver(digest, arrival, operation);
    await confirmTakeOver(target.site.sandbox, digest, handOver, operation);
    const { advice, resume } = opened;
    const withheld = [...withheldBy(opened), ...handOver.withheld];
    return { target: place.label, status: "started", created: target.created, backups, withheld, advice, resume };
  });
}
