import { execFileSync } from "node:child_process";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { stringify } from "yaml";
import { shell } from "../../../providers/kubernetes/containers.ts";
import { injectSidecar } from "../../../providers/kubernetes/inject.ts";
import { amountOf } from "../../../providers/kubernetes/quantity.ts";
import { launchScripts } from "../../../providers/kubernetes/two-container-pods.ts";
import { PATIENTLY, parseManifests, shippedManifests, useCluster } from "../../support/cluster.ts";
import { scratch } from "../../support/scratch.ts";
import { busyboxImage, describeWith } from "../../support/services.ts";
import { writeTree } from "../../support/tree.ts";

const options = { file: "app.yaml", engineImage: "engine:1", workspace: "/workspace", remote: "registry.test/work" };

const COMMENTED = `# About this file

apiVersion: v1
kind:   Service   # oddly spaced, and none of our business
metadata: {name: agent}
---
# About the StatefulSet
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: agent # its name
spec:
  selector:
    matchLabels: {app: agent}
  template:
    spec:
      initContainers:
      # Runs first
      - name: install
        image: "node:22"
      containers:
      - name: agent
        image: 'node:22'
        env:
        - name: DEBUG
          value: "on"

        volumeMounts:
        # The claim below
        - name: work
          mountPath: /workspace
      volumes:
      - name: work
        persistentVolumeClaim: {claimName: work}
      - name: keys
        secret:
          secretName: keys
          defaultMode: 0400
# The end
...
---
# Nothing but a comment
`;

