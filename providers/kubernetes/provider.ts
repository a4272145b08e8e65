import { BentoError } from "../../core/errors.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import type { Provider } from "../provider.ts";
import { type Cluster, NAMESPACE_HINT, request } from "./api.ts";
import { createSandbox } from "./create.ts";
import { infoOf, variablesOf } from "./info.ts";
import { loadKubeConfig } from "./kubeconfig.ts";
import { parseOptions } from "./options.ts";
import {
  create,
  findSubject,
  hasOnePod,
  list,
  OWNER_KINDS,
  type Owner,
  owns,
  type Pod,
  podsOf,
  unlessOutOfReach,
} from "./resources.ts";
import { openSandbox } from "./sandbox.ts";

const LOOPBACK = /^(localhost|127(\.\d+){3}|0\.0\.0\.0|\[::1\])(:\d+)?$/i;

/** What a migration into a new pod and out of it needs. */
const PERMISSIONS = [
  ...["get", "list", "create", "patch", "delete"].map((verb) => ({ verb, resource: "pods", subresource: undefined })),
  ...["get", "create"].map((verb) => ({ verb, resource: "pods", subresource: "exec" })),
  ...["create", "patch"].map((verb) => ({ verb, resource: "secrets", subresource: undefined })),
];

/** `scope` is `NAMESPACE` or `NAMESPACE@CONTEXT`. Without one, the context's own namespace is meant. */
export function connectKubernetes(scope: string | undefined, connection: Operation): Provider {
  const env = envOf(connection);
  const [, given, context] = /^([^@]*)(?:@(.+))?$/.exec(scope ?? "") ?? [];
  const config = loadKubeConfig(env, context ?? (env.BENTO_KUBE_CONTEXT || undefined));
  const namespace = given || config.getContextObject(config.currentContext)?.namespace || "default";
  const cluster: Cluster = { config, namespace, server: config.getCurrentCluster()?.server ?? "" };

  return {
    check: (operation) => check(cluster, operation),
    async checkRegistry(host) {
      if (!LOOPBACK.test(host)) return;
      throw new BentoError(
        "USAGE",
        `A pod cannot reach the registry at ${host}: there, that address is the pod itself`,
        {
          hint: "Use a registry that the cluster can reach, or none: bento then relays the files.",
        },
      );
    },
    variablesFor: (options) => variablesOf(parseOptions(options, env).template),
    async find(name, operation) {
      const subject = await findSubject(cluster, name, operation);
      if (!subject) return undefined;
      const pods = subject.kind === "Pod" ? [subject] : await podsOf(cluster, subject, operation);
      return openSandbox(cluster, subject, pods, operation);
    },
    async list(operation) {
      const [pods, ...lists] = await Promise.all([
        list<Pod>(cluster, "Pod", operation),
        ...OWNER_KINDS.map((kind) => unlessOutOfReach(list<Owner>(cluster, kind, operation))),
      ]);
      const owners = lists.flatMap((items) => items ?? []).filter(hasOnePod);
      const lonePods = pods.filter((pod) => !owners.some((owner) => owns(owner, pod)));
      return [...owners.map((owner) => infoOf(owner, [])), ...lonePods.map((pod) => infoOf(pod, [pod]))];
    },
    create: (spec, operation) =>
      createSandbox(cluster, spec, operation, (subject, pod) => openSandbox(cluster, subject, [pod], operation)),
  };
}

async function check(cluster: Cluster, operation: Operation): Promise<string> {
  const { namespace, server, config } = cluster;
  const versionCall = { action: "ask for the cluster's version", path: "/version" };
  const { gitVersion } = await request<{ gitVersion: string }>(cluster, versionCall, operation);
  const denials = await Promise.all(
    PERMISSIONS.map(async (permission) => {
      const apiVersion = "authorization.k8s.io/v1";
      const spec = { resourceAttributes: { namespace, ...permission } };
      const body = { apiVersion, kind: "SelfSubjectAccessReview", spec };
      const call = { action: "check permissions", path: `/apis/${apiVersion}/selfsubjectaccessreviews`, body };
      const { status } = await request<{ status?: { allowed: boolean } }>(
        cluster,
        { ...call, method: "POST" },
        operation,
      );
      const { verb, resource, subresource } = permission;
      return status?.allowed ? [] : [`${verb} ${resource}${subresource ? `/${subresource}` : ""}`];
    }),
  );
  const denied = denials.flat();
  if (denied.length > 0) {
    throw new BentoError("AUTH", `In namespace ${namespace} at ${server}, this user may not ${denied.join(", ")}`, {
      hint: "Check the namespace's name, and ask for the role in images/kubernetes/rbac.yaml there.",
    });
  }
  await requireNamespace(cluster, operation);
  return `Kubernetes ${gitVersion} at ${server}, context ${config.currentContext}, namespace ${namespace}`;
}

/** A role cannot let its user read the namespace. A dry run tells as much, and its other refusals say nothing of that. */
async function requireNamespace(cluster: Cluster, operation: Operation): Promise<void> {
  const secret = { apiVersion: "v1", kind: "Secret", metadata: { name: "bento-check" } } as const;
  await create(cluster, secret, { ...operation, dryRun: true }).catch((error: BentoError) => {
    const isEnding = /being terminated/.test(error.message);
    if (error.code !== "NOT_FOUND" && !isEnding) return operation.signal?.throwIfAborted();
    const problem = isEnding ? "is being deleted" : "does not exist";
    throw new BentoError("NOT_FOUND", `The namespace ${cluster.namespace} ${problem} at ${cluster.server}`, {
      hint: NAMESPACE_HINT,
    });
  });
}
