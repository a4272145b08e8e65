import { expect, test, vi } from "vitest";
import { PATIENTLY } from "../support/cluster.ts";
import { ownPod, setUp } from "../support/kubernetes/sandboxes.ts";
import { describeWith } from "../support/services.ts";

vi.setConfig({ testTimeout: 400_000 });

const LIMIT_RANGE = {
  kind: "LimitRange",
  metadata: { name: "limits" },
  spec: {
    limits: [
      {
        type: "Container",
        min: { cpu: "100m", memory: "128Mi" },
        max: { cpu: "2", memory: "2Gi" },
        defaultRequest: { cpu: "250m", memory: "256Mi" },
        default: { cpu: "1", memory: "512Mi" },
        maxLimitRequestRatio: { cpu: "4", memory: "4" },
      },
    ],
  },
};
const QUOTA = { "requests.cpu": "4", "requests.memory": "8Gi", "limits.cpu": "8", "limits.memory": "8Gi" };

describeWith(["kubernetes"], "under a shared cluster's policies", () => {
  test("a sandbox runs with a LimitRange's defaults, a quota and a read-only root, and a refusal names its remedy", async () => {
    const { cluster, machine, app, at, migrate, fromImages, template } = await setUp();
    const refusal = async (...flags: string[]) =>
      (await machine.bento(["migrate", app, at("one"), ...fromImages, ...flags])).stderr;
    await cluster.limit(QUOTA);
    expect(await refusal()).toMatch(/must specify limits.cpu[\s\S]*--option cpu=/);
    await cluster.create(LIMIT_RANGE);
    expect(await refusal("-o", "cpu=3")).toMatch(
      /maximum cpu usage per Container is 2[\s\S]*LimitRange with --option cpu=/,
    );

    const readOnly = template({
      containers: [{ name: "workload", securityContext: { readOnlyRootFilesystem: true } }],
    });
    await migrate(app, at("one"), ...fromImages, ...readOnly, "-o", "memory=1Gi");
    expect(await cluster.sh("one", "cat notes.md")).toBe("only here");
    // Helpers that have ended reserve nothing.
    expect((await cluster.get("ResourceQuota", "quota")).status.used).toMatchObject({
      "requests.memory": "1Gi",
      "requests.cpu": "250m",
    });
  });

  test("an injected pod is admitted where its workload is", async () => {
    const { cluster, inject } = await setUp({ restricted: false });
    await cluster.create(LIMIT_RANGE);
    await cluster.limit(QUOTA);
    async function admit(resources: object | undefined, ...flags: string[]) {
      const pod = ownPod("own", "true");
      Object.assign(pod.spec.containers[0], { resources });
      const { spec } = await cluster.create(await inject(pod, ...flags), { dryRun: true });
      return spec.initContainers.at(-1).resources.requests;
    }
    const large = { limits: { cpu: 2, memory: "2Gi" } };
    expect(await admit(undefined)).toEqual({ cpu: "250m", memory: "256Mi" });
    expect(await admit({ requests: { cpu: 0.1 }, limits: { cpu: "400m", memory: "1Gi" } })).toEqual({
      cpu: "100m",
      memory: "256Mi",
    });
    await expect(admit(large)).rejects.toThrow("ratio");
    expect(await admit(large, "--requests", "cpu=500m,memory=512Mi")).toEqual({ cpu: "500m", memory: "512Mi" });
  });

  test("a workspace on a volume of root's fails with the remedy, and works with it", async () => {
    const { cluster, machine, app, at, migrate, fromImages, template, names } = await setUp({ restricted: false });
    const containers = [{ name: "workload", volumeMounts: [{ name: "work", mountPath: "/workspace" }] }];
    // The kubelet applies no fsGroup to a folder of the node's, just as with NFS.
    const hostPath = { path: `/var/lib/${cluster.namespace}`, type: "DirectoryOrCreate" };
    const ofRoot = template({ containers, volumes: [{ name: "work", hostPath }] });
    const { stderr } = await machine.bento(["migrate", app, at("one"), ...fromImages, ...ofRoot]);
    expect(stderr).toMatch(/User 1000 may not write the volume for \/workspace. Set the pod's securityContext.fsGroup/);
    expect(await names("Pod")).toEqual([]);

    const resources = { requests: { storage: "1Gi" } };
    await cluster.create({
      kind: "PersistentVolumeClaim",
      metadata: { name: "work" },
      spec: { accessModes: ["ReadWriteOnce"], resources },
    });
    const ofGroup = template({ containers, volumes: [{ name: "work", persistentVolumeClaim: { claimName: "work" } }] });
    await migrate(app, at("one"), ...fromImages, ...ofGroup);
    expect(await cluster.sh("one", "stat -c %u .; cat notes.md")).toBe("0\nonly here");
  });

  test("with a role for pods only, storage makes a pod, and says what that cannot survive", async () => {
    const { cluster, machine, app, at, fromImages, names } = await setUp();
    await cluster.deny("create statefulsets");
    const { code, stderr } = await machine.bento(["migrate", app, at("one"), ...fromImages, "-o", "storage=1Gi"]);
    expect([code, stderr]).toEqual([0, expect.stringMatching(/end with its pod.*kind=statefulset/)]);
    await expect.poll(() => names("PersistentVolumeClaim"), PATIENTLY).toEqual(["one-bento-data"]);
  });
});
