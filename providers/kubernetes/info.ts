import type { V1Container, V1PodTemplateSpec } from "@kubernetes/client-node";
import * as z from "zod/mini";
import type { SandboxInfo } from "../provider.ts";
import { annotationOf, jsonAnnotationOf } from "./annotations.ts";
import { HTTP_PORT, workloadOf } from "./containers.ts";
import { inheritedOptions } from "./options.ts";
import { isScaledDown, livePod, type Pod, type Subject, templateOf } from "./resources.ts";
import { sidecarOf } from "./sidecar.ts";
import { isPersistent } from "./volumes.ts";

/** Where commands run: in our sidecar if there is one, since it runs before the workload and outlives it. */
export function execContainerOf(subject: Subject): V1Container {
  const template = templateOf(subject);
  return sidecarOf(template.spec) ?? workloadOf(template);
}

export function infoOf(subject: Subject, pods: Pod[]): SandboxInfo {
  const template = templateOf(subject);
  const container = execContainerOf(subject);
  const workspace = container.env?.find(({ name }) => name === "BENTO_DIR")?.value;
  const running = subject.kind === "Pod" ? livePod(pods) !== undefined : !isScaledDown(subject);
  const isOurs = annotationOf(subject, "secret") !== undefined;
  // Where the workspace is not known, neither is its volume.
  const ephemeral = !workspace || !isPersistent(subject, container, workspace);
  const options = jsonAnnotationOf(subject, "options", z.record(z.string(), z.string()));
  return {
    name: subject.metadata.name,
    state: running ? "running" : "stopped",
    labels: { ...template.metadata?.labels, ...subject.metadata.labels },
    image: container.image,
    imageId: imageDigestOf(livePod(pods), container),
    workspace,
    options: options && inheritedOptions(options),
    command: commandOf(subject),
    // Where the sidecar has a container of its own, that container's main process has the port.
    sidecarEnv: isOurs && !sidecarOf(template.spec) ? { BENTO_HTTP: String(HTTP_PORT) } : undefined,
    ephemeral,
    restartsWorkload: !isOurs && template.spec?.restartPolicy !== "Never",
  };
}

/** Without the repository's name, since one image can come from several. */
function imageDigestOf(pod: Pod | undefined, { name }: V1Container): string | undefined {
  const statuses = [...(pod?.status?.containerStatuses ?? []), ...(pod?.status?.initContainerStatuses ?? [])];
  return /@(sha256:[\da-f]{64})$/.exec(statuses.find((status) => status.name === name)?.imageID ?? "")?.[1];
}

/** Only a workload beside our sidecar is known to be one. Another pod's command may merely keep it alive. */
function commandOf(subject: Subject): string[] | undefined {
  if (annotationOf(subject, "secret")) return jsonAnnotationOf(subject, "command", z.array(z.string()));
  const template = templateOf(subject);
  const { command, args } = workloadOf(template);
  return sidecarOf(template.spec) && command ? [...command, ...(args ?? [])] : undefined;
}

/** The names of the variables that the pod's spec gives the workload, without bento's own. */
export function variablesOf(template: V1PodTemplateSpec): string[] {
  const names = template.spec?.containers?.length ? (workloadOf(template).env ?? []).map(({ name }) => name) : [];
  return names.filter((name) => !/^(BENTO_.*|HOME|TMPDIR)$/.test(name));
}
