// agent-sandbox's controller is packaged nowhere. BENTO_TEST_AGENT_SANDBOX may name a checkout of it, in which
// `go build ./cmd/agent-sandbox-controller` has run. Otherwise the cluster has the kind, and tests bring a stand-in.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { kubeconfigFile } from "./credentials.ts";
import { type ClusterHome, flags, recordedDaemons, startRecorded } from "./home.ts";

const checkout = process.env.BENTO_TEST_AGENT_SANDBOX;
const DAEMON = "agent-sandbox";

export function sandboxDefinition(): object {
  if (checkout) {
    const real = parse(readFileSync(join(checkout, "k8s/crds/agents.x-k8s.io_sandboxes.yaml"), "utf8"));
    // Older versions are converted by a webhook behind a Service, which nothing here routes to.
    const versions = real.spec.versions.filter(({ name }: { name: string }) => name === "v1beta1");
    return { ...real, spec: { ...real.spec, versions, conversion: undefined } };
  }
  const schema = { openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true } };
  return {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: { name: "sandboxes.agents.x-k8s.io" },
    spec: {
      group: "agents.x-k8s.io",
      scope: "Namespaced",
      names: { kind: "Sandbox", plural: "sandboxes" },
      versions: [{ name: "v1beta1", served: true, storage: true, schema }],
    },
  };
}

export function startRealController(home: ClusterHome): void {
  if (!checkout) return;
  const settings = flags({
    kubeconfig: kubeconfigFile(home.dir, "admin"),
    "leader-elect": false,
    "enable-webhook": false,
    "metrics-bind-address": 0,
    "health-probe-bind-address": 0,
  });
  startRecorded(home, DAEMON, [join(checkout, "agent-sandbox-controller"), ...settings]);
}

export function hasRealController(home: ClusterHome): boolean {
  return recordedDaemons(home).has(DAEMON);
}
