import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { expect, test, vi } from "vitest";
import { kubernetes } from "../../../providers/kubernetes/index.ts";
import { PATIENTLY, useCluster } from "../../support/cluster.ts";
import { repoRoot, scratch } from "../../support/scratch.ts";
import { API_URL, keyPairOf, kubeconfigFile } from "../../support/services/cluster/credentials.ts";
import { busyboxImage, clusterHome, describeWith } from "../../support/services.ts";
import { writeTree } from "../../support/tree.ts";

/** No node has this label, so such a pod is admitted and never runs. */
const NOWHERE = { nodeSelector: { pool: "gpu" } };

vi.setConfig({ testTimeout: 300_000 });

async function setUp(settings = {}) {
  const cluster = await useCluster(settings);
  const proxy = await cluster.proxy();
  const machine = scratch({ env: proxy.env });
  const notes: string[] = [];
  const operation = { env: machine.env, onNote: (note: string) => notes.push(note) };
  const provider = await kubernetes.connect(cluster.namespace, operation);
  function create(
    options = {},
    { image = "unused", name = "one", signal = undefined as AbortSignal | undefined } = {},
  ) {
    const spec = {
      name,
      image,
      labels: {},
      options,
      launch: { env: {}, sidecarEnv: {} },
      engine: () => Promise.reject(),
    };
    return provider.create(spec, { ...operation, signal });
  }
  const template = (content: object) =>
    join(writeTree(machine.root, { "pod.yaml": JSON.stringify(content) }), "pod.yaml");
  const leftovers = async () =>
    (await Promise.all(["Pod", "Secret", "StatefulSet", "Sandbox"].map(cluster.list))).flat();
  async function expectRefused(creating: Promise<unknown>, code: string, message: RegExp): Promise<void> {
    await expect(creating).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
    await expect.poll(leftovers, PATIENTLY).toEqual([]);
  }
  return { cluster, proxy, machine, notes, operation, provider, create, template, expectRefused };
}

describeWith(["kubernetes"], "a pod that cannot be made is reported with its cause, and nothing stays", () => {
  const owned = { kind: "statefulset", storage: "1Gi" };

  test("a quota, also where a StatefulSet would hide it", async () => {
    const { cluster, create, expectRefused } = await setUp();
    await cluster.limit({ pods: "0" });
    for (const options of [{}, owned]) await expectRefused(create(options), "PROVIDER", /exceeded quota/);
  });

  test("no agent-sandbox", async () => {
    const { proxy, create, expectRefused } = await setUp();
    proxy.refuse = (route) => (route.includes("/agents.x-k8s.io/") ? 404 : undefined);
    await expectRefused(create({ ...owned, kind: "sandbox" }), "PROVIDER", /no Sandbox kind/);
  });

  test("a bad option or template", async () => {
    const { create, template, expectRefused } = await setUp();
    for (const [options, code, message] of [
      [{ kind: "statefulset" }, "USAGE", /would have no engine/],
      [{ kind: "job" }, "USAGE", /kind=job .* pod, statefulset or sandbox/],
      [{ storage: "20" }, "USAGE", /storage=20 .* a size/],
      [{ memory: "512m" }, "USAGE", /memory=512m .* such as 4Gi/],
      [{ cpu: "two" }, "USAGE", /cpu=two .* such as 2/],
      [{ grace: "0" }, "USAGE", /grace=0 is not valid/],
      [{ template: "/no/such.yaml" }, "NOT_FOUND", /such.yaml does not exist/],
    ] as const) {
      await expectRefused(create(options), code, message);
    }
    for (const [spec, code, message] of [
      [{ nodeSelektor: {} }, "PROVIDER", /unknown field "spec.nodeSelektor"/],
      [{ securityContext: { runAsUser: 0 } }, "PROVIDER", /violates PodSecurity/],
      // A refusal with 403 that no role would cure.
      [{ priorityClassName: "none" }, "PROVIDER", /no PriorityClass with name none/],
      [{ containers: "agent" }, "CONFIG", /no valid spec.containers/],
    ] as const) {
      await expectRefused(create({ template: template({ spec }) }), code, message);
    }
  });

  test.each(["create pods", "create secrets"])("no permission to %s", async (permission) => {
    const { cluster, create, template, expectRefused } = await setUp();
    await cluster.deny(permission);
    await expectRefused(create({ template: template({ spec: NOWHERE }) }), "AUTH", /cannot create resource/);
  });

  test("no node that fits, which is told at once", async () => {
    const { notes, create, template, expectRefused } = await setUp();
    const creating = create({ template: template({ spec: NOWHERE }), timeout: "3" });
    await expectRefused(creating, "PROVIDER", /within 3 s: it cannot be scheduled: 0\/\d+ nodes are available/);
    expect(notes[0]).toContain("cannot be scheduled");
  });

  test("an image that cannot be pulled", async () => {
    const { create, expectRefused } = await setUp();
    await expectRefused(create({}, { image: "no-such-image:1" }), "PROVIDER", /ImagePullBackOff.*no-such-image:1/);
  });

  test("an interruption", async () => {
    const { cluster, create, template, expectRefused } = await setUp();
    const interrupt = new AbortController();
    const creating = create({ ...owned, template: template({ spec: NOWHERE }) }, { signal: interrupt.signal });
    await expect.poll(() => cluster.list("Secret"), PATIENTLY).toHaveLength(1);
    interrupt.abort();
    await expectRefused(creating, "ABORTED", /Interrupted/);
  });
});