test("only adds lines, and changes nothing the second time", () => {
  const first = injectSidecar(COMMENTED, options);
  const lines = first.text.split("\n");
  const kept = COMMENTED.split("\n").filter((line) => {
    const at = lines.indexOf(line);
    return at >= 0 && lines.splice(0, at + 1);
  });
  expect(kept.join("\n")).toBe(COMMENTED);
  expect(first.text.match(/#.*/g)?.filter((comment) => COMMENTED.includes(comment))).toEqual(COMMENTED.match(/#.*/g));
  expect(first).toMatchObject({ injected: ["StatefulSet/agent"], warnings: [] });
  expect(injectSidecar(first.text, options)).toEqual({
    text: first.text,
    injected: [],
    unchanged: ["StatefulSet/agent"],
    warnings: [],
  });
});

test("shares the workspace's own volume, and restores before the user's init containers", () => {
  const { spec } = parseManifests(injectSidecar(COMMENTED, options).text)[1].spec.template;
  expect(spec.initContainers.map(({ name }) => name)).toEqual(["bento-engine", "bento-prepare", "bento", "install"]);
  const mounts = spec.initContainers[2].volumeMounts;
  expect(mounts).toEqual(spec.containers[0].volumeMounts);
  expect(mounts.filter(({ mountPath }) => mountPath === "/workspace")).toEqual([
    { name: "work", mountPath: "/workspace" },
  ]);
  expect(spec.volumes[1].secret.defaultMode).toBe(0o400);
});

const { template } = shippedManifests("controller-job.yaml")[0].spec;
const selector = { matchLabels: { app: "a" } };
const objectOf = (kind: string, spec: object) => ({ kind, metadata: { name: "a" }, spec });

const lasting = { metadata: { labels: selector.matchLabels }, spec: { ...template.spec, restartPolicy: "Always" } };
const KINDS = [
  ["Pod", template.spec],
  ["Deployment", { selector, template: lasting }],
  ["StatefulSet", { selector, template: lasting }],
  ["Job", { template }],
] as const;

test.each(KINDS)("a %s gets the same sidecar as YAML, as JSON and in a List", (kind, own) => {
  const object = objectOf(kind, own);
  const secretly = { ...options, secret: "bento" };
  const [fromYaml] = parseManifests(injectSidecar(stringify(object), secretly).text);
  expect(JSON.parse(injectSidecar(JSON.stringify(object), secretly).text)).toEqual(fromYaml);
  expect(parseManifests(injectSidecar(stringify({ kind: "List", items: [object] }), secretly).text)[0].items).toEqual([
    fromYaml,
  ]);
  const spec = fromYaml.spec.template?.spec ?? fromYaml.spec;
  expect(spec).toMatchObject({ shareProcessNamespace: true, terminationGracePeriodSeconds: 180 });
  expect(spec.initContainers.at(-1)).toMatchObject({
    restartPolicy: "Always",
    startupProbe: { httpGet: { path: "/readyz" } },
  });
});

test.each(["a", "b", "c"])("anchors and merge keys carry nothing of container %s to the others", (container) => {
  const source = `kind: Pod
metadata: {name: p}
spec:
  containers:
    - &base
      name: a
      image: x
      env: &env
        - {name: A, value: "1"}
    - {name: b, image: x, env: *env}
    - <<: *base
      name: c
`;
  const { containers } = parseManifests(injectSidecar(source, { ...options, container }).text)[0].spec;
  for (const { name, env, volumeMounts } of containers) {
    expect(env.map((variable) => variable.name).slice(0, 2)).toEqual(name === container ? ["A", "HOME"] : ["A"]);
    expect(volumeMounts !== undefined).toBe(name === container);
  }
});

test.each([
  ["a: [", /app.yaml is not valid YAML: .* line 1/],
  ["kind: Pod\nspec: *nowhere", /not valid YAML/],
  ["", /holds no Pod/],
  ["kind: Service", /holds no Pod/],
  ["kind: Job\nspec: {}", /no valid spec.template/],
  ["kind: Pod\nspec: {containers: []}", /no containers/],
  ["kind: Pod\nspec: {containers: [{name: a}]}", /names no image/],
  ["kind: Pod\nspec: {containers: [{name: bento, image: x}]}", /uses the name bento already/],
  ["kind: Pod\nspec: {hostPID: true, containers: [{name: a, image: x}]}", /hostPID/],
  [
    "kind: Pod\nspec: {containers: [{name: a, image: x, volumeMounts: [{name: v, mountPath: /run/bento}]}]}",
    /mounts \/run\/bento already/,
  ],
])("refuses %j", (source, message) => {
  expect(() => injectSidecar(source, options)).toThrow(message);
});

test("warns of what would lose or mix checkpoints", () => {
  const warnings = (kind: string, spec: object, remote?: string) =>
    injectSidecar(stringify(objectOf(kind, { template, ...spec })), { ...options, remote }).warnings.join();
  expect(warnings("StatefulSet", {})).toContain("nothing to restore");
  expect(warnings("StatefulSet", { replicas: 3 }, "r.test/w")).toContain("share one remote");
  expect(warnings("StatefulSet", { replicas: 3 }, "r.test/$(POD_NAME)")).toBe("");
  expect(warnings("Deployment", {}, "r.test/$(POD_NAME)")).toContain("will not find");
  expect(warnings("Deployment", { strategy: { type: "RollingUpdate" } }, "r.test/w")).toContain("Recreate");
  expect(warnings("Job", {}, "r.test/w")).toContain("podReplacementPolicy");
});

test.each([undefined, {}, { type: "RollingUpdate", rollingUpdate: { maxSurge: 1 } }])(
  "a Deployment with the strategy %j gets one that waits for the old pod",
  (strategy) => {
    const { text } = injectSidecar(stringify(objectOf("Deployment", { template, strategy })), options);
    expect(parseManifests(text)[0].spec.strategy).toEqual({ type: "Recreate" });
  },
);

test("--in-place keeps the file's mode and line ends, and takes the remote from bento.yaml", async () => {
  const machine = scratch();
  const content = COMMENTED.replaceAll("\n", "\r\n");
  const file = join(
    writeTree(machine.root, { "app.yaml": { content, mode: 0o640 }, "bento.yaml": "remote: r.test/mine\n" }),
    "app.yaml",
  );
  const first = await machine.bento(["k8s", "inject", "-f", file, "--in-place"]);
  expect(first).toMatchObject({ code: 0, stdout: "", stderr: expect.stringContaining("No engine image is published") });
  const text = readFileSync(file, "utf8");
  expect(text).toContain("value: r.test/mine\r\n");
  expect(text).not.toMatch(/[^\r]\n/);
  const { ino, mode } = statSync(file);
  expect(mode & 0o777).toBe(0o640);
  expect((await machine.bento(["k8s", "inject", "-f", file, "-i"])).stderr).toContain("has the sidecar already");
  expect(statSync(file).ino).toBe(ino);
});

const awkward = fc.string({ unit: fc.constantFrom(..."$()'\"\\`\n a;A*é") });

describeWith(["kubernetes"], "a real cluster", () => {
  test("admits each restricted kind with its sidecar, at the restricted level", { timeout: 300_000 }, async () => {
    const cluster = await useCluster();
    for (const [kind, own] of KINDS) {
      const [object] = parseManifests(
        injectSidecar(stringify(objectOf(kind, own)), { ...options, secret: "bento" }).text,
      );
      const { spec } = await cluster.create(object, { dryRun: true });
      // Pod Security refuses only pods. Of their owners it merely warns.
      const pod = await cluster.create(objectOf("Pod", spec.template?.spec ?? spec), { dryRun: true });
      expect(pod.spec.initContainers.at(-1)).toMatchObject({ name: "bento", restartPolicy: "Always" });
    }
  });

  test("leaves our scripts as they are when it expands variables", { timeout: 300_000 }, async () => {
    const cluster = await useCluster({ restricted: false });
    const scripts = ["$(A)", "$$(A)", "$$$", "$é", ...fc.sample(awkward, { seed: 1, numRuns: 300 })];
    const command = [
      "sh",
      "-c",
      'printf "%s|" "$@" >/tmp/out; exec sleep 600',
      "sh",
      ...scripts.map((script) => shell(script)[2]),
    ];
    const env = ["A", "a"].map((name) => ({ name, value: "expanded" }));
    await cluster.create(objectOf("Pod", { containers: [{ name: "workload", image: busyboxImage(), command, env }] }));
    await expect.poll(() => cluster.sh("a", "cat /tmp/out"), PATIENTLY).toBe(`${scripts.join("|")}|`);
  });
});

test("quantities are read as Kubernetes writes them", () => {
  const quantities = [2, "0.5", "250m", "1k", "1M", "1Ki", "1.5Gi", "1e3", "1E", "1 Gi", "1gb", "-1", ""];
  expect(quantities.map(amountOf)).toEqual([
    2,
    0.5,
    0.25,
    1e3,
    1e6,
    1024,
    1.5 * 2 ** 30,
    1e3,
    1e18,
    ...Array(4).fill(Number.NaN),
  ]);
  const pod = stringify(objectOf("Pod", template.spec));
  expect(() => injectSidecar(pod, { ...options, requests: "cpu=1,memory=1gb" })).toThrow('not "memory=1gb"');
});

test("the workload of a two-container pod gets its arguments and variables as they are", () => {
  const { root } = scratch();
  const property = fc.property(awkward, awkward, (argument, value) => {
    const command = ["sh", "-c", 'printf "%s|%s" "$0" "$VALUE"', argument];
    const script = launchScripts({ command, env: { VALUE: value }, sidecarEnv: {} }, root)["workload.sh"];
    return (
      execFileSync("sh", ["-c", script], { env: { PATH: process.env.PATH } }).toString() === `${argument}|${value}`
    );
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
});
