import type { ProviderDefinition } from "../provider.ts";

/** Pods, and the StatefulSets, Deployments and agent-sandbox Sandboxes that keep one pod running. */
export const kubernetes: ProviderDefinition = {
  scheme: "k8s",
  scope: "NAMESPACE",
  options: {
    kind: "pod, statefulset or sandbox; the last two replace an evicted pod (default: pod, or statefulset with storage)",
    template: "a YAML file with a pod template to build on",
    "engine-image": "the image that brings the engine (default: BENTO_ENGINE_IMAGE, else the engine is uploaded)",
    storage: "keep the files on a volume of this size, such as 20Gi",
    cpu: "the processors to request, and the limit, such as 2 or 500m",
    memory: "the memory to request, and the limit, such as 4Gi",
    grace: "how long the workload and the last push get when the pod ends (default 2m)",
    timeout: "how long to wait for the pod to be scheduled and started (default 5m)",
  },
  capabilities: { relay: true, isolated: true, ociImages: true },
  needsRemote: ({ kind = "pod", storage }, existing) =>
    existing || storage || kind.toLowerCase() === "pod" ? undefined : "Or keep the files, with --option storage=SIZE.",
  async connect(scope, operation) {
    const { connectKubernetes } = await import("./provider.ts");
    return connectKubernetes(scope, operation);
  },
};
