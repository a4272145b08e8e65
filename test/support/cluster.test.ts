import { expect, test, vi } from "vitest";
import { PATIENTLY, useCluster } from "./cluster.ts";
import { busyboxImage, describeWith, services } from "./services.ts";

vi.setConfig({ testTimeout: 300_000 });

describeWith(["kubernetes"], "the test cluster", () => {
  test("runs a pod that reaches the registry", async () => {
    const cluster = await useCluster({ restricted: false });
    const containers = [{ name: "workload", image: busyboxImage(), command: ["sleep", "600"] }];
    await cluster.create({ kind: "Pod", metadata: { name: "one" }, spec: { containers } });
    const script = `wget -qO- http://${services.containerRegistry}/v2/`;
    await expect.poll(() => cluster.sh("one", script), PATIENTLY).toBe("{}");
  });
});