describeWith(["kubernetes"], "requests to a cluster", () => {
  test("a 429 is waited out, and named when it lasts", async () => {
    const { proxy, provider, operation } = await setUp();
    proxy.refuse = () => (proxy.calls.length <= 3 ? 429 : undefined);
    await expect(provider.check(operation)).resolves.toContain("Kubernetes v1.34");
    proxy.refuse = () => 429;
    await expect(provider.check(operation)).rejects.toMatchObject({
      hint: expect.stringContaining("limiting requests"),
    });
  });

  test("the check names each missing permission", async () => {
    const { cluster, provider, operation } = await setUp();
    for (const permission of ["create pods/exec", "patch secrets"]) await cluster.deny(permission);
    await expect
      .poll(() => provider.check(operation).catch(String), PATIENTLY)
      .toMatch(/may not create pods\/exec, patch secrets$/);
  });

  test("the check names a namespace that does not exist, to one who may do anything", async () => {
    const { machine } = await setUp();
    const env = { KUBECONFIG: kubeconfigFile(clusterHome().dir, "admin") };
    const { code, stdout } = await machine.bento(["doctor", "k8s://no-such-place"], { env });
    expect([code, stdout]).toEqual([
      expect.toSatisfy(Boolean),
      expect.stringMatching(/no-such-place does not exist.*\n.*kubectl create/),
    ]);
  });

  test("an owner of one pod is listed in its pod's place, and one of several is no sandbox", async () => {
    const { cluster, proxy, provider, operation } = await setUp({ restricted: false });
    proxy.pageSize = 2;
    const spec = { ...NOWHERE, containers: [{ name: "main", image: "unused" }] };
    for (const name of ["a", "b", "c"]) await cluster.create({ kind: "Pod", metadata: { name }, spec });
    for (const [kind, name, replicas] of [
      ["Deployment", "web", 1],
      ["StatefulSet", "many", 2],
    ] as const) {
      const labels = { app: name };
      await cluster.create({
        apiVersion: "apps/v1",
        kind,
        metadata: { name },
        spec: { replicas, selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
      });
    }
    const names = async () => (await provider.list(operation)).map(({ name }) => name).sort();
    await expect.poll(() => cluster.list("Pod"), PATIENTLY).toHaveLength(5);
    expect(await names()).toEqual(["a", "b", "c", "many-0", "web"]);
    await expect(provider.find("many", operation)).rejects.toThrow("has 2 replicas");
    await cluster.deny("list deployments");
    await expect.poll(names, PATIENTLY).toEqual(["a", "b", "c", "many-0", expect.stringMatching(/^web-/)]);
  });

  test("a laptop's registry is refused", async () => {
    const { provider, operation } = await setUp();
    await expect(provider.checkRegistry?.("localhost:5000", operation)).rejects.toThrow("the pod itself");
    await expect(provider.checkRegistry?.("registry.team.svc:5000", operation)).resolves.toBeUndefined();
  });

  test("exec trusts nothing but a status, a whole file and the same pod", async () => {
    const { cluster, proxy, machine, create, operation } = await setUp();
    const template = join(repoRoot, "images/kubernetes/pod-template.yaml");
    const sandbox = await create({ template, storage: "1Gi" }, { image: busyboxImage() });
    const { metadata, spec } = await cluster.get("Pod", "one-0");
    expect(metadata.labels.team).toBe("agents");
    expect(spec.containers[0].env).toContainEqual({ name: "BENTO_MAX_WAIT", value: "30" });

    proxy.onExec = () => ({ dropStatus: true });
    await expect(sandbox.exec(["true"], operation)).rejects.toThrow("before its command reported a status");
    proxy.onExec = () => ({ truncateAt: 1000 });
    await expect(sandbox.download("/bin/busybox", join(machine.root, "copy"), operation)).rejects.toThrow("incomplete");

    await cluster.evict("one-0");
    await expect.poll(() => cluster.sh("one-0", "echo up", "agent"), PATIENTLY).toBe("up");
    expect(await sandbox.exec(["true"], operation)).toMatchObject({
      exitCode: 125,
      stderr: "the pod has been replaced\n",
    });
    await cluster.deny("get pods/exec");
    await expect.poll(() => sandbox.exec(["true"], operation).catch(({ code }) => code), PATIENTLY).toBe("AUTH");
  });
});

describeWith(["kubernetes"], "credentials are found as kubectl finds them", () => {
  async function withFiles(files: (credentials) => Record<string, object | string>, env = {}, build = "binary") {
    const { cluster } = await setUp();
    const machine = scratch({ build, env });
    const { dir } = clusterHome();
    const clusters = [{ name: "c", cluster: { server: API_URL, "certificate-authority": keyPairOf(dir, "ca").cert } }];
    const contexts = ["good", "bad"].map((name) => ({
      name,
      context: { cluster: "c", user: name, namespace: cluster.namespace },
    }));
    const paths = Object.entries(files({ token: cluster.token, ...keyPairOf(dir, "admin") })).flatMap(
      ([name, content]) => {
        const path = join(machine.dir("kube"), name);
        const isConfig = typeof content !== "string";
        writeFileSync(path, isConfig ? JSON.stringify({ clusters, contexts, ...content }) : content, { mode: 0o755 });
        return isConfig ? [path] : [];
      },
    );
    const KUBECONFIG = [join(machine.root, "absent"), ...paths].join(delimiter);
    const doctor = (address = "k8s://") => machine.bento(["doctor", address], { env: { KUBECONFIG } });
    return Object.assign(doctor, { namespace: cluster.namespace });
  }
  const as = (user: object, name = "good") => ({ "current-context": name, users: [{ name, user }] });

  test.each(["binary", "node"])("a client certificate, in the %s build", async (build) => {
    const user = ({ cert, key }) => ({ "client-certificate": cert, "client-key": key });
    const doctor = await withFiles((credentials) => ({ config: as(user(credentials)) }), {}, build);
    expect(await doctor()).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("context good, namespace test-"),
    });
  });

  test("a token file and a credential plugin, relative to the kubeconfig", async () => {
    const doctor = await withFiles(({ token }) => ({
      token,
      plugin: `#!/bin/sh\n[ -n "$KUBERNETES_EXEC_INFO" ] && echo '${JSON.stringify({ status: { token } })}'`,
      config: {
        users: [
          { name: "good", user: { tokenFile: "token" } },
          { name: "bad", user: { exec: { command: "./plugin" } } },
        ],
      },
    }));
    for (const context of ["good", "bad"]) expect((await doctor(`k8s://${doctor.namespace}@${context}`)).code).toBe(0);
    expect((await doctor()).stdout).toMatch(/no current context\n.*Contexts: good, bad/);
  });

  test("the first file wins, and BENTO_KUBE_CONTEXT over that", async () => {
    const files = ({ token }) => ({ first: as({ token }), second: as({ token: "expired" }, "bad") });
    expect((await (await withFiles(files))()).code).toBe(0);
    const doctor = await withFiles(files, { BENTO_KUBE_CONTEXT: "bad" });
    expect(await doctor()).toMatchObject({
      code: 5,
      stdout: expect.stringContaining("does not accept these credentials"),
    });
  });

  test("a server that the CA did not sign is refused, by the binary too", async () => {
    const doctor = await withFiles(({ token }) => ({
      config: { ...as({ token }), clusters: [{ name: "c", cluster: { server: API_URL } }] },
    }));
    expect(await doctor()).toMatchObject({ code: 6, stdout: expect.stringMatching(/certificate/) });
  });

  test("a broken kubeconfig is named without its content", async () => {
    const token = randomBytes(12).toString("hex");
    const KUBECONFIG = join(writeTree(scratch().root, { config: `users: [{token: ${token}\n` }), "config");
    const connecting = kubernetes.connect("agents", { env: { KUBECONFIG } });
    await expect(connecting).rejects.toThrow("is not a valid kubeconfig");
    await expect(connecting).rejects.not.toThrow(token);
  });
});
