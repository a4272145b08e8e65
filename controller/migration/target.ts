import { randomUUID } from "node:crypto";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Incoming, OpenRequest } from "../../endpoint/protocol.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { installAgent } from "../agent/install.ts";
import type { Cleanup } from "../cleanup.ts";
import type { Devcontainer } from "../devcontainer/load.ts";
import { prepareSetUp } from "../devcontainer/set-up.ts";
import { type ConnectedSide, connectSide, type Side } from "../side.ts";
import { joinRoute, type Route } from "../transfer/route.ts";
import { checkTimeLeft } from "./deadline.ts";
import { freezeSide, holdFreeze } from "./freeze.ts";
import type { HandOver } from "./hand-over.ts";
import { obtainSandbox } from "./obtain-sandbox.ts";
import { notePorts } from "./ports.ts";
import { settle, settleMs } from "./settle.ts";
import type { TargetOptions } from "./target-options.ts";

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
  const isUnused = created && connected.isolated;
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
          isUnused,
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
      if (digest && isUnused && sandbox.spawn) await open(digest, undefined, false, now);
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
