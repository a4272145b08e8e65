import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import { nearest } from "../../core/nearest.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import type { Incoming, OpenRequest, Replies } from "../../endpoint/protocol.ts";
import { MANAGED_LABEL, type Port, type Sandbox, type SandboxSpec } from "../../providers/provider.ts";
import { installAgent } from "../agent/install.ts";
import type { AgentOptions } from "../agent/plan.ts";
import type { Cleanup } from "../cleanup.ts";
import { DEVCONTAINER_LABEL, type Devcontainer } from "../devcontainer/load.ts";
import { prepareSetUp } from "../devcontainer/set-up.ts";
import { loadEngine } from "../engine/load.ts";
import { type ConnectedSide, connectSide, findSandbox, type Side } from "../side.ts";
import { joinRoute, type Route } from "../transfer/route.ts";
import { checkTimeLeft } from "./deadline.ts";
import { freezeSide, holdFreeze } from "./freeze.ts";
import type { HandOver } from "./hand-over.ts";
import { notePorts, portsSpec } from "./ports.ts";
import { settle, settleMs } from "./settle.ts";

/** Says which migration created a sandbox, so that a repeated command knows what it may remove. */
export const MIGRATION_LABEL = "dev.bento.migration";

/** A provider can hold a name for a while before it shows the sandbox that has it. */
const LATE_SANDBOX_MS = 10_000;
const LATE_SANDBOX_POLL_MS = 200;

/** What `migrate`, `drain` and `startFrom` let the user say about a target. */
export interface TargetOptions extends AgentOptions {
  /** For a sandbox that has to be created. */
  image?: string | undefined;
  /** For a sandbox that has to be created: the provider's own options. */
  providerOptions?: Readonly<Record<string, string>> | undefined;
  /** The workload. */
  command?: readonly string[] | undefined;
  /** Runs the workload on a terminal. Default: if the source's had one. */
  tty?: boolean | undefined;
  /** For a sandbox that has to be created: the ports to publish. Default: the source's. */
  ports?: readonly Port[] | undefined;
  /** Carries what the sandbox has changed since its image. Default: as the source does, or as bento.yaml says. */
  system?: boolean | undefined;
  /** Follows the workspace's devcontainer.json, or that of the folder with this name in `.devcontainer`. Default: as the source did. */
  devcontainer?: boolean | string | undefined;
  /** Approves the checkpoint's hooks and other sensitive settings. */
  trust?: boolean | undefined;
  /** Writes files outside the workspace that are not its agent sessions. */
  allowExternal?: boolean | undefined;
  /** Lets a sandbox start although project files are masked, or credential files are missing. */
  allowMissingSecrets?: boolean | undefined;
  /** Lets sandboxes have this machine's registry login. Without it they get a limited token that expires, or none. */
  shareLogin?: boolean | undefined;
  /** For how many seconds the workload must live, unless it exits with 0. Default: `BENTO_SETTLE`, else 2. */
  settle?: number | undefined;
}

