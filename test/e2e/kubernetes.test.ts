import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import * as library from "../../index.ts";
import { runIn } from "../support/clouds/containers.ts";
import { expectContinues, WRITER } from "../support/containers.ts";
import { engineImage } from "../support/engine-image.ts";
import { parseManifests, shippedManifests, startKubernetes } from "../support/kubernetes.ts";
import { scratch } from "../support/scratch.ts";
import { busyboxImage, debianImage, describeWith, services, startRegistry, uniqueName } from "../support/services.ts";
import { until } from "../support/sidecar.ts";
import { writeTree } from "../support/tree.ts";

async function setUp(settings = {}, build = "binary") {
  const cluster = await startKubernetes(settings);
  onTestFinished(cluster.close);
  const machine = scratch({ build, env: { ...cluster.env, BENTO_PLAINHTTP: "1" } });
  const secret = randomBytes(16).toString("hex");
  const app = writeTree(machine.dir("app"), { "notes.md": "only here\n", ".env": `TOKEN=${secret}\n` });

  /** Empty while the container is not running. */
  async function sh(pod: string, script: string, name = "workload"): Promise<string> {
    const container = cluster.container(pod, name);
    const result = container && (await runIn(container, ["sh", "-c", script]).catch(() => undefined));
    return result?.stdout.trim() ?? "";
  }
  const logOf = (pod: string, name?: string) => sh(pod, "cat /workspace/log", name);
  async function expectWriting(pod: string, name?: string): Promise<void> {
    const before = (await logOf(pod, name)).length;
    await until(async () => (await logOf(pod, name)).length > before);
  }
  const migrate = (...args: string[]) => machine.json(["migrate", ...args]);
  const fromImages = ["--image", busyboxImage(), "-o", `engine-image=${engineImage()}`];
  return { cluster, machine, app, secret, sh, logOf, expectWriting, migrate, fromImages };
}

function ownPod(name: string, spec = {}) {
  const command = ["sh", "-c", `mkdir -p /workspace; cd /workspace; (${WRITER[2]}) & exec sleep 1000`];
  const containers = [{ name: "workload", image: busyboxImage(), command }];
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name },
    spec: { terminationGracePeriodSeconds: 1, containers, ...spec },
  };
}

// Whichever test comes first also builds the engine image.
vi.setConfig({ testTimeout: 300_000 });

