// What a pod needs in order to run the engine, whether bento creates it or adds a sidecar to it.
import { posix } from "node:path";
import type { V1Container, V1EnvVar, V1PodSpec, V1Probe, V1Volume, V1VolumeMount } from "@kubernetes/client-node";
import { BentoError } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import { DEFAULT_ENGINE_DIR } from "../provider.ts";

/** Holds the engine and the store, and the workspace and home unless they have volumes of their own. */
export const DATA_VOLUME = "bento-data";
const DATA_DIR = "/.bento";
/** Where the workspace's own volume is mounted while it is prepared. */
const OWN_VOLUME_DIR = "/.bento-workspace";
export const TEMP_DIR = `${DATA_DIR}/tmp`;
export const ENGINE = `${DEFAULT_ENGINE_DIR}/bin/bento`;
/** In memory: the control socket, and the keys of a launch. */
export const RUN_DIR = "/run/bento";
export const SECRET_VOLUME = "bento-secret";
export const SECRET_DIR = "/run/bento-secret";
/** Tells a pod from its replacement, which may have the same name. */
export const POD_UID_VARIABLE = "BENTO_POD_UID";
export const HTTP_PORT = 9477;
const DEFAULT_HOME = "/home/agent";
export const DEFAULT_GRACE_SECONDS = 120;
/** Left to the kubelet, so that the sidecar can still report a push that did not finish. */
const GRACE_MARGIN_SECONDS = 2;
/** A restore takes as long as it takes, and the sidecar waits out a registry's outage. */
const MAX_STARTUP_SECONDS = 24 * 60 * 60;
const NOBODY = 65534;

/** Passes once the sidecar has the files. */
export const RESTORED_PROBE: V1Probe = {
  httpGet: { path: "/readyz", port: HTTP_PORT },
  periodSeconds: 1,
  failureThreshold: MAX_STARTUP_SECONDS,
};

/** Keeps the pod unready, and a workload's other probes from killing it, for as long as the files take to come. */
export function startupProbe(own: V1Probe | undefined): V1Probe {
  return own ? { ...own, failureThreshold: MAX_STARTUP_SECONDS } : RESTORED_PROBE;
}

/** The kubelet reports a failed container's last output, which is how the remedy reaches the user. */
function requireWritable(dir: string, workspace: string): string {
  const problem = `may not write the volume for ${workspace}.`;
  const remedy =
    "Set the pod's securityContext.fsGroup. Where the storage ignores that, as NFS does, change its owner.";
  return `mkdir -p ${quote(dir)} 2>/dev/null && [ -w ${quote(dir)} ] ||
  { echo "User $(id -u)" ${quote(problem, remedy)} >&2; exit 1; }`;
}

/**
 * Directories that the kubelet makes belong to root, which git refuses as "dubious ownership", so the workload's user
 * makes them. The shared home and engine start as copies of the image's, which they would otherwise hide.
 */
function prepareScript(workspace: string): string {
  return `set -e
${requireWritable(DATA_DIR, workspace)}
cd ${DATA_DIR}
mkdir -p workspace tmp
if mkdir home 2>/dev/null && [ "\${HOME:-/}" != / ]; then cp -a "$HOME/." home 2>/dev/null || :; fi
if mkdir engine 2>/dev/null && [ -x ${ENGINE} ]; then cp -R ${DEFAULT_ENGINE_DIR}/. engine; fi`;
}

function copyEngineScript(workspace: string): string {
  return `set -e
${requireWritable(DATA_DIR, workspace)}
cd ${DATA_DIR}
rm -rf engine
cp -R ${DEFAULT_ENGINE_DIR} engine`;
}

export interface EngineOptions {
  workspace: string;
  home?: string | undefined;
  /** Absent: the controller uploads the engine. */
  engineImage?: string | undefined;
  graceSeconds: number;
}

export interface EngineParts {
  /** Init containers. */
  setup: V1Container[];
  volumes: V1Volume[];
  /** In addition to the workload's own. */
  mounts: V1VolumeMount[];
  /** With these, a `bento` that the workload runs shares the sidecar's store and reaches its socket. */
  workloadEnv: V1EnvVar[];
  /** For the container in which the sidecar runs. */
  sidecarEnv: V1EnvVar[];
}

