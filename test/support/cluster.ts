// A namespace of a test's own in the real cluster, which the first caller starts.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { parseAllDocuments } from "yaml";
import { repoRoot } from "./builds.ts";
import { adminOf } from "./kubernetes/admin.ts";
import { startProxy } from "./kubernetes/proxy.ts";
import { startSandboxController } from "./kubernetes/sandbox-controller.ts";
import { hasRealController } from "./services/cluster/agent-sandbox.ts";
import { ensureCluster, publishImage, STORAGE_CLASS } from "./services/cluster/cluster.ts";
import { kubeconfig } from "./services/cluster/credentials.ts";
import { program, run } from "./services/cluster/home.ts";
import { DISPOSABLE_TAINT, killNode, runningPods, signalNode, startNode } from "./services/cluster/node.ts";
import { busyboxImage, clusterHome, uniqueName } from "./services.ts";

/** For `expect.poll`: the kubelet acts about once a second, and machines are busy. */
export const PATIENTLY = { timeout: 120_000, interval: 250 };
const SERVICE_ACCOUNT = "bento-controller";

export function parseManifests(source: string) {
  return parseAllDocuments(source, { version: "1.1" }).flatMap((document) => document.toJS() ?? []);
}

export function shippedManifests(name: string) {
  return parseManifests(readFileSync(join(repoRoot, "images/kubernetes", name), "utf8"));
}

export type Cluster = Awaited<ReturnType<typeof useCluster>>;

/**
 * bento gets exactly the role in images/kubernetes/rbac.yaml, and the namespace enforces the restricted Pod Security
 * level unless told otherwise. It is removed when the test ends; with `keep`, the caller calls `close`. With `user`,
 * the user of that other namespace has the role here too.
 */
export async function useCluster({
  restricted = true,
  keep = false,
  user = undefined as { namespace: string } | undefined,
} = {}) {
  const home = clusterHome();
  await ensureCluster(home);
  const namespace = uniqueName("test");
  const admin = adminOf(home.dir, namespace);
  const cleanUps: (() => unknown)[] = [];
  async function close(): Promise<void> {
    // The namespace first, so that nothing replaces the pods.
    await admin.remove("Namespace", namespace);
    await admin.remove("Pod", "", { gracePeriodSeconds: 0 });
    for (const cleanUp of cleanUps) await cleanUp();
  }
  if (!keep) onTestFinished(close);

  const labels = restricted ? { "pod-security.kubernetes.io/enforce": "restricted" } : {};
  await admin.create({ kind: "Namespace", metadata: { name: namespace, labels } });
  const [account, role, binding] = shippedManifests("rbac.yaml");
  if (user) binding.subjects.push({ ...binding.subjects[0], namespace: user.namespace });
  for (const object of [account, role, binding, volumeIn(home.dir)]) await admin.create(object);
  await publishImage(home, busyboxImage());
  // Not `expect.poll`, which a `beforeAll` may not use.
  await vi.waitUntil(() => admin.get("ServiceAccount", "default"), { ...PATIENTLY, interval: 50 });
  const tokenPath = `${admin.pathOf("ServiceAccount", SERVICE_ACCOUNT)}/token`;
  const { token } = (await admin.call("POST", tokenPath, { spec: { expirationSeconds: 24 * 60 * 60 } })).status;

  function envFor(server?: string) {
    const file = join(home.dir, `${uniqueName(namespace)}.kubeconfig`);
    writeFileSync(file, kubeconfig(home.dir, { token }, { server, namespace }));
    return { KUBECONFIG: file };
  }

  return {
    ...admin,
    namespace,
    token,
    close,
    /** What bento needs in its environment. */
    env: envFor(),
    address: (name = "") => `k8s://${namespace}/${name}`,
    /** Lets pods use an image of the tests' Docker engine. `busyboxImage()` is always there. */
    image: (name: string): Promise<string> => publishImage(home, name).then(() => name),
    /** As the administrator. */
    kubectl: (...args: string[]) => run(home, program("kubectl"), "--namespace", namespace, ...args),

    /** Takes a permission such as "create pods/exec" out of the role. */
    async deny(permission: string): Promise<void> {
      const [verb, resource] = permission.split(" ");
      for (const rule of role.rules.filter(({ resources }) => resources.includes(resource))) {
        rule.verbs = rule.verbs.filter((allowed) => allowed !== verb);
      }
      await admin.patch("Role", role.metadata.name, { rules: role.rules });
    },

    /** Sets a quota, and resolves when that is in force. */
    async limit(hard: Record<string, string>): Promise<void> {
      await admin.create({ kind: "ResourceQuota", metadata: { name: "quota" }, spec: { hard } });
      await expect.poll(async () => (await admin.get("ResourceQuota", "quota")).status.used, PATIENTLY).toBeDefined();
    },

    /** Makes sure that something acts on this namespace's Sandbox objects. */
    useAgentSandbox(): void {
      if (!hasRealController(home)) cleanUps.push(startSandboxController(admin));
    },

    /** Asks the Eviction API, as a drain does, and resolves when that pod is gone. */
    async evict(name: string): Promise<void> {
      const { uid } = (await admin.get("Pod", name)).metadata;
      const eviction = { apiVersion: "policy/v1", kind: "Eviction", metadata: { name } };
      await admin.call("POST", `${admin.pathOf("Pod", name)}/eviction`, eviction);
      await expect.poll(async () => (await admin.get("Pod", name))?.metadata.uid, PATIENTLY).not.toBe(uid);
    },

    /** Puts a proxy in front of the API server. Its `env` leads bento through it. */
    async proxy() {
      const proxy = await startProxy(home.dir);
      cleanUps.push(proxy.close);
      return Object.assign(proxy, { env: envFor(proxy.url) });
    },

    /** A second node to drain or break. Only pods with `placement` in their spec go there, while it takes pods. */
    async addNode() {
      const node = await startNode(home, { disposable: true });
      cleanUps.push(() => killNode(home, node).then(() => admin.remove("Node", node.name)));
      const preference = { matchFields: [{ key: "metadata.name", operator: "In", values: [node.name] }] };
      const nodeAffinity = { preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, preference }] };
      const tolerations = [{ key: DISPOSABLE_TAINT, value: node.name }];
      return {
        name: node.name,
        placement: { affinity: { nodeAffinity }, tolerations },
        kill: () => killNode(home, node),
        runningPods: () => runningPods(home, node),
        hang: () => signalNode(node, "SIGSTOP"),
        /** Its pods run on, and the cluster cannot tell them to end. */
        resumePods: () => signalNode(node, "SIGCONT", "kubelet"),
        resume: () => signalNode(node, "SIGCONT"),
      };
    },
  };
}

/** A folder that every node reaches, like a network disk. The kubelet applies `fsGroup` to it, as it does to those. */
function volumeIn(dir: string) {
  const name = uniqueName("volume");
  const path = join(dir, "volumes", name);
  mkdirSync(path, { recursive: true });
  const anyNode = { matchExpressions: [{ key: "kubernetes.io/os", operator: "Exists" }] };
  const spec = {
    storageClassName: STORAGE_CLASS,
    capacity: { storage: "100Gi" },
    accessModes: ["ReadWriteOnce"],
    local: { path },
    nodeAffinity: { required: { nodeSelectorTerms: [anyNode] } },
  };
  return { kind: "PersistentVolume", metadata: { name }, spec };
}
