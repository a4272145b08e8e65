// Tells a sandbox that bento created what its next pod is to do, as the work arrives and leaves.
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Launch, Sandbox, SandboxInfo } from "../provider.ts";
import { ANNOTATIONS, annotationOf } from "./annotations.ts";
import type { Cluster } from "./api.ts";
import { launchFiles } from "./launch.ts";
import { describe, patch, type Subject, templateOf } from "./resources.ts";
import { sidecarOf } from "./sidecar.ts";
import { FORGET_SECRETS, launchScripts, MAKE_ROOM } from "./two-container-pods.ts";
import { endsWithPod } from "./volumes.ts";

export function handOverSteps(
  cluster: Cluster,
  subject: Subject,
  { workspace, ephemeral }: SandboxInfo,
  { exec }: Pick<Sandbox, "exec">,
): Pick<Sandbox, "launch" | "handedOver" | "released"> {
  const secretName = annotationOf(subject, "secret");
  if (!secretName || !workspace) return {};
  const { kind, metadata } = subject;
  const what = describe(cluster, kind, metadata.name);
  const hasTwoContainers = sidecarOf(templateOf(subject).spec) !== undefined;

  const keepLaunch = (launch: Launch | undefined, operation: Operation): Promise<void> => {
    const files = Object.entries(hasTwoContainers ? launchScripts(launch, workspace) : launchFiles(launch));
    const data = files.map(([name, text]) => [name, text === undefined ? null : Buffer.from(text).toString("base64")]);
    return patch(cluster, "Secret", secretName, { data: Object.fromEntries(data) }, operation);
  };

  async function makeRoom(_launch: Launch, operation: Operation): Promise<false> {
    const { exitCode, stderr } = await exec(["/bin/sh", "-c", MAKE_ROOM], operation);
    if (exitCode === 0) return false;
    throw new BentoError("PROVIDER", `Cannot start the workload of ${what}: ${stderr.trim()}`);
  }

  return {
    ...(hasTwoContainers && { launch: makeRoom }),
    async handedOver({ launch }, operation) {
      const keepsFiles = !ephemeral && !endsWithPod(subject);
      // With nothing to restore from, a replacement must not run the workload in an empty workspace.
      const restores = launch.remote !== undefined || keepsFiles;
      const annotations = { [ANNOTATIONS.command]: launch.command ? JSON.stringify(launch.command) : null };
      await patch(cluster, kind, metadata.name, { metadata: { annotations } }, operation);
      // Last, so that a migration which fails here leaves nothing that would run the work a second time.
      await keepLaunch(restores ? launch : undefined, operation);
      if (restores) return;
      const volume = ephemeral
        ? "a volume (--option storage=SIZE)"
        : "an owner for its volume (--option kind=statefulset)";
      operation.onNote?.(
        `The files of ${what} end with its pod. To survive an eviction, give it a remote (--via) or ${volume}.`,
      );
    },
    async released(operation) {
      await keepLaunch(undefined, operation);
      if (hasTwoContainers) await exec(["/bin/sh", "-c", FORGET_SECRETS], operation);
    },
  };
}
