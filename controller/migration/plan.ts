// Step 1 of a migration: what can be known and refused before anything changes.

import type { MergeReport } from "../../core/checkpoint/open/merge/merge.ts";
import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { inside } from "../../core/fs/paths.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { shellWord } from "../../core/shell-words.ts";
import { realDir } from "../../core/workspace/workspace.ts";
import { LOCAL_SCHEME } from "../../providers/address.ts";
import { DEFAULT_IMAGE, MANAGED_LABEL, type Sandbox } from "../../providers/provider.ts";
import { type AgentSummary, planAgent, summaryOf } from "../agent/plan.ts";
import { filesOfSide, loadDevcontainer } from "../devcontainer/load.ts";
import { withContainerVariables } from "../devcontainer/set-up.ts";
import { findEngine } from "../engine/install.ts";
import { type ConnectedSide, connectSide, findSandbox, locate, requireSandbox, type Side } from "../side.ts";
import { chooseRoute, explicitRepository, joinRoute, type RouteOptions } from "../transfer/route.ts";
import { assertRestored, checkVariables } from "./checks.ts";
import { trustWorkspace, variablesFor } from "./hand-over.ts";
import { inheritPorts } from "./ports.ts";
import { previewTarget } from "./preview.ts";
import { checkTargetOptions, type TargetOptions } from "./target-options.ts";

export interface MigrateOptions extends RouteOptions, TargetOptions {
  /** An address: a directory, `docker://NAME`, `k8s://NAMESPACE/NAME`, `fly://APP/NAME` or `e2b://NAME`. */
  source: string;
  /** An address. It is created if it does not exist. */
  target: string;
  /** Thaws the source's workload instead of ending it, which makes the migration a fork. */
  keepRunning?: boolean | undefined;
  /** Deletes the source, if all of it has arrived. */
  removeSource?: boolean | undefined;
  /** Makes the target an exact copy, times included. By default the changes that only it has made stay. */
  exact?: boolean | undefined;
  /** Whether earlier checkpoints go along. Default: true. */
  history?: boolean | undefined;
}

export interface MigrationPlan extends MergeReport {
  source: string;
  target: string;
  route: "relay" | "registry";
  via?: string | undefined;
  /** Whether the target has to be created. */
  created: boolean;
  image?: string | undefined;
  command?: readonly string[] | undefined;
  agent?: AgentSummary | undefined;
  /** False for a source that is stopped or has no engine: its own settings and command are then unknown. */
  sourceInspected: boolean;
  /** What becomes of the target's files. With `unknown`, a side could not be read, and the lists are empty. */
  targetFiles: "none" | "merged" | "replaced" | "unknown";
}

export async function locateSides(options: MigrateOptions): Promise<{ from: Side; to: Side }> {
  if (options.keepRunning && options.removeSource) {
    throw new BentoError("USAGE", "--keep-running and --remove-source exclude each other");
  }
  explicitRepository(options);
  const [from, to] = await Promise.all([locate(options.source, options), locate(options.target, options)]);
  checkTargetOptions(to, options);
  if (from.address.scheme !== LOCAL_SCHEME) checkDistinct(from, from.address.name, to, to.address.name);
  if (from.address.scheme === LOCAL_SCHEME && to.address.scheme === LOCAL_SCHEME) {
    const [source, target] = [realDir(from.label), realDir(to.label)];
    if (inside(source, target) !== undefined || inside(target, source) !== undefined) {
      throw new BentoError("USAGE", `${source} and ${target} are the same directory, or one is inside the other`);
    }
  }
  return { from, to };
}

/** Also asked with the names that the provider found, since a sandbox can go by its id. */
export function checkDistinct(from: Side, sourceName: string, to: Side, targetName: string | undefined): void {
  const sameProvider = from.address.scheme === to.address.scheme && from.address.scope === to.address.scope;
  if (sameProvider && sourceName === targetName) {
    throw new BentoError("USAGE", `${from.label} and ${to.label} are the same sandbox`);
  }
}

