import type { V1Container, V1PodSpec, V1PodTemplateSpec } from "@kubernetes/client-node";
import { DEFAULT_IMAGE } from "../provider.ts";
import { ANNOTATIONS } from "./annotations.ts";
import {
  DATA_VOLUME,
  type EngineParts,
  engineParts,
  mergeEnv,
  restricted,
  SECRET_DIR,
  SECRET_VOLUME,
  shell,
  startupProbe,
  TEMP_DIR,
  variables,
  workloadOf,
} from "./containers.ts";
import { MAIN_SCRIPT } from "./launch.ts";
import type { PodOptions } from "./options.ts";
import { apiVersionOf, type Owner, type Pod, type Subject } from "./resources.ts";
import { SIDECAR } from "./sidecar.ts";

const NAME_LABEL = "dev.bento.sandbox";
const DEFAULT_UID = 1000;
const SECRET_MODE = 0o440;

export interface Blueprint extends PodOptions {
  name: string;
  image: string | undefined;
  workspace: string;
  labels: Readonly<Record<string, string>>;
  secretName: string;
  /** The options that a sandbox which replaces this one inherits. */
  inherited: Readonly<Record<string, string>>;
}

/** The user's template, with the engine, and with what the restricted level asks wherever the template is silent. */
function podTemplate(blueprint: Blueprint): Required<V1PodTemplateSpec> {
  const { metadata, spec: given } = blueprint.template;
  const base = { ...given, containers: given?.containers?.length ? given.containers : [{ name: "workload" }] };
  const own = workloadOf({ metadata, spec: base });
  const { runAsNonRoot, seccompProfile, ...containerRestrictions } = restricted();
  const uid = own.securityContext?.runAsUser ?? base.securityContext?.runAsUser ?? DEFAULT_UID;
  const { requests, limits } = own.resources ?? {};
  const workload: V1Container = {
    ...own,
    image: own.image ?? blueprint.image ?? DEFAULT_IMAGE,
    resources: {
      ...own.resources,
      requests: { ...requests, ...blueprint.resources },
      limits: { ...limits, ...blueprint.resources },
    },
    securityContext: { ...(uid !== 0 && containerRestrictions), ...own.securityContext },
  };
  const securityContext = {
    ...{ runAsNonRoot: runAsNonRoot && uid !== 0, runAsUser: uid, runAsGroup: uid, fsGroup: uid, seccompProfile },
    // Otherwise the kubelet makes every file on a persistent volume group-writable at each start.
    fsGroupChangePolicy: "OnRootMismatch",
    ...base.securityContext,
  };

  const parts = engineParts(workload, { ...base, securityContext }, blueprint);
  const main = mainContainer(workload, base, parts, blueprint.workspace);
  return {
    metadata: {
      labels: { ...metadata?.labels, ...blueprint.labels, [NAME_LABEL]: blueprint.name },
      annotations: metadata?.annotations,
    },
    spec: {
      automountServiceAccountToken: base.serviceAccountName ? undefined : false,
      enableServiceLinks: false,
      ...base,
      restartPolicy: "Always",
      // A migration has to see every container's processes to freeze them.
      shareProcessNamespace: true,
      terminationGracePeriodSeconds: blueprint.graceSeconds,
      securityContext,
      // The template's come first, so that one of them can hand a volume to the workload's user.
      initContainers: [...(base.initContainers ?? []).filter(({ name }) => name !== SIDECAR), ...parts.setup],
      containers: base.containers.map((container) => (container === own ? main : container)),
      volumes: [
        ...(base.volumes ?? []),
        ...parts.volumes,
        // Optional, because the Secret is made second, so that it has an owner from the start.
        { name: SECRET_VOLUME, secret: { secretName: blueprint.secretName, optional: true, defaultMode: SECRET_MODE } },
      ],
    },
  };
}

/** The engine is its main process, and runs the sidecar and the workload. So a migration never waits for the kubelet. */
function mainContainer(workload: V1Container, pod: V1PodSpec, parts: EngineParts, workspace: string): V1Container {
  const tuning = pod.initContainers?.find(({ name }) => name === SIDECAR)?.env ?? [];
  const temp = variables(workload.securityContext?.readOnlyRootFilesystem ? { TMPDIR: TEMP_DIR } : {});
  const env = mergeEnv(temp, [...(workload.env ?? []), ...parts.workloadEnv]);
  const secretMount = { name: SECRET_VOLUME, mountPath: SECRET_DIR, readOnly: true };
  return {
    terminationMessagePolicy: "FallbackToLogsOnError",
    ...workload,
    command: shell(MAIN_SCRIPT),
    args: undefined,
    workingDir: workspace,
    env: mergeEnv(mergeEnv(env, parts.sidecarEnv), tuning),
    startupProbe: startupProbe(workload.startupProbe),
    volumeMounts: [...(workload.volumeMounts ?? []), ...parts.mounts, secretMount],
  };
}

/** The object to create, and the pod that will come of it, for a dry run. */
export function manifestOf(blueprint: Blueprint): { subject: Subject; pod: Pod } {
  const { name, kind, storage } = blueprint;
  const template = podTemplate(blueprint);
  const annotations = {
    ...template.metadata.annotations,
    [ANNOTATIONS.secret]: blueprint.secretName,
    [ANNOTATIONS.options]: JSON.stringify(blueprint.inherited),
  };
  const metadata = { name, labels: template.metadata.labels, annotations };
  const pod: Pod = { apiVersion: "v1", kind: "Pod", metadata, spec: template.spec };
  const claim = { accessModes: ["ReadWriteOnce"], resources: { requests: { storage: storage ?? "" } } };
  const otherVolumes = template.spec.volumes?.filter((volume) => volume.name !== DATA_VOLUME) ?? [];

  if (kind === "Pod") {
    const volumes = [...otherVolumes, { name: DATA_VOLUME, ephemeral: { volumeClaimTemplate: { spec: claim } } }];
    const subject = storage ? { ...pod, spec: { ...template.spec, volumes } } : pod;
    return { subject, pod: subject };
  }
  const owned = storage ? { ...template, spec: { ...template.spec, volumes: otherVolumes } } : template;
  const volumeClaimTemplates = storage ? [{ metadata: { name: DATA_VOLUME }, spec: claim }] : undefined;
  const statefulSet = {
    replicas: 1,
    serviceName: name,
    selector: { matchLabels: { [NAME_LABEL]: name } },
    template: owned,
    volumeClaimTemplates,
    persistentVolumeClaimRetentionPolicy: { whenDeleted: "Delete", whenScaled: "Retain" },
  };
  const spec: Owner["spec"] = kind === "Sandbox" ? { podTemplate: owned, volumeClaimTemplates } : statefulSet;
  return { subject: { apiVersion: apiVersionOf(kind), kind, metadata, spec }, pod };
}
