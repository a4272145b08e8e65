import { readFileSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { PATIENTLY } from "../support/cluster.ts";
import { expectContinues, WRITER } from "../support/containers.ts";
import { deploymentOf, newRemote, ownPod, setUp } from "../support/kubernetes/sandboxes.ts";
import { busyboxImage, describeWith, startRegistry, uniqueName } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

vi.setConfig({ testTimeout: 400_000 });

const STATEFUL = ["-o", "kind=statefulset"];
const IDLE = "trap exit TERM; sleep 1000 & wait";

describeWith(["kubernetes"], "a pod that is replaced", () => {
  test("after an eviction has the last write, from a registry with TLS and a login, over exec v4", async () => {
    const { cluster, machine, app, at, secret, logOf, expectWriting, fromImages, stateOf, localFile } = await setUp();
    await using registry = await startRegistry({ auth: "basic", tls: true });
    writeTree(machine.home, {
      ".docker/config.json": registry.dockerConfig,
      [`.docker/certs.d/${registry.containerHost}/ca.crt`]: readFileSync(registry.caFile),
    });
    const proxy = Object.assign(await cluster.proxy(), { protocol: "v4" });
    const env = { ...proxy.env, BENTO_PLAINHTTP: "" };
    const via = ["--via", `${registry.containerHost}/${uniqueName("work")}`, "--share-login"];
    await machine.json(["migrate", app, at("one"), ...fromImages, ...via, ...STATEFUL, "--", ...WRITER], { env });
    await expectWriting("one-0");
    const launch = JSON.parse(atob((await cluster.list("Secret"))[0].data["launch.json"]));
    const visible = JSON.stringify([proxy.calls, await cluster.list("Pod"), await cluster.list("StatefulSet")]);
    const login = btoa(`${registry.username}:${registry.password}`);
    expect(launch.dockerConfig).toContain(login);
    for (const hidden of [launch.sidecarEnv.BENTO_SECRET_KEY, login]) expect(visible).not.toContain(hidden);

    await cluster.sh("one-0", "echo last > last.txt");
    const before = await logOf("one-0");
    await cluster.evict("one-0");
    await expectWriting("one-0");
    expect(await cluster.sh("one-0", "cat last.txt .env")).toBe(`last\n${secret}`);
    expectContinues(await logOf("one-0"), before);
    await expect.poll(() => stateOf("one"), PATIENTLY).toBe("running");

    // Once the work has left, a replacement must not run it a second time.
    await machine.json(["migrate", at("one"), "back"], { env });
    expectContinues(localFile("back/log"), before);
    expect((await cluster.list("Secret"))[0].data).toBeUndefined();
  });

  test.each([
    ["has nothing to restore from", false],
    ["waits for its registry", true],
  ])("and %s is listed as unrestored, and is no source", async (_title, hasRemote) => {
    const { cluster, machine, app, at, migrate, fromImages, stateOf, names, localFile } = await setUp();
    await using registry = await startRegistry();
    const via = hasRemote ? ["--via", `${registry.containerHost}/work`] : [];
    await migrate(app, at("one"), ...fromImages, ...STATEFUL, ...via, "-o", "grace=3s", "--", "sh", "-c", IDLE);
    await registry.stop();
    await cluster.evict("one-0");
    await expect.poll(() => cluster.sh("one-0", "echo up"), PATIENTLY).toBe("up");
    expect(await stateOf("one")).toBe("unrestored");

    const { code, stderr } = await machine.bento(["migrate", at("one"), app, "--remove-source"]);
    expect([code, stderr]).toEqual([expect.toSatisfy(Boolean), expect.stringContaining("has not restored")]);
    expect([localFile("app/notes.md"), await names("StatefulSet")]).toEqual(["only here", ["one"]]);
    if (!hasRemote) return;
    await registry.start();
    await expect.poll(() => cluster.sh("one-0", "cat notes.md"), PATIENTLY).toBe("only here");
  });

  test("after its node was drained has the files of --option storage, with no remote", async () => {
    const { cluster, machine, app, at, logOf, expectWriting, migrate, template, names } = await setUp();
    const node = await cluster.addNode();
    await migrate(
      app,
      at("one"),
      "--image",
      busyboxImage(),
      "-o",
      "storage=1Gi",
      ...template(node.placement),
      "--",
      ...WRITER,
    );
    await expectWriting("one-0");
    expect((await cluster.get("Pod", "one-0")).spec.nodeName).toBe(node.name);
    const before = await logOf("one-0");

    await expect(cluster.kubectl("drain", node.name)).rejects.toThrow("--delete-emptydir-data");
    await cluster.kubectl("drain", node.name, "--delete-emptydir-data");
    await expectWriting("one-0");
    expect((await cluster.get("Pod", "one-0")).spec.nodeName).toBe("node1");
    expectContinues(await logOf("one-0"), before);
    await machine.json(["sandbox", "rm", at("one")]);
    await expect.poll(() => names("PersistentVolumeClaim"), PATIENTLY).toEqual([]);
  });

  test("after its node has hung, come back and been killed has the newest work that was pushed", async () => {
    const { cluster, machine, app, at, migrate, fromImages, template, localFile } = await setUp();
    const [remote, node] = [newRemote(), await cluster.addNode()];
    const quickly = [{ name: "bento", env: [{ name: "BENTO_DEBOUNCE", value: "0.2" }] }];
    const options = [...fromImages, ...STATEFUL, ...template({ ...node.placement, initContainers: quickly })];
    await migrate(app, at("one"), ...options, "--via", remote, "--", "sh", "-c", IDLE);
    const work = () => cluster.sh("one-0", "cat work");
    async function writeAndPush(word: string): Promise<void> {
      await cluster.sh("one-0", `echo ${word} >> work`);
      const pushed = () =>
        machine
          .json(["open", remote, "check"])
          .then(() => localFile("check/work"))
          .catch(String);
      await expect.poll(pushed, PATIENTLY).toBe(await work());
    }
    // What an administrator, or the cloud's node controller, does for a node that does not answer.
    async function giveUpOn(name: string): Promise<void> {
      await cluster.patch("Node", name, { spec: { unschedulable: true } });
      await cluster.remove("Pod", "one-0", { gracePeriodSeconds: 0 });
    }

    await writeAndPush("first");
    await cluster.sh("one-0", "(while :; do echo stale >> ticks; sleep 1; done) >/dev/null 2>&1 &");
    node.hang();
    await giveUpOn(node.name);
    await expect.poll(work, PATIENTLY).toBe("first");
    await writeAndPush("second");
    // The old pod wakes, writes and pushes. Later it is told to end, and makes its last push.
    node.resumePods();
    const tags = async () => (await fetch(`http://${remote.replace("/", "/v2/")}/tags/list`)).text();
    await expect.poll(tags, PATIENTLY).toContain('"latest-');
    node.resume();
    await expect.poll(node.runningPods, PATIENTLY).toBe(0);

    await cluster.patch("Node", node.name, { spec: { unschedulable: false } });
    await cluster.evict("one-0");
    await expect.poll(work, PATIENTLY).toBe("first\nsecond");
    expect((await cluster.get("Pod", "one-0")).spec.nodeName).toBe(node.name);
    await writeAndPush("third");
    await node.kill();
    await giveUpOn(node.name);
    await expect.poll(work, PATIENTLY).toBe("first\nsecond\nthird");
  });

  test("in each rollout of an injected Deployment has its predecessor's work, also when the two overlap", async () => {
    const { cluster, machine, at, inject, names } = await setUp({ restricted: false });
    const script = `cd /workspace; cat history > /tmp/found; ${IDLE}`;
    await cluster.create(await inject(deploymentOf(ownPod("own", script)), "--remote", newRemote()));
    let pod = "";
    /** Waits for the next pod, and gives what its workload found as it started. */
    async function nextPod(): Promise<string> {
      await expect.poll(() => names("Pod"), PATIENTLY).toEqual([expect.toSatisfy((name) => name !== pod)]);
      [pod] = await names("Pod");
      await expect.poll(() => cluster.sh(pod, "ls /tmp/found"), PATIENTLY).not.toBe("");
      return cluster.sh(pod, "cat /tmp/found");
    }
    /** The write is too recent to have been saved when the next pod is made. */
    async function writeAndRoll(word: string, type: string | undefined = undefined): Promise<void> {
      await cluster.sh(pod, `echo ${word} >> /workspace/history`);
      const template = { metadata: { annotations: { after: word } } };
      await cluster.patch("Deployment", "own", { spec: { template, strategy: { type } } });
    }

    await nextPod();
    await writeAndRoll("one");
    expect(await nextPod()).toBe("one");
    await writeAndRoll("two", "RollingUpdate");
    await nextPod();
    // Whichever of the two pods' work that has come to, this pod's must be what the next one gets.
    const newest = `${await cluster.sh(pod, "cat /workspace/history")}\nthree`;
    await cluster.patch("Deployment", "own", { spec: { strategy: { type: "Recreate", rollingUpdate: null } } });
    await writeAndRoll("three");
    expect(await nextPod()).toBe(newest);
    expect(await machine.json(["status", "--sandbox", at("own")])).toMatchObject({ dir: "/workspace" });
  });
});
