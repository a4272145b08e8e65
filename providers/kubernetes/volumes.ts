import { randomBytes } from "node:crypto";
import type { V1Container, V1Volume } from "@kubernetes/client-node";
import { MANAGED_LABEL } from "../provider.ts";
import { DATA_VOLUME, mountAt, shell } from "./containers.ts";
import { type Pod, type Subject, templateOf } from "./resources.ts";

/** A clone whose controller has died ends by itself. */
const CLONE_LIFETIME_SECONDS = 24 * 60 * 60;

/** The subject's volumes, with those that it has made for itself named as claims. */
function volumesOf(subject: Subject): V1Volume[] {
  const { name: owner } = subject.metadata;
  const claim = (name: string, claimName: string): V1Volume => ({ name, persistentVolumeClaim: { claimName } });
  const volumes = templateOf(subject).spec?.volumes ?? [];
  if (subject.kind === "Pod") {
    return volumes.map((volume) => (volume.ephemeral ? claim(volume.name, `${owner}-${volume.name}`) : volume));
  }
  const ordinal = subject.kind === "StatefulSet" ? "-0" : "";
  const names = (subject.spec.volumeClaimTemplates ?? []).flatMap(({ metadata }) => metadata?.name ?? []);
  const claims = names.map((name) => claim(name, `${name}-${owner}${ordinal}`));
  return [...volumes.filter(({ name }) => !names.includes(name)), ...claims];
}

/** Whether bento's volume is a claim that the pod owns. That outlives the pod's end, but not its deletion. */
export function endsWithPod(subject: Subject): boolean {
  return templateOf(subject).spec?.volumes?.some(({ name, ephemeral }) => name === DATA_VOLUME && ephemeral) ?? false;
}

/** Whether the files at `path` outlive the pod's processes. */
export function isPersistent(subject: Subject, container: V1Container, path: string): boolean {
  const mount = mountAt(container.volumeMounts ?? [], path);
  const volume = volumesOf(subject).find(({ name }) => name === mount?.name);
  return Boolean(volume?.persistentVolumeClaim ?? volume?.nfs);
}

/** A pod that mounts a stopped subject's volumes and runs nothing. It has none of the labels that select the subject. */
export function clonePod(subject: Subject, container: V1Container): Pod {
  const { name, image, imagePullPolicy, env, envFrom, resources, securityContext, volumeMounts } = container;
  const command = shell("trap exit TERM; sleep 2147483647 & wait");
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: {
      name: `${subject.metadata.name.slice(0, 200)}-clone-${randomBytes(3).toString("hex")}`,
      labels: { [MANAGED_LABEL]: "clone" },
    },
    spec: {
      ...templateOf(subject).spec,
      nodeName: undefined,
      initContainers: undefined,
      ephemeralContainers: undefined,
      restartPolicy: "Never",
      activeDeadlineSeconds: CLONE_LIFETIME_SECONDS,
      terminationGracePeriodSeconds: 1,
      containers: [{ name, image, imagePullPolicy, command, env, envFrom, resources, securityContext, volumeMounts }],
      volumes: volumesOf(subject),
    },
  };
}
