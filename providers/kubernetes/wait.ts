import type { V1ContainerStatus } from "@kubernetes/client-node";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { type Cluster, pause } from "./api.ts";
import { describe, hasEnded, livePod, type Pod, podsOf, type Subject } from "./resources.ts";

export const DEFAULT_START_TIMEOUT_SECONDS = 300;
const MAX_POLL_INTERVAL_MS = 1000;

const IMAGE_HINT = "Check the image's name, and that the cluster may pull it (imagePullSecrets).";
/** Reasons for waiting that time will not cure. A first failed pull, ErrImagePull, may be a passing one. */
const HOPELESS: Record<string, string | undefined> = {
  ImagePullBackOff: IMAGE_HINT,
  ErrImageNeverPull: IMAGE_HINT,
  InvalidImageName: IMAGE_HINT,
  CreateContainerConfigError: undefined,
  CreateContainerError: undefined,
  RunContainerError: "The image needs /bin/sh.",
  CrashLoopBackOff: undefined,
};

function statusesOf({ status }: Pod): V1ContainerStatus[] {
  return [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])];
}

export function isRunning(pod: Pod, container: string): boolean {
  return statusesOf(pod).some(({ name, state }) => name === container && state?.running);
}

/** What a container said when it last failed. */
function lastWords(pod: Pod, container: string): string | undefined {
  const status = statusesOf(pod).find(({ name }) => name === container);
  const ended = status?.state?.terminated ?? status?.lastState?.terminated;
  return ended && (ended.message?.trim() || `exit code ${ended.exitCode}`);
}

interface Obstacle {
  text: string;
  hint?: string | undefined;
  hopeless?: boolean;
}

function obstacleOf(pod: Pod): Obstacle | undefined {
  const scheduling = pod.status?.conditions?.find(({ type, status }) => type === "PodScheduled" && status === "False");
  if (scheduling) {
    const hint = "Add capacity, or change the pod's resources and placement with --option template=FILE.";
    return { text: `it cannot be scheduled: ${scheduling.message ?? scheduling.reason}`, hint };
  }
  for (const { name, state } of statusesOf(pod)) {
    const { reason = "", message = "" } = state?.waiting ?? {};
    if (!(reason in HOPELESS) && reason !== "ErrImagePull") continue;
    const text = `container ${name}: ${reason}: ${lastWords(pod, name) ?? message}`;
    return { text, hint: HOPELESS[reason], hopeless: reason in HOPELESS };
  }
  return undefined;
}

/**
 * Waits until `container` runs. An unschedulable pod is given time, since an autoscaler may be adding a node, but the
 * reason is told at once.
 */
export async function waitForContainer(
  cluster: Cluster,
  subject: Subject,
  container: string,
  operation: Operation & { timeoutSeconds?: number },
): Promise<Pod> {
  const { timeoutSeconds = DEFAULT_START_TIMEOUT_SECONDS } = operation;
  const what = `The ${describe(cluster, subject.kind, subject.metadata.name)}`;
  let earlier: Obstacle | undefined;
  let pullFailure = "";
  for await (const pods of poll(cluster, subject, timeoutSeconds, operation)) {
    const pod = livePod(pods);
    if (pod && isRunning(pod, container)) return pod;
    if (!pod && subject.kind === "Pod") {
      const reason = pods[0]?.status?.message ?? "it was deleted";
      throw new BentoError("PROVIDER", `${what} ended before it started: ${reason}`);
    }
    const obstacle = pod && obstacleOf(pod);
    if (obstacle?.hopeless) {
      throw new BentoError("PROVIDER", `${what} cannot start: ${obstacle.text}${pullFailure}`, { hint: obstacle.hint });
    }
    if (obstacle && obstacle.text !== earlier?.text) operation.onNote?.(`${what} is waiting: ${obstacle.text}`);
    // Before Kubernetes 1.32, the back-off's message leaves out why the pull failed.
    pullFailure = obstacle?.text.includes("ErrImagePull") ? ` (${obstacle.text})` : "";
    earlier = obstacle;
  }
  const reason = earlier ? `: ${earlier.text}` : "";
  throw new BentoError("PROVIDER", `${what} did not start within ${timeoutSeconds} s${reason}`, {
    hint: earlier?.hint ?? `See \`kubectl events -n ${cluster.namespace}\`.`,
  });
}

/** Waits until none of the subject's pods runs, or with `gone`, exists. */
export async function waitForEnd(
  cluster: Cluster,
  subject: Subject,
  operation: Operation & { gone?: boolean; graceSeconds: number },
): Promise<void> {
  const timeoutSeconds = operation.graceSeconds + DEFAULT_START_TIMEOUT_SECONDS;
  for await (const pods of poll(cluster, subject, timeoutSeconds, operation)) {
    if (operation.gone ? pods.length === 0 : pods.every(hasEnded)) return;
  }
  const what = describe(cluster, subject.kind, subject.metadata.name);
  throw new BentoError("PROVIDER", `The ${what} is still ending after ${timeoutSeconds} s`, {
    hint: "Its node may be unreachable, or a finalizer may hold it.",
  });
}

async function* poll(cluster: Cluster, subject: Subject, timeoutSeconds: number, operation: Operation) {
  const deadline = Date.now() + timeoutSeconds * 1000;
  for (let intervalMs = 100; ; intervalMs = Math.min(intervalMs * 1.2, MAX_POLL_INTERVAL_MS)) {
    yield await podsOf(cluster, subject, operation);
    if (Date.now() >= deadline) return;
    await pause(intervalMs, operation);
  }
}
