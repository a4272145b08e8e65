import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import * as library from "../../index.ts";
import { PATIENTLY, shippedManifests } from "../support/cluster.ts";
import { expectContinues, WRITER } from "../support/containers.ts";
import { newRemote, ownPod, setUp } from "../support/kubernetes/sandboxes.ts";
import { repoRoot } from "../support/scratch.ts";
import { busyboxImage, debianImage, describeWith } from "../support/services.ts";

// Whichever test comes first also starts the cluster and builds the engine image.
vi.setConfig({ testTimeout: 400_000 });

/** Prints the workload's processes. The brackets keep the pattern from finding itself. */
const WRITERS = "grep -l 'ech[o] .i >> log' /proc/[0-9]*/cmdline; echo end";

describeWith(["kubernetes"], "migrations on Kubernetes", () => {
  test("a workload goes back and forth between two pods, and never waits for the kubelet", async () => {
    const { cluster, machine, app, at, secret, logOf, expectWriting, migrate, fromImages, names, stateOf } =
      await setUp({ build: "node" });
    const image = await cluster.image(debianImage());
    const first = await migrate(app, at("one"), ...fromImages, "--image", image, "-o", "grace=90s", "--", ...WRITER);
    expect(first).toMatchObject({ route: "relay", created: true });
    expect(await stateOf("one")).toBe("running");
    await expectWriting("one");
    expect(await cluster.sh("one", "stat -c %u . $HOME; cat .env; printenv BENTO_SECRET_KEY || echo unset")).toBe(
      `1000\n1000\n${secret}\nunset`,
    );

    expect(await migrate(at("one"), at("two"), "--image", busyboxImage())).toMatchObject({ command: WRITER });
    expect((await cluster.get("Pod", "two")).spec.terminationGracePeriodSeconds).toBe(90);
    for (const [from, to] of [
      ["two", "one"],
      ["one", "two"],
    ]) {
      await expectWriting(from);
      await migrate(at(from), at(to));
      expect(await cluster.sh(from, WRITERS)).toBe("end");
      expectContinues(await logOf(to), await logOf(from));
    }
    // A container that restarts is held back for longer each time, and the pause with it.
    for (const { status } of await cluster.list("Pod"))
      expect(status.containerStatuses).toMatchObject([{ restartCount: 0 }]);
    expect(await cluster.sh("two", "wget -qO- 127.0.0.1:9477/metrics")).toContain("bento_saves_total");

    await migrate(at("two"), at("one"), "--remove-source");
    await expectWriting("one");
    expect(await names("Pod")).toEqual(["one"]);
    await expect.poll(() => names("Secret"), PATIENTLY).toHaveLength(1);
    expect(await machine.json(["status", "--sandbox", at("one")])).toMatchObject({ dir: "/workspace" });
  });

  test("a pod with no engine is a source, and goes on running when the target cannot be made", async () => {
    const { cluster, machine, at, logOf, expectWriting, migrate, fromImages, localFile } = await setUp({
      restricted: false,
    });
    await cluster.create(ownPod("own", `mkdir -p /workspace; cd /workspace; (${WRITER[2]}) & exec sleep 1000`));
    await cluster.limit({ pods: "1" });
    await expectWriting("own");
    const refused = await machine.bento(["migrate", at("own"), at("new"), ...fromImages]);
    expect(refused).toMatchObject({ code: 6, stderr: expect.stringContaining("exceeded quota") });
    await expectWriting("own");

    await migrate(at("own"), "back");
    expect(localFile("back/log")).toBe(await logOf("own"));
  });

  test("an injected pod that a migration has left frozen ends when it is deleted, and writes no more", async () => {
    const { cluster, at, inject, expectWriting, migrate, localFile } = await setUp({ restricted: false });
    const remote = newRemote();
    const script = `cd /workspace; trap 'echo late > late; exit' TERM; ${WRITER[2]}`;
    // Were the grace used up, this test would time out first.
    await cluster.create(
      await inject(ownPod("own", script, { terminationGracePeriodSeconds: 3600 }), "--remote", remote),
    );
    await expectWriting("own");
    await migrate(at("own"), "back");
    expect(await cluster.sh("own", "cat /workspace/log", "bento")).toBe(localFile("back/log"));
    await cluster.evict("own");
  });

  test("a target that is deleted midway is named, and nothing is left of it", async () => {
    const { cluster, machine, app, at, fromImages, names } = await setUp();
    const proxy = await cluster.proxy();
    proxy.onExec = async (command) => {
      if (command.includes("endpoint")) await cluster.remove("Pod", "one", { gracePeriodSeconds: 0 });
      return {};
    };
    const result = await machine.bento(["migrate", app, at("one"), ...fromImages], { env: proxy.env });
    expect(result).toMatchObject({
      code: expect.toSatisfy(Boolean),
      stderr: expect.stringContaining(`${cluster.namespace}/one`),
    });
    await expect.poll(async () => [...(await names("Pod")), ...(await names("Secret"))], PATIENTLY).toEqual([]);
  });

  test("a workload or sidecar that cannot start fails the migration with its reason", async () => {
    const { machine, app, at, fromImages, template, names } = await setUp();
    const tuning = template({ initContainers: [{ name: "bento", env: [{ name: "BENTO_MAX_WAIT", value: "soon" }] }] });
    const missing = await machine.bento(["migrate", app, at("one"), ...fromImages, "--", "no-such-agent"]);
    expect(missing.stderr).toMatch(/error: .*no-such-agent/);
    const broken = await machine.bento(["migrate", app, at("two"), ...fromImages, ...tuning]);
    expect(broken.stderr).toMatch(/error: .*sidecar.*soon/);
    expect(await names("Pod")).toEqual([]);
  });

  test("a rollback into an existing pod ends the workload that it had started", async () => {
    const { cluster, machine, app, at, migrate, fromImages, expectWriting } = await setUp();
    await migrate(machine.dir("other"), at("one"), ...fromImages);
    await cluster.sh("one", "echo theirs > theirs");
    const proxy = await cluster.proxy();
    // The Secret is written once the workload runs.
    proxy.refuse = async (route) =>
      /^PATCH .*\/secrets\//.test(route) ? expectWriting("one").then(() => 403) : undefined;
    const result = await machine.bento(["migrate", app, at("one"), "--", ...WRITER], { env: proxy.env });
    expect(result.stderr).toMatch(/error: Cannot update secret/);
    expect(await cluster.sh("one", `${WRITERS}; cat theirs notes.md`)).toBe("end\ntheirs");
  });

  test("a suspended Sandbox with a volume is a source, without running again", async () => {
    const { cluster, app, at, logOf, expectWriting, migrate, names, localFile } = await setUp();
    cluster.useAgentSandbox();
    await migrate(
      app,
      at("one"),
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
    await cluster.evict("one");
    await expectWriting("one");
    const before = await logOf("one");
    await cluster.patch("Sandbox", "one", { spec: { operatingMode: "Suspended" } });
    await expect.poll(() => names("Pod"), PATIENTLY).toEqual([]);
    await migrate(at("one"), "back");
    expectContinues(localFile("back/log"), before);
    expect(await names("Pod")).toEqual([]);
    expect((await cluster.list("Secret"))[0].data).toBeUndefined();
  });

  test("over exec v4 too, a pause that relays a file takes at most 8 requests", async () => {
    const { cluster, machine, app, at, engine } = await setUp();
    const proxy = Object.assign(await cluster.proxy(), { protocol: "v4" });
    const command = ["sh", "-c", "while :; do head -c 600000 /dev/urandom > blob; sleep 0.2; done"];
    const env = { ...machine.env, ...proxy.env };
    const options = { env, image: busyboxImage(), providerOptions: { "engine-image": engine } };
    await library.migrate({ ...options, source: app, target: at("one"), command });
    const notes = [];
    const onNote = (note) => notes.push(note);
    let began = Number.NaN;
    const onProgress = ({ phase }): void => {
      if (phase === "send the last change") began = Date.now();
    };
    const { pauseMs } = await library.migrate({ ...options, source: at("one"), target: at("two"), onProgress, onNote });
    expect(notes.join("\n")).not.toContain("did not reach");
    const during = proxy.calls.filter(({ at }) => at >= began && at < began + pauseMs).map(({ route }) => route);
    expect(during.length).toBeGreaterThan(0);
    expect(during.length, during.join("\n")).toBeLessThanOrEqual(8);
  });

  test("the shipped Job migrates from inside the cluster, and the owner can still open what is sealed", async () => {
    const { cluster, machine, app, at, engine, logOf, expectWriting, migrate, fromImages, localFile } = await setUp();
    const remote = newRemote();
    await migrate(app, at("old"), ...fromImages, "--via", remote, "--", ...WRITER);
    const job = JSON.parse(
      JSON.stringify(shippedManifests("controller-job.yaml")[0]).replaceAll(
        "registry.example.com/bento-engine:latest",
        engine,
      ),
    );
    const [controller] = job.spec.template.spec.containers;
    controller.env.push({ name: "BENTO_PLAINHTTP", value: "1" });
    controller.args.push("--via", remote);
    await cluster.create(job);
    const pod = async () =>
      (await cluster.list("Pod")).find(({ metadata }) => metadata.name.startsWith("bento-migrate"));
    const exitCode = async () => {
      const { state, lastState } = (await pod())?.status.containerStatuses?.[0] ?? {};
      return (lastState?.terminated ?? state?.terminated)?.exitCode;
    };
    await expect.poll(exitCode, PATIENTLY).toBeDefined();
    expect(await exitCode(), await cluster.log((await pod()).metadata.name, "controller")).toBe(0);
    await expectWriting("new");
    expectContinues(await logOf("new"), await logOf("old"));

    await cluster.sh("new", "echo TOKEN=made-after-the-job > .env");
    await cluster.evict("new");
    expect(await machine.json(["open", remote, "back"])).toMatchObject({ missingSecrets: [] });
    expect(localFile("back/.env")).toBe("TOKEN=made-after-the-job");
  });

  test("a StatefulSet that 0.1.0 created is a target and a source, and its replacement restores", async () => {
    const { cluster, app, at, engine, migrate, localFile } = await setUp();
    const recorded = readFileSync(join(repoRoot, "test/compat/fixtures/statefulset-0.1.0.json"), "utf8");
    const statefulSet = JSON.parse(recorded.replaceAll("ENGINE_IMAGE", engine));
    await cluster.create({ kind: "Secret", metadata: { name: statefulSet.metadata.annotations["dev.bento.secret"] } });
    await cluster.create(statefulSet);
    const starts = () => cluster.sh("old-0", "cat /workspace/starts", "bento");
    const running = async () =>
      (await cluster.sh("old-0", "grep -l 'slee[p].999' /proc/[0-9]*/cmdline", "bento")).split("\n");
    const command = (word: string) => ["--", "sh", "-c", `echo ${word} >> starts; exec sleep 999`];
    const via = ["--via", newRemote()];

    await migrate(app, at("old"), ...via, ...command("first"));
    await expect.poll(starts, PATIENTLY).toBe("first");
    await cluster.evict("old-0");
    await expect.poll(starts, PATIENTLY).toBe("first\nfirst");
    await migrate(at("old"), "back", "--keep-running");
    await migrate("back", at("old"), ...via, ...command("second"));
    await expect.poll(starts, PATIENTLY).toBe("first\nfirst\nsecond");
    await expect.poll(running, PATIENTLY).toHaveLength(1);
    await migrate(at("old"), "back");
    expect(localFile("back/starts")).toBe("first\nfirst\nsecond");
  });
});
