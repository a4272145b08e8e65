import { afterAll, test, vi } from "vitest";
import { loadEngine } from "../../../controller/engine/load.ts";
import { conformanceSuite } from "../../../providers/conformance.ts";
import { kubernetes } from "../../../providers/kubernetes/index.ts";
import { type Cluster, useCluster } from "../../support/cluster.ts";
import { busyboxImage, describeWith } from "../../support/services.ts";

vi.setConfig({ testTimeout: 300_000 });

for (const [title, protocol, options] of [
  ["a pod, over exec v5", "v5", {}],
  ["a StatefulSet with a volume, over exec v4", "v4", { storage: "1Gi" }],
  ["an agent-sandbox Sandbox with a volume", "v5", { kind: "sandbox", storage: "1Gi" }],
] as const) {
  describeWith(["kubernetes"], `Kubernetes: ${title}`, () => {
    let cluster: Cluster | undefined;
    const suite = conformanceSuite(async () => {
      cluster = await useCluster({ keep: true });
      if ("kind" in options) cluster.useAgentSandbox();
      const { env } = protocol === "v5" ? cluster : Object.assign(await cluster.proxy(), { protocol });
      return {
        definition: kubernetes,
        scope: cluster.namespace,
        image: busyboxImage(),
        options,
        env,
        engine: loadEngine,
      };
    });
    afterAll(() => suite.cleanUp().finally(cluster?.close));
    for (const { name, run } of suite.checks) test(name, run);
  });
}
