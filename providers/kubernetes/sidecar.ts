// The native sidecar container that `inject` adds beside a workload which the kubelet runs.
import type { V1Container, V1PodSpec } from "@kubernetes/client-node";
import {
  ENGINE,
  type EngineParts,
  HTTP_PORT,
  mergeEnv,
  plainResources,
  RESTORED_PROBE,
  startupProbe,
  TEMP_DIR,
  variables,
} from "./containers.ts";
import { amountOf } from "./quantity.ts";

export const SIDECAR = "bento";
/** More than the sidecar uses at rest, and than the least that a LimitRange usually allows. */
const MAX_REQUESTS: Readonly<Record<string, string>> = { cpu: "250m", memory: "256Mi" };

/**
 * The sidecar runs the engine in the workload's own image. So it has the same user without being told, and hooks find
 * the same tools.
 */
export function sidecarContainer(
  workload: V1Container,
  parts: EngineParts,
  requests: Readonly<Record<string, string>> | undefined,
): V1Container {
  const settings = [...parts.sidecarEnv, ...variables({ BENTO_HTTP: String(HTTP_PORT), TMPDIR: TEMP_DIR })];
  const resources = resourcesBeside(workload);
  return {
    name: SIDECAR,
    image: workload.image,
    imagePullPolicy: workload.imagePullPolicy,
    restartPolicy: "Always",
    command: [ENGINE, "sidecar"],
    // The workload's variables say where its agent keeps state, and which proxy to use.
    envFrom: workload.envFrom,
    env: mergeEnv([...(workload.env ?? []), ...parts.workloadEnv], settings),
    resources: requests ? { ...resources, requests: { ...resources?.requests, ...requests } } : resources,
    securityContext: workload.securityContext,
    terminationMessagePolicy: "FallbackToLogsOnError",
    startupProbe: RESTORED_PROBE,
    volumeMounts: [...(workload.volumeMounts ?? []), ...parts.mounts],
  };
}

/**
 * Names what the workload names and no more, so a quota is satisfied, and a namespace's defaults apply, alike for
 * both. Only the requests are smaller: they are reserved a second time.
 */
function resourcesBeside(workload: V1Container): V1Container["resources"] {
  const resources = plainResources(workload);
  if (!resources) return undefined;
  // A limit without a request is also the request.
  const requests = Object.entries({ ...resources.limits, ...resources.requests }).map(([name, amount]) => {
    const most = MAX_REQUESTS[name] ?? amount;
    return [name, amountOf(amount) > amountOf(most) ? most : amount];
  });
  return { ...resources, requests: Object.fromEntries(requests) };
}

/** For system changes the sidecar needs the workload's own root, so it becomes that container's main process. */
export function underSidecar(
  workload: V1Container,
  parts: EngineParts,
): Required<Pick<V1Container, "command" | "startupProbe" | "env" | "volumeMounts">> {
  const settings = variables({ BENTO_HTTP: String(HTTP_PORT), BENTO_IMAGE: workload.image ?? "" });
  const temp = variables(workload.securityContext?.readOnlyRootFilesystem ? { TMPDIR: TEMP_DIR } : {});
  return {
    command: [ENGINE, "sidecar", "--system", ...(workload.tty ? ["--tty"] : []), "--", ...(workload.command ?? [])],
    startupProbe: startupProbe(workload.startupProbe),
    env: [...parts.workloadEnv, ...parts.sidecarEnv, ...settings, ...temp],
    volumeMounts: parts.mounts,
  };
}

export function runsUnderSidecar({ command }: V1Container): boolean {
  return command?.[0] === ENGINE && command[1] === "sidecar";
}

export function sidecarOf(spec: V1PodSpec | undefined): V1Container | undefined {
  return spec?.initContainers?.find(({ name, restartPolicy }) => name === SIDECAR && restartPolicy === "Always");
}