describeWith(["docker", "registry"], "migrations on Kubernetes", () => {
  test("a workload goes from pod to pod and back into the first", async () => {
    const { cluster, machine, app, secret, sh, logOf, expectWriting, migrate, fromImages } = await setUp({}, "node");
    const first = await migrate(app, "k8s://agents/one", ...fromImages, "--image", debianImage(), "--", ...WRITER);
    expect(first).toMatchObject({ route: "relay", created: true });
    await expectWriting("one");
    expect(await sh("one", "stat -c %u . $HOME; cat .env; printenv BENTO_SECRET_KEY || echo unset")).toBe(
      `1000\n1000\nTOKEN=${secret}\nunset`,
    );

    expect(await migrate("k8s://agents/one", "k8s://agents/two", ...fromImages)).toMatchObject({ command: WRITER });
    await expectWriting("two");
    const left = await logOf("one", "bento");
    expectContinues(await logOf("two"), left);
    // The kubelet restarts the released container, which must not run the workload again.
    await until(() => cluster.pod("one").status.containerStatuses[0].restartCount === 1);
    expect(await logOf("one", "bento")).toBe(left);

    await migrate("k8s://agents/two", "k8s://agents/one", "--remove-source");
    await expectWriting("one");
    expect(cluster.list("Pod").map(({ metadata }) => metadata.name)).toEqual(["one"]);
    expect(cluster.list("Secret")).toHaveLength(1);
    const status = await machine.json([
      "sandbox",
      "exec",
      "k8s://agents/one",
      "--",
      "/opt/bento/bin/bento",
      "workload",
      "status",
      "--json",
    ]);
    expect(JSON.parse(status.stdout).sidecar.state).not.toBe("retired");
    expectContinues(await logOf("one"), left);
  });

  test("an evicted StatefulSet restores its last write by itself, over exec v4 and with a login", async () => {
    const { cluster, machine, app, secret, sh, logOf, expectWriting, migrate, fromImages } = await setUp({
      protocol: "v4",
    });
    await using registry = await startRegistry({ auth: "basic" });
    writeTree(machine.home, { ".docker/config.json": registry.dockerConfig });
    const via = ["--via", `${registry.containerHost}/${uniqueName("work")}`];
    await migrate(app, "k8s://agents/one", ...fromImages, ...via, "-o", "kind=statefulset", "--", ...WRITER);
    await expectWriting("one-0");
    const [{ data }] = cluster.list("Secret");
    const key = /BENTO_SECRET_KEY='(.+)'/.exec(atob(data["sidecar.sh"]))?.[1];
    const { auth } = Object.values<{ auth: string }>(JSON.parse(atob(data["config.json"])).auths)[0];
    const visible = JSON.stringify([cluster.requests, cluster.list("Pod"), cluster.list("StatefulSet")]);
    for (const hidden of [key, auth]) expect(hidden && visible.includes(hidden)).toBe(false);

    await sh("one-0", "echo last > last.txt");
    const before = await logOf("one-0");
    await cluster.evict("one-0");
    await expectWriting("one-0");
    expect(await sh("one-0", "cat last.txt .env")).toBe(`last\nTOKEN=${secret}`);
    expectContinues(await logOf("one-0"), before);

    // Once the work has left, a replacement must not run it a second time.
    await migrate("k8s://agents/one", "back");
    expectContinues(readFileSync(join(machine.root, "back/log"), "utf8"), before);
    expect(cluster.list("Secret")[0].data).toEqual({});
  });

  test("an injected Deployment restores before its workload starts", async () => {
    const { cluster, machine, sh } = await setUp({ restricted: false });
    const command = ["sh", "-c", "trap exit TERM; echo start >> /workspace/starts; sleep 1000 & wait"];
    const labels = { app: "own" };
    const template = {
      metadata: { labels },
      spec: { containers: [{ name: "workload", image: busyboxImage(), command }] },
    };
    const input = JSON.stringify({
      apiVersion: "apps/v1",
      kind: "Deployment",
      metadata: { name: "own" },
      spec: { selector: { matchLabels: labels }, template },
    });
    const remote = `${services.containerRegistry}/${uniqueName("own")}`;
    const flags = ["--remote", remote, "--engine-image", engineImage(), "-e", "BENTO_PLAINHTTP=1"];
    cluster.apply(parseManifests((await machine.bento(["k8s", "inject", "-f", "-", ...flags], { input })).stdout)[0]);
    const pod = () => cluster.list("Pod")[0].metadata.name;
    await until(() => sh(pod(), "cat /workspace/starts"));
    await cluster.evict(pod());
    await until(() => sh(pod(), "cat /workspace/starts"));
    await expect.poll(() => sh(pod(), "cat /workspace/starts"), { timeout: 20_000 }).toBe("start\nstart");
    expect(await machine.json(["status", "--sandbox", "k8s://agents/own"])).toMatchObject({ dir: "/workspace" });
  });

  test("a pod with no engine is a source, and goes on running when the target cannot be made", async () => {
    const { cluster, machine, logOf, expectWriting, migrate, fromImages } = await setUp({
      restricted: false,
      podQuota: 1,
    });
    cluster.apply(ownPod("own"));
    await expectWriting("own");
    const refused = await machine.bento(["migrate", "k8s://agents/own", "k8s://agents/new", ...fromImages]);
    expect(refused).toMatchObject({ code: 6, stderr: expect.stringContaining("exceeded quota") });
    await expectWriting("own");

    await migrate("k8s://agents/own", "back");
    expect(readFileSync(join(machine.root, "back/log"), "utf8").trim()).toBe(await logOf("own"));
  });

  test("a target that is evicted midway is named, and nothing is left of it", async () => {
    const { cluster, machine, app, fromImages } = await setUp();
    cluster.faults.exec = async (command) => {
      if (command.at(-1) === "-s") await cluster.evict("one", 0);
      return {};
    };
    const result = await machine.bento(["migrate", app, "k8s://agents/one", ...fromImages]);
    expect(result.code).not.toBe(0);
    expect(result.stderr).toMatch(/pod agents\/one/);
    expect([...cluster.list("Pod"), ...cluster.list("Secret")]).toEqual([]);
  });

  test("a workload or sidecar that cannot start fails the migration with its reason", async () => {
    const { cluster, machine, app, fromImages } = await setUp();
    const missing = await machine.bento(["migrate", app, "k8s://agents/one", ...fromImages, "--", "no-such-agent"]);
    expect(missing.stderr).toContain("no-such-agent: command not found");
    const spec = { initContainers: [{ name: "bento", env: [{ name: "BENTO_MAX_WAIT", value: "soon" }] }] };
    writeFileSync(join(machine.root, "pod.yaml"), JSON.stringify({ spec }));
    const broken = await machine.bento(["migrate", app, "k8s://agents/one", ...fromImages, "-o", "template=pod.yaml"]);
    expect(broken.stderr).toMatch(/its sidecar failed: .*soon/);
    expect(cluster.list("Pod")).toEqual([]);
  });

  test("a suspended Sandbox with a volume is a source, without running again", async () => {
    const { cluster, machine, app, logOf, expectWriting, migrate } = await setUp();
    await migrate(
      app,
      "k8s://agents/one",
      "--image",
      busyboxImage(),
      "-o",
      "kind=sandbox",
      "-o",
      "storage=1Gi",
      "--",
      ...WRITER,
    );
    await expectWriting("one");
    const before = await logOf("one");
    cluster.list("Sandbox")[0].spec.operatingMode = "Suspended";
    await cluster.evict("one");
    await migrate("k8s://agents/one", "back");
    expectContinues(readFileSync(join(machine.root, "back/log"), "utf8"), before);
    expect(cluster.list("Pod")).toEqual([]);
    expect(cluster.list("Secret")[0].data).toEqual({});
  });

  test("over exec v4 too, a pause that relays a file takes at most 8 requests", async () => {
    const { cluster, machine, app } = await setUp({ protocol: "v4" });
    const command = ["sh", "-c", "while :; do head -c 600000 /dev/urandom > blob; sleep 0.2; done"];
    const options = { env: machine.env, image: busyboxImage(), providerOptions: { "engine-image": engineImage() } };
    await library.migrate({ ...options, source: app, target: "k8s://agents/one", command });
    const onProgress = ({ phase }) => phase === "send the last change" && cluster.requests.splice(0);
    await library.migrate({ ...options, source: "k8s://agents/one", target: "k8s://agents/two", onProgress });
    const untilLaunched = cluster.requests.findIndex((request) => request.endsWith("command=-s")) + 1;
    expect(untilLaunched).toBeGreaterThan(0);
    expect(untilLaunched, cluster.requests.join("\n")).toBeLessThanOrEqual(8);
  });

  test("the shipped Job migrates from inside the cluster", async () => {
    const { cluster, app, logOf, expectWriting, migrate, fromImages } = await setUp();
    await migrate(app, "k8s://agents/old", ...fromImages, "--", ...WRITER);
    const job = JSON.stringify(shippedManifests("controller-job.yaml")[0]);
    cluster.apply(JSON.parse(job.replaceAll("registry.example.com/bento-engine:latest", engineImage())));
    const { metadata, status } = cluster.list("Pod")[1];
    await until(() => status.phase === "Succeeded" || status.containerStatuses[0].restartCount > 0);
    expect(status.phase, await cluster.log(metadata.name, "controller")).toBe("Succeeded");
    await expectWriting("new");
    expectContinues(await logOf("new"), await logOf("old", "bento"));
  });
});