export function engineParts(workload: V1Container, pod: V1PodSpec, options: EngineOptions): EngineParts {
  const { workspace } = options;
  const home = workload.env?.find(({ name }) => name === "HOME")?.value ?? options.home ?? DEFAULT_HOME;
  for (const path of [workspace, home]) {
    if (!posix.isAbsolute(path) || posix.normalize(path) === "/") {
      throw new BentoError("USAGE", `${JSON.stringify(path)} is not the absolute path of a directory below /`);
    }
  }
  const runMount = { name: "bento-run", mountPath: RUN_DIR };
  const engineMount = { name: DATA_VOLUME, mountPath: DEFAULT_ENGINE_DIR, subPath: "engine" };
  const mounts: V1VolumeMount[] = [{ name: DATA_VOLUME, mountPath: DATA_DIR }, runMount, engineMount];
  for (const [subPath, mountPath] of Object.entries({ home, workspace })) {
    const isHeld = mountAt([...(workload.volumeMounts ?? []), ...mounts], mountPath);
    if (!isHeld) mounts.push({ name: DATA_VOLUME, mountPath, subPath });
  }
  const shared = variables({ HOME: home, BENTO_STORE: `${DATA_DIR}/store`, BENTO_RUNTIME_DIR: RUN_DIR });
  const grace = String(Math.max(1, options.graceSeconds - GRACE_MARGIN_SECONDS));
  return {
    setup: setupContainers(workload, pod, options),
    volumes: [
      { name: DATA_VOLUME, emptyDir: {} },
      { name: runMount.name, emptyDir: { medium: "Memory" } },
    ],
    mounts,
    workloadEnv: shared.filter(({ name }) => !workload.env?.some((own) => own.name === name)),
    sidecarEnv: [
      ...variables({ BENTO_DIR: workspace, BENTO_GRACE: grace }),
      { name: POD_UID_VARIABLE, valueFrom: { fieldRef: { fieldPath: "metadata.uid" } } },
    ],
  };
}

function setupContainers(workload: V1Container, pod: V1PodSpec, options: EngineOptions): V1Container[] {
  const { workspace, engineImage } = options;
  const dataMount = { name: DATA_VOLUME, mountPath: DATA_DIR };
  // Whatever policy admits the workload admits these. They end before it starts, so the pod reserves no more.
  const common = { resources: plainResources(workload), terminationMessagePolicy: "FallbackToLogsOnError" };
  const own = mountAt(workload.volumeMounts ?? [], workspace);
  const onOwnVolume = own && posix.join(OWN_VOLUME_DIR, posix.relative(own.mountPath, workspace));
  const checks = onOwnVolume ? [requireWritable(onOwnVolume, workspace)] : [];
  const prepare: V1Container = {
    name: "bento-prepare",
    image: workload.image,
    imagePullPolicy: workload.imagePullPolicy,
    command: shell([prepareScript(workspace), ...checks].join("\n")),
    ...common,
    ...(own?.subPathExpr && { env: workload.env, envFrom: workload.envFrom }),
    securityContext: workload.securityContext,
    volumeMounts: own ? [dataMount, { ...own, mountPath: OWN_VOLUME_DIR }] : [dataMount],
  };
  if (!engineImage) return [prepare];
  const runAsUser = workload.securityContext?.runAsUser || pod.securityContext?.runAsUser || NOBODY;
  const copyEngine = {
    name: "bento-engine",
    image: engineImage,
    command: shell(copyEngineScript(workspace)),
    ...common,
    securityContext: { ...restricted(), readOnlyRootFilesystem: true, runAsUser },
    volumeMounts: [dataMount],
  };
  return [copyEngine, prepare];
}

/** A container's resources without devices, such as a GPU, that a helper has no use for. */
export function plainResources({ resources }: V1Container): V1Container["resources"] {
  const plain = (amounts: Record<string, string> = {}) => {
    const kept = Object.entries(amounts ?? {}).filter(([name]) => /^(cpu|memory|ephemeral-storage)$/.test(name));
    return kept.length > 0 ? Object.fromEntries(kept) : undefined;
  };
  const [requests, limits] = [plain(resources?.requests), plain(resources?.limits)];
  return requests || limits ? { requests, limits } : undefined;
}

/** What the restricted Pod Security level asks of a container. */
export function restricted(): NonNullable<V1Container["securityContext"]> {
  return {
    runAsNonRoot: true,
    allowPrivilegeEscalation: false,
    capabilities: { drop: ["ALL"] },
    seccompProfile: { type: "RuntimeDefault" },
  };
}

export function shell(script: string): string[] {
  return ["/bin/sh", "-c", literal(script)];
}

/** Kubernetes expands `$(NAME)` and `$$` in commands and variables, and garbles what is not ASCII after a `$`. */
function literal(text: string): string {
  return text.replace(/\$(?=[$(\P{ASCII}])/gu, "$$$$");
}

export function variables(values: Readonly<Record<string, string>>): V1EnvVar[] {
  return Object.entries(values).map(([name, value]) => ({ name, value: literal(value) }));
}

export function mergeEnv(base: V1EnvVar[], overrides: V1EnvVar[]): V1EnvVar[] {
  return [...base.filter(({ name }) => !overrides.some((override) => override.name === name)), ...overrides];
}

/** The mount that holds `path`. */
export function mountAt(mounts: V1VolumeMount[], path: string): V1VolumeMount | undefined {
  const holders = mounts.filter(({ mountPath }) => !/^\.\.(\/|$)/.test(posix.relative(mountPath, path)));
  return holders.sort((a, b) => b.mountPath.length - a.mountPath.length)[0];
}

/** The container that kubectl would choose, unless one is named. */
export function workloadOf(
  template: { metadata?: { annotations?: Record<string, string> }; spec?: V1PodSpec },
  name?: string,
) {
  const containers = template.spec?.containers ?? [];
  const wanted = name ?? template.metadata?.annotations?.["kubectl.kubernetes.io/default-container"];
  const found = containers.find((container) => container.name === wanted) ?? (name ? undefined : containers[0]);
  if (found) return found;
  throw new BentoError("CONFIG", name ? `The pod has no container named ${name}` : "The pod has no containers");
}