/** The image, options, workload and ports that the target gets: those given, else the source's. */
export function inherit(
  from: Side,
  source: Sandbox,
  hello: ConnectedSide["hello"] | undefined,
  to: Side,
  options: TargetOptions & Operation,
): Pick<TargetOptions, "image" | "providerOptions" | "command" | "tty" | "ports"> {
  const [{ capabilities: ours }, { capabilities: theirs }] = [from.definition, to.definition];
  if (!theirs.isolated) return {};
  const sameProvider = from.address.scheme === to.address.scheme;
  const image = options.image ?? (sameProvider || (ours.ociImages && theirs.ociImages) ? source.info.image : undefined);
  // A workload must not become root by moving. In another image, its user would mean nothing.
  const user = sameProvider && image === source.info.image && "user" in to.definition.options && hello?.user;
  const command = options.command?.length ? options.command : unfinishedCommand(from, source, hello, options);
  return {
    image,
    providerOptions: { ...(sameProvider && source.info.options), ...(user && { user }), ...options.providerOptions },
    command: command?.length ? command : undefined,
    tty: options.tty ?? hello?.tty,
    ports: inheritPorts(options.ports, source, sameProvider),
  };
}

/** A workload runs once, so one that has finished or moved away is not inherited. */
function unfinishedCommand(
  { label, definition }: Side,
  source: Sandbox,
  hello: ConnectedSide["hello"] | undefined,
  options: TargetOptions & Operation,
): readonly string[] | undefined {
  const command = definition.capabilities.isolated ? (hello?.command ?? source.info.command) : undefined;
  const startsAgent = (options.agent ?? options.prompt) !== undefined;
  if (!command?.length) {
    if (definition.capabilities.isolated && !(MANAGED_LABEL in source.info.labels) && !startsAgent)
      options.onNote?.(
        `No sidecar runs the workload of ${label}, so the target runs none. To run one, add: -- COMMAND`,
      );
    return undefined;
  }
  if (!hello || (!hello.released && hello.exitCode === undefined)) return command;
  if (startsAgent) return undefined;
  const state = hello.released ? "has moved away" : `has finished with status ${hello.exitCode}`;
  const again = `-- ${command.map(shellWord).join(" ")}`;
  options.onNote?.(`The workload of ${label} ${state}, so it is not started again. To run it, add: ${again}`);
  return undefined;
}

/** Checks both sides and the route as `migrate` would, and starts, installs and saves nothing. */
export function planMigration(options: MigrateOptions): Promise<MigrationPlan> {
  return withBentoErrors(async () => {
    const { from, to } = await locateSides(options);
    const [source, target] = await Promise.all([requireSandbox(from, options), findSandbox(to, options)]);
    checkDistinct(from, source.info.name, to, target?.info.name);
    const engineCommand =
      source.info.state === "running" && (await findEngine(source, { ...options, label: from.label }));
    const side = engineCommand
      ? await connectSide(from, source, { ...options, role: "source", transferId: "plan", engineCommand })
      : undefined;
    try {
      if (side) assertRestored(side, source);
      const claimed = side?.hello ?? { workspaceId: "unknown", settings: undefined };
      const workspace = trustWorkspace(
        claimed,
        { isOwn: side?.isolated === false, trust: options.trust },
        envOf(options),
      );
      const route = await chooseRoute({ sides: [from, to], workspace, claimed }, options);
      if (side) await joinRoute(side, route, "push", options);
      const { defaultImage, capabilities } = to.definition;
      const fallback = defaultImage ?? (capabilities.ociImages ? DEFAULT_IMAGE : undefined);
      const container = side && (await loadDevcontainer(filesOfSide(side, options), to, options));
      const {
        image,
        command: inherited,
        providerOptions = {},
      } = inherit(from, source, side?.hello, to, { ...options, ...container?.options });
      const dir = side?.isolated === false ? side.hello.dir : (options.cwd ?? process.cwd());
      const agent =
        side && capabilities.isolated
          ? await planAgent({ source: side, workspace, inherited, dir }, options)
          : undefined;
      const command = agent ? agent.command : inherited;
      if (side && command && (side.isolated || agent)) {
        const given = withContainerVariables(await variablesFor(workspace, agent, { ...options, dir }), container);
        const planned = target ? undefined : to.provider.variablesFor?.(providerOptions);
        await checkVariables({ source: side, original: source, existing: target, planned, given }, options);
      }
      const preview = target && !options.exact ? await previewTarget(side, to, target, options) : "unrelated";
      const fate = typeof preview === "object" ? "merged" : preview === "unknown" ? preview : "replaced";
      return {
        source: from.label,
        target: to.label,
        route: route.repository === undefined ? "relay" : "registry",
        via: route.repository ?? route.mirror,
        created: !target,
        image: target ? target.info.image : (image ?? fallback),
        command,
        agent: summaryOf(agent),
        sourceInspected: side !== undefined,
        targetFiles: target ? fate : "none",
        ...(typeof preview === "object" ? preview : { kept: [], conflicts: [], keptRefs: [] }),
      };
    } finally {
      await side?.endpoint.close();
    }
  });
}
