import { randomBytes } from "node:crypto";
import { BentoError, messageOf } from "../../core/errors.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { DEFAULT_WORKSPACE, type SandboxSpec } from "../provider.ts";
import type { Cluster } from "./api.ts";
import { commandsIn } from "./exec.ts";
import { execContainerOf } from "./info.ts";
import { READS_LAUNCH } from "./launch.ts";
import { manifestOf } from "./manifest.ts";
import { inheritedOptions, parseOptions } from "./options.ts";
import { create, describe, findSubject, type Pod, read, remove, type Subject, unlessOutOfReach } from "./resources.ts";
import { waitForContainer } from "./wait.ts";

/** A StatefulSet adds a hash of 11 characters to its name, in a label of at most 63. */
const NAME = /^[a-z0-9]([a-z0-9-]{0,50}[a-z0-9])?$/;
/** Tells our object from another's of the same name, when a create's answer is lost. */
const ATTEMPT_ANNOTATION = "dev.bento.attempt";

export async function createSandbox<T>(
  cluster: Cluster,
  spec: SandboxSpec,
  operation: Operation,
  finish: (subject: Subject, pod: Pod) => Promise<T>,
): Promise<T> {
  const { name, image, labels, workspace = DEFAULT_WORKSPACE } = spec;
  if (!NAME.test(name)) {
    throw new BentoError("USAGE", `${JSON.stringify(name)} cannot name a new Kubernetes sandbox`, {
      hint: 'Use up to 52 lower-case letters, digits and "-".',
    });
  }
  const options = parseOptions(spec.options, envOf(operation));
  // A new name each time: the Secret of a deleted namesake lingers until it is collected, and would start this pod.
  const secretName = `${name}-bento-${randomBytes(4).toString("hex")}`;
  const blueprint = {
    ...options,
    name,
    image,
    labels,
    workspace,
    secretName,
    inherited: inheritedOptions(spec.options),
  };
  let manifest = manifestOf(blueprint);
  const taken = await findSubject(cluster, name, operation);
  if (taken) throw new BentoError("CONFLICT", `The ${describe(cluster, taken.kind, name)} exists already`);

  // An owner is accepted even when its pod will not be, for a quota or a policy.
  await create(cluster, manifest.pod, { ...operation, dryRun: true });
  // A role may cover pods only. The hand-over then says that the volume ends with the pod.
  const isImplied = spec.options.kind === undefined && options.kind !== "Pod";
  if (isImplied && !(await unlessOutOfReach(create(cluster, manifest.subject, { ...operation, dryRun: true })))) {
    manifest = manifestOf({ ...blueprint, kind: "Pod" });
  }

  return createOrUndo(cluster, manifest.subject, operation, async (subject) => {
    const { apiVersion = "", kind, metadata } = subject;
    const ownerReferences = [{ apiVersion, kind, name, uid: metadata.uid ?? "" }];
    const secret = { name: secretName, labels: metadata.labels, ownerReferences };
    await create(cluster, { apiVersion: "v1", kind: "Secret", metadata: secret }, operation);
    const { timeoutSeconds } = options;
    const container = execContainerOf(subject).name;
    const pod = await waitForContainer(cluster, subject, container, { ...operation, timeoutSeconds });
    if (kind !== "Pod" && options.engineImage) {
      const { exitCode } = await commandsIn(cluster, pod, container).exec(["/bin/sh", "-c", READS_LAUNCH], operation);
      if (exitCode !== 0) operation.onNote?.(oldEngineNote(options.engineImage));
    }
    return finish(subject, pod);
  });
}

function oldEngineNote(image: string): string {
  return `The engine in ${image} is too old for a replacement pod to restore and run by itself. Build the image again.`;
}

/** Creates an object, and deletes it again unless `finish` succeeds. */
export async function createOrUndo<T>(
  cluster: Cluster,
  manifest: Subject,
  operation: Operation,
  finish: (subject: Subject) => Promise<T>,
): Promise<T> {
  const { kind, metadata } = manifest;
  const attempt = randomBytes(8).toString("hex");
  const annotations = { ...metadata.annotations, [ATTEMPT_ANNOTATION]: attempt };
  // Neither the request nor the undoing is interrupted, or the object could appear after we have looked for it.
  const steadfast = { ...operation, signal: undefined };
  let created: Subject | undefined;
  try {
    created = await create(cluster, { ...manifest, metadata: { ...metadata, annotations } }, steadfast);
    return await finish(created);
  } catch (error) {
    try {
      created ??= await read<Subject>(cluster, kind, metadata.name, steadfast);
      if (created?.metadata.annotations?.[ATTEMPT_ANNOTATION] === attempt) await remove(cluster, created, steadfast);
    } catch (undoError) {
      if (created || !(error instanceof BentoError && error.code === "AUTH")) {
        operation.onNote?.(`The ${describe(cluster, kind, metadata.name)} may be left behind. ${messageOf(undoError)}`);
      }
    }
    if (created || kind !== "Sandbox" || !(error instanceof BentoError && error.code === "NOT_FOUND")) throw error;
    throw new BentoError("PROVIDER", "This cluster has no Sandbox kind in agents.x-k8s.io/v1beta1", {
      hint: "Install agent-sandbox, or use --option kind=statefulset.",
      cause: error,
    });
  }
}
