import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { DEFAULT_WORKSPACE, type Sandbox } from "../provider.ts";
import type { Cluster } from "./api.ts";
import { createOrUndo } from "./create.ts";
import { type Commands, commandsIn } from "./exec.ts";
import { handOverSteps } from "./hand-over.ts";
import { execContainerOf, infoOf, variablesOf } from "./info.ts";
import { describe, livePod, type Pod, patch, podsOf, remove, type Subject, scale, templateOf } from "./resources.ts";
import { clonePod, isPersistent } from "./volumes.ts";
import { isRunning, waitForContainer, waitForEnd } from "./wait.ts";

const KUBERNETES_GRACE_SECONDS = 30;

export async function openSandbox(
  cluster: Cluster,
  subject: Subject,
  pods: Pod[],
  operation: Operation,
): Promise<Sandbox> {
  const { kind, metadata } = subject;
  const info = infoOf(subject, pods);
  const container = execContainerOf(subject);
  const what = `The ${describe(cluster, kind, metadata.name)}`;
  const graceSeconds = templateOf(subject).spec?.terminationGracePeriodSeconds ?? KUBERNETES_GRACE_SECONDS;
  const commands = await commandsOf(cluster, subject, pods, operation);

  function requireFiles(workspace = info.workspace ?? DEFAULT_WORKSPACE): void {
    if (isPersistent(subject, container, workspace)) return;
    throw new BentoError("NOT_FOUND", `${what} is stopped, and ${workspace} was not on a persistent volume`, {
      hint: "Start a new sandbox from its last checkpoint with `bento open REF ADDRESS`.",
    });
  }

  function noteReplacement({ onNote }: Operation): void {
    const owner = kind === "Pod" && metadata.ownerReferences?.find(({ controller }) => controller);
    if (owner) onNote?.(`${what} belongs to the ${owner.kind} ${owner.name}, which may start another.`);
  }

  const sandbox: Sandbox = {
    info,
    ...commands,
    ...handOverSteps(cluster, subject, info, commands),
    variables: async () => variablesOf(templateOf(subject)),

    async start(operation) {
      if (info.state === "running") return sandbox;
      requireFiles(operation.workspace);
      if (subject.kind === "Pod") {
        throw new BentoError("PROVIDER", `${what} has ended, and a pod cannot run again`, {
          hint: "Migrate it to a new sandbox: its files are still on its volume.",
        });
      }
      await scale(cluster, subject, true, operation);
      const started = { ...subject, spec: { ...subject.spec, replicas: 1, operatingMode: "Running" as const } };
      return openSandbox(
        cluster,
        started,
        [await waitForContainer(cluster, started, container.name, operation)],
        operation,
      );
    },
    async clone(operation) {
      requireFiles(operation.workspace);
      return createOrUndo(cluster, clonePod(subject, container), operation, async (clone) => {
        const pod = await waitForContainer(cluster, clone, container.name, operation);
        return openSandbox(cluster, pod, [pod], operation);
      });
    },
    async stop(operation) {
      if (subject.kind !== "Pod") {
        await scale(cluster, subject, false, operation);
      } else if (livePod(await podsOf(cluster, subject, operation))) {
        // The kubelet ends a pod that is past its deadline, and keeps its record and its claims.
        await patch(cluster, kind, metadata.name, { spec: { activeDeadlineSeconds: 1 } }, operation);
        noteReplacement(operation);
      }
      await waitForEnd(cluster, subject, { ...operation, graceSeconds });
    },
    async destroy(operation) {
      await remove(cluster, subject, operation);
      noteReplacement(operation);
      await waitForEnd(cluster, subject, { ...operation, graceSeconds, gone: true });
    },
  };
  return sandbox;
}

/**
 * Commands go to the one pod that ran when they were first used. Its replacement has other files, or none, so a
 * migration must fail rather than carry on there.
 */
async function commandsOf(cluster: Cluster, subject: Subject, pods: Pod[], operation: Operation): Promise<Commands> {
  const container = execContainerOf(subject).name;
  const pod = livePod(pods);
  if (pod && isRunning(pod, container)) {
    const commands = () => commandsIn(cluster, pod, container);
    // The first exec tells which protocol the cluster speaks. If it fails, so will the next, with its reason.
    if (cluster.halfCloses === undefined)
      await commands()
        .exec(["true"], operation)
        .catch(() => {});
    return commands();
  }
  let started: Pod | undefined;
  async function whenRunning(operation: Operation): Promise<Commands> {
    if (infoOf(subject, pods).state === "stopped") {
      throw new BentoError("PROVIDER", `The ${describe(cluster, subject.kind, subject.metadata.name)} is stopped`);
    }
    started ??= await waitForContainer(cluster, subject, container, operation);
    return commandsIn(cluster, started, container);
  }
  return {
    exec: async (command, options) => (await whenRunning(options)).exec(command, options),
    upload: async (from, to, operation) => (await whenRunning(operation)).upload(from, to, operation),
    download: async (from, to, operation) => (await whenRunning(operation)).download(from, to, operation),
  };
}