export function checkTargetOptions(
  { definition, label }: Pick<Side, "definition" | "label">,
  options: TargetOptions & Operation,
): void {
  settleMs(options);
  if (!definition.capabilities.isolated && (options.command?.length || options.image !== undefined)) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no ${options.image ? "--image" : "command"}`);
  }
  if (!definition.capabilities.isolated && (options.tty || options.ports?.length)) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no ${options.tty ? "--tty" : "--publish"}`);
  }
  if (!definition.capabilities.isolated && (options.agent ?? options.prompt) !== undefined) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no --${options.agent ? "agent" : "prompt"}`, {
      hint: "The agent's conversation arrives without it, and the command that resumes it is printed.",
    });
  }
  if (options.prompt?.trim() === "") throw new BentoError("USAGE", "--prompt is empty");
  const accepted = Object.keys(definition.options);
  const unknown = Object.keys(options.providerOptions ?? {}).find((key) => !accepted.includes(key));
  if (unknown === undefined) return;
  const [likely] = nearest(unknown, accepted);
  const list = accepted.map((key) => `\n  ${key}: ${definition.options[key]}`).join("");
  throw new BentoError("USAGE", `${label} has no option "${unknown}"`, {
    hint: likely ? `Did you mean "${likely}"?` : list ? `Its options:${list}` : "It takes none.",
  });
}

/** Where a workspace goes, how it gets there, and what it is given. */
export interface TargetSpec extends TargetOptions {
  side: Side;
  /** Absent: it has to be created. */
  existing: Sandbox | undefined;
  route: Route;
  handOver: HandOver;
  container?: Devcontainer | undefined;
  /** The sandbox that the system changes come straight from, which makes them trusted. */
  systemSource?: { scheme: string; imageId: string | undefined } | undefined;
  /** Keeps the changes that only the target has made. Otherwise it becomes an exact copy. */
  merges?: boolean | undefined;
  /** Gives changed files their saved times, also in a target that has files. */
  keepTimes?: boolean | undefined;
}

export interface TargetPlan extends TargetSpec {
  /** `existing` holds nothing but what an interrupted run of this migration put there. */
  disposable: boolean;
  /** An interrupted run may have copied here already. */
  resumed: boolean;
  migrationId: string;
  transferId: string;
  /** Told how to get back what the target held, before anything else happens to it. */
  onBackup(reference: string): void;
  /** The state of a target that waits for the last round: as an interrupted run left it, and as this one finds it. */
  postponed?: string | undefined;
  onPostponed?(state: string): void;
}

export interface Target {
  readonly side: ConnectedSide;
  readonly created: boolean;
  /** A pre-copy round: the files only. */
  copy(digest: string, incoming: Incoming, operation: Operation): Promise<void>;
  /** Checks the files of the last round now, where that spares the pause from doing it. */
  check(operation: Operation): Promise<void>;
  /** The last round: opens, verifies, and starts the sidecar and the workload. */
  takeOver(digest: string, incoming: Incoming | undefined, operation: Operation): Promise<Replies["open"]>;
  /** Waits until the workload has settled. From then on, a sandbox that restarts runs it again. */
  confirm(digest: string, operation: Operation): Promise<void>;
  history(): SourceHistory;
}

/** What the rounds so far have shown of the source's history. */
export interface SourceHistory {
  /** Each round's checkpoint, followed by its ancestors. */
  lines: string[][];
  hops: string[];
  /** The ancestors that the target lacks, nearest first. */
  lacked: string[];
  repository: string | undefined;
}

/** Creates, starts or adopts the target, and registers how to leave it as it was. */
export async function prepareTarget(plan: TargetPlan, cleanup: Cleanup, operation: Operation): Promise<Target> {
  const { side, route, handOver, transferId } = plan;
  const created = !plan.existing || plan.disposable;
  const sandbox = await obtainSandbox(plan, cleanup, operation);
  await checkTimeLeft(side.label, sandbox, operation);
  notePorts(side, sandbox, plan.ports, operation);
  const connected = await connectSide(side, sandbox, {
    ...operation,
    role: "target",
    transferId,
    registry: route.repository,
    shareLogin: route.shareLogin,
  });
  const { endpoint, hello, label } = connected;
  cleanup.always(`disconnect from ${label}`, () => endpoint.close());
  Object.assign(endpoint.context.env, handOver.engineEnv);
  const onRoute = await joinRoute(connected, route, "pull", operation);
  const setUp = plan.container && (await prepareSetUp(plan.container, connected, created, operation));
  const env = { ...setUp?.env, ...handOver.launch.env };
  const { agent } = handOver;
  const installing = { ...operation, registry: route.repository, shareLogin: route.shareLogin };
  const path = agent && (await installAgent(connected, agent, env, installing));

  // Its sidecar would save and push half-copied states, and its workload would write among them.
  const frozen = connected.isolated && hello.sidecarPid !== undefined;
  if (frozen) {
    cleanup.always(`thaw ${label}`, (later) => endpoint.call("finish", {}, later));
    holdFreeze(connected, await freezeSide(connected, operation), cleanup, operation);
  }

  const system = plan.system && connected.isolated ? systemRequest(plan, sandbox) : undefined;
  const copies: string[] = [];
  const history: SourceHistory = { lines: [], hops: [], lacked: [], repository: route.repository };
  const isNew = created || hello.isEmpty;
  let backup: string | undefined;
  let postponed: string | undefined;
  let launched = false;
  const launch = { ...launchOf(plan, sandbox), env: { ...env, ...(path && { PATH: path }) } };
  const ms = launch.command?.length ? settleMs({ ...operation, settle: plan.settle }) : 0;
  const start = { launch, provisional: ms > 0, prompt: agent?.prompt };
  const launchesLater = sandbox.launch !== undefined || setUp?.run !== undefined;
  /** The sidecar runs the workload, and not the provider. */
  let supervised = true;
  if (!created) {
    cleanup.onFailure(`put ${label} back as it was`, async (later) => {
      if (copies.length === 0) return;
      await endpoint.close();
      await endpoint.call(
        "revert",
        {
          backup,
          postponed,
          wasEmpty: hello.isEmpty,
          launched,
          earlierSidecar: hello.sidecarPid,
          systemUndoId: system?.undoId,
        },
        later,
      );
    });
  }

  async function open(
    digest: string,
    incoming: Incoming | undefined,
    final: boolean,
    now: Operation,
  ): Promise<Replies["open"]> {
    const again = (copies.length > 0 || plan.resumed) && (postponed === undefined || backup !== undefined);
    if (incoming)
      Object.assign(history, { lines: [...history.lines, [digest, ...incoming.ancestors]], hops: incoming.hops });
    // The earlier rounds count too, in case the source has since gone back to before them.
    const related = plan.merges && !isNew ? [...(history.lines.at(-1) ?? []), ...history.hops, ...copies] : [];
    const keepTimes = isNew || plan.keepTimes === true;
    const unreported = copies.length === 0 ? plan.postponed : undefined;
    copies.push(digest);
    const starts = final && connected.isolated && !launchesLater;
    const approvals = { trust: plan.trust ?? false, allowExternal: plan.allowExternal ?? false, system };
    const needsSecrets = connected.isolated && !plan.allowMissingSecrets;
    const opened = await onRoute(now, () =>
      endpoint.call(
        "open",
        {
          digest,
          incoming,
          again,
          isUnused: created && connected.isolated,
          final,
          needsSecrets,
          related,
          keepTimes,
          postponed: unreported,
          start: starts ? start : undefined,
          ...approvals,
        },
        now,
      ),
    );
    if (opened.digest !== digest)
      throw new BentoError("CORRUPT", `${label} opened ${opened.digest} instead of ${digest}`);
    history.lacked = [...opened.lacked, ...history.lacked];
    const held = opened.backup;
    // In a target that began empty, a later round backs up only what opening has adapted, such as a git worktree.
    if (held && !hello.isEmpty && !plan.disposable && (held.created || !copies.includes(held.digest))) {
      backup ??= held.digest;
      if (held.created || !again) plan.onBackup(`${held.workspaceId}:${held.tag}`);
    }
    if (postponed === undefined && opened.postponed !== undefined) plan.onPostponed?.(opened.postponed);
    postponed ??= opened.postponed;
    return opened;
  }

  return {
    side: connected,
    created,
    history: () => history,
    copy: async (digest, incoming, now) => void (await open(digest, incoming, false, now)),
    async check(now) {
      const digest = copies.at(-1);
      if (digest && created && connected.isolated && sandbox.spawn) await open(digest, undefined, false, now);
    },
    async takeOver(digest, incoming, now) {
      launched = connected.isolated;
      const opened = await open(digest, incoming, true, now);
      await setUp?.run?.(launch.env, now);
      supervised = !(await sandbox.launch?.(launch, now));
      if (agent && !supervised) {
        throw new BentoError("USAGE", `The provider of ${label} starts workloads itself, so it cannot run --agent`, {
          hint: "Name a new sandbox, or use an image that has the agent and give its command after --.",
        });
      }
      if (launchesLater && supervised) await endpoint.call("launch", start, now);
      return opened;
    },
    async confirm(digest, now) {
      if (supervised && start.provisional) await settle(connected, launch.command ?? [], ms, now);
      await sandbox.handedOver?.({ digest, launch }, now);
    },
  };
}

function systemRequest(
  { systemSource, side, trust, migrationId }: TargetPlan,
  { info }: Sandbox,
): OpenRequest["system"] {
  const theirs = systemSource?.scheme === side.address.scheme ? systemSource.imageId : undefined;
  const otherImage =
    theirs && info.imageId && theirs !== info.imageId ? `its image is ${info.imageId}, not ${theirs}` : undefined;
  return { undoId: migrationId, isTrusted: trust === true || systemSource !== undefined, otherImage };
}

function launchOf(
  { handOver: { launch } }: Pick<TargetPlan, "handOver">,
  { info, handedOver }: Sandbox,
): HandOver["launch"] {
  // A replacement that is given this launch can then ask whether its workload has finished.
  const id = handedOver && { BENTO_LAUNCH_ID: randomUUID() };
  const image = launch.sidecarEnv.BENTO_SYSTEM === "1" && info.image && { BENTO_IMAGE: info.image };
  const deadline = info.deadline && { BENTO_DEADLINE: info.deadline.toISOString() };
  return { ...launch, sidecarEnv: { ...info.sidecarEnv, ...launch.sidecarEnv, ...deadline, ...image, ...id } };
}

async function obtainSandbox(plan: TargetPlan, cleanup: Cleanup, operation: Operation): Promise<Sandbox> {
  const { side, existing, disposable } = plan;
  const { label, address } = side;
  if (existing && !disposable) {
    if (existing.info.state === "running") return existing;
    cleanup.onFailure(`stop ${label} again`, (later) => existing.putBack?.(later) ?? existing.stop(later));
    return existing.start({ ...operation, workspace: address.workspace ?? existing.info.workspace });
  }
  cleanup.onFailure(`remove ${label}, which this command created`, async (later) => {
    // Also when `create` gave no answer: the request may have got through.
    const found = sandbox ?? (await findSandbox(side, later));
    if (sandbox || found?.info.labels[MIGRATION_LABEL] === plan.migrationId) await found?.destroy(later);
  });
  let sandbox = existing?.info.state === "running" ? existing : undefined;
  if (sandbox) return sandbox;
  await existing?.destroy(operation);
  operation.onProgress?.({ phase: `create ${label}` });
  side.log?.info({ target: label, image: plan.image }, `Creating ${label}`);
  const { ports, labels } = portsSpec(plan.ports);
  const spec: SandboxSpec = {
    name: address.name,
    image: plan.image,
    workspace: address.workspace,
    ports,
    labels: {
      ...labels,
      ...(plan.container && { [DEVCONTAINER_LABEL]: plan.container.name }),
      [MANAGED_LABEL]: "true",
      [MIGRATION_LABEL]: plan.migrationId,
    },
    options: plan.providerOptions ?? {},
    launch: plan.handOver.launch,
    engine: (architecture) => loadEngine(architecture, operationOf(operation)),
  };
  sandbox = await side.provider.create(spec, operation).catch(async (error) => {
    // What an interrupted run asked for may have been made since we looked.
    const isTaken = plan.resumed && error instanceof BentoError && error.code === "CONFLICT";
    const late = isTaken ? await awaitSandbox(side, operation) : undefined;
    if (late?.info.labels[MIGRATION_LABEL] !== plan.migrationId) throw error;
    await late.destroy(operation);
    return side.provider.create(spec, operation);
  });
  return sandbox;
}

async function awaitSandbox(side: Side, operation: Operation): Promise<Sandbox | undefined> {
  for (const limit = Date.now() + LATE_SANDBOX_MS; ; await sleep(LATE_SANDBOX_POLL_MS)) {
    const found = await findSandbox(side, operation);
    if (found || Date.now() >= limit) return found;
  }
}

export function withheldBy(
  { withheldFiles, withheldSettings, missingSecrets, underMounts }: Replies["open"],
  { variables }: HandOver,
): string[] {
  return [
    ...withheldSettings.map((setting) => `setting ${setting} (needs --trust)`),
    ...withheldFiles.map((path) => `file ${path} (needs --allow-external)`),
    ...underMounts.map((path) => `file ${path} (something else is mounted there)`),
    ...missingSecrets.map((path) => `the secrets of ${path} (the source has no key for them)`),
    ...variables.failures.map(({ name, reason }) => `variable ${name}: ${reason}`),
  ];
}
