import { afterAll, test } from "vitest";
import { loadEngine } from "../../../controller/engine/load.ts";
import { conformanceSuite } from "../../../providers/conformance.ts";
import { kubernetes } from "../../../providers/kubernetes/index.ts";
import { type Cluster, NAMESPACE, startKubernetes } from "../../support/kubernetes.ts";
import { busyboxImage, describeWith } from "../../support/services.ts";

for (const [title, protocol, options] of [
  ["a pod, over exec v5", "v5", {}],
  ["a StatefulSet with a volume, over exec v4", "v4", { kind: "statefulset", storage: "1Gi" }],
] as const) {
  describeWith(["docker"], `Kubernetes: ${title}`, () => {
    let cluster: Cluster | undefined;
    const suite = conformanceSuite(async () => {
      cluster = await startKubernetes({ protocol });
      const { env } = cluster;
      return { definition: kubernetes, scope: NAMESPACE, image: busyboxImage(), options, env, engine: loadEngine };
    });
    afterAll(() => suite.cleanUp().finally(cluster?.close));
    for (const { name, run } of suite.checks) test(name, run);
  });
}
