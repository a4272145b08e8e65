// Sidecars that overlap on one remote, as the pods of a rollout do, or a node that comes back.
import { randomBytes } from "node:crypto";
import { closeSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type Contest, PATIENCE_MS, takesLatest } from "../../sidecar/remote/precedence.ts";
import { describeWith, services, uniqueName } from "../support/services.ts";
import { sandbox, until } from "../support/sidecar.ts";

const ALL_WELL = "Everything is saved and pushed";
const newRemote = (): string => `${services.registry}/${uniqueName("overlap")}`;

async function startPod(remote: string, box = sandbox()) {
  const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "0.05", "--grace", "60"]);
  await sidecar.logs("Watching");
  const status = async () => (await box.json("workload", "status")).sidecar;
  return {
    ...sidecar,
    box,
    status,
    /** Writes, and waits until that is pushed. */
    async work(text: string, path = "work"): Promise<void> {
      const pushes = sidecar.count("Pushed ");
      box.write(path, text);
      await sidecar.logs("Pushed ", pushes + 1);
    },
  };
}

async function cat(ref: string, path = "work"): Promise<string> {
  return (await sandbox().machine.bento(["cat", ref, path])).stdout;
}

function keptAs(pod: { output: { stderr: string } }): string | undefined {
  return [...pod.output.stderr.matchAll(/(?:kept as|work is in) ([\w-]+)/g)].at(-1)?.[1];
}

describeWith(["registry"], "a replacement gets the newest work", () => {
  test("over two rollouts, whether the old or the new pod pushes first", async () => {
    const remote = newRemote();
    const first = await startPod(remote);
    await first.work("first");
    const second = await startPod(remote);
    second.child.kill("SIGSTOP");
    second.box.write("work", "second");
    first.box.write("work", "first, late");
    await first.stop();
    second.child.kill("SIGCONT");
    await second.logs("is kept as");
    expect(await cat(`${remote}:${keptAs(second)}`)).toBe("first, late");

    const third = await startPod(remote);
    expect(await cat(remote)).toBe("second");
    await third.work("third");
    await second.work("second, late");
    await second.logs("would restore other work");
    expect(await second.status()).toMatchObject({ setAsideAs: keptAs(second), unpushedSince: expect.any(String) });
    const ended = await second.stop();
    expect(ended).toMatchObject({ code: 1, stderr: expect.stringContaining("WORK MAY BE LOST") });
    expect(ended.stderr).not.toContain(ALL_WELL);
    expect(await cat(`${remote}:${keptAs(second)}`)).toBe("second, late");
    expect((await third.stop()).stderr).toContain(ALL_WELL);
    expect(await cat(remote)).toBe("third");
  });

  test.each(["old", "new"])("with the old pod's last work, when the %s pod pushes first", async (which) => {
    const remote = newRemote();
    const old = await startPod(remote);
    await old.work("early");
    const fresh = await startPod(remote);
    if (which === "new") await fresh.work("own", "other");
    old.box.write("work", "late");
    await old.stop();
    await fresh.logs("Brought in");
    expect(readFileSync(join(fresh.box.dir, "work"), "utf8")).toBe("late");
    if (which === "old") await fresh.work("own", "other");
    expect((await fresh.stop()).stderr).toContain(ALL_WELL);
    expect([await cat(remote), await cat(remote, "other")]).toEqual(["late", "own"]);
  });

  test("but no file is replaced under a process that has it open", async () => {
    const remote = newRemote();
    const old = await startPod(remote);
    await old.work("early");
    const fresh = await startPod(remote);
    using held = { fd: openSync(join(fresh.box.dir, "work"), "a"), [Symbol.dispose]: () => closeSync(held.fd) };
    await old.work("late");
    await fresh.logs("because work is open here");
    writeSync(held.fd, ", and more");
    await fresh.stop();
    expect([await cat(remote), await cat(`${remote}:${keptAs(fresh)}`)]).toEqual(["early, and more", "late"]);
  });

  test("when both push carriers, which hold only what changed in a large file", async () => {
    const [remote, data] = [newRemote(), randomBytes(1_500_000).toString("base64")];
    const old = await startPod(remote);
    for (const end of ["1", "2"]) await old.work(data + end);
    const fresh = await startPod(remote);
    await fresh.work(`${data}new`);
    await old.work(`${data}old`);
    await old.logs("would restore other work");
    await old.stop();
    await fresh.stop("SIGKILL");
    const ends = [await cat(remote), await cat(`${remote}:${keptAs(old)}`)].map((text) => text.slice(data.length));
    expect(ends).toEqual(["new", "old"]);
  });

  test("when both began on an empty remote", async () => {
    const remote = newRemote();
    const [old, fresh] = [await startPod(remote), await startPod(remote)];
    await old.work("old");
    await fresh.work("new");
    await old.work("old, late");
    expect(await cat(remote)).toBe("new");
  });

  test.each(["was suspended", "starts again"])("when a node that %s comes back with stale work", async (kind) => {
    const remote = newRemote();
    let old = await startPod(remote);
    await old.work("first");
    old.child.kill(kind === "was suspended" ? "SIGSTOP" : "SIGKILL");
    const away = Date.now();
    old.box.write("work", "stale");
    const replacement = await startPod(remote);
    await replacement.work("newest");
    await replacement.stop();
    // A shorter suspension cannot be told from a busy machine.
    await until(() => kind !== "was suspended" || Date.now() - away > 2_600);
    if (kind === "was suspended") old.child.kill("SIGCONT");
    else old = await startPod(remote, old.box);
    await old.logs("would restore other work");
    const stale = keptAs(old);
    await old.work("staler");
    expect((await old.stop()).stderr).not.toContain(ALL_WELL);
    expect(await cat(remote)).toBe("newest");
    expect([await cat(`${remote}:${stale}`), await cat(`${remote}:${keptAs(old)}`)]).toEqual(["stale", "staler"]);

    // With its files gone and its store still there, it is a replacement itself.
    rmSync(old.box.dir, { recursive: true });
    const again = old.box.start(["sidecar", "--remote", remote, "--dir", old.box.dir, "--", "cat", "work"], {
      cwd: "/",
    });
    expect(await again.done).toMatchObject({ stdout: "newest", stderr: expect.stringContaining(ALL_WELL) });
  });

  test("when a rollout fails and the old pod goes on", async () => {
    const remote = newRemote();
    const old = await startPod(remote);
    await old.work("first");
    const failed = await startPod(remote);
    await failed.work("failed");
    await failed.stop();
    await old.work("went on");
    expect((await old.stop()).stderr).toContain(ALL_WELL);
    expect([await cat(remote), await cat(`${remote}:${keptAs(old)}`)]).toEqual(["went on", "failed"]);
  });

  test("after the workload has gone back to an earlier checkpoint", async () => {
    const remote = newRemote();
    const pod = await startPod(remote);
    await pod.work("good");
    await pod.work("bad");
    await pod.box.json("open", "cp-1");
    await pod.stop();
    expect([await cat(remote), await cat(`${remote}:cp-2`)]).toEqual(["good", "bad"]);
  });

  test("but what a person pushed, or another workspace, is not displaced in silence", async () => {
    const remote = newRemote();
    const pod = await startPod(remote);
    await pod.work("first");
    const laptop = sandbox();
    await laptop.json("open", remote);
    pod.child.kill("SIGSTOP");
    pod.box.write("work", "second");
    laptop.write("work", "by hand");
    await laptop.json("save");
    await laptop.json("push", remote);
    pod.child.kill("SIGCONT");
    expect((await pod.stop()).code).toBe(1);

    const unrelated = sandbox();
    unrelated.write("other", "project");
    expect((await (await startPod(remote, unrelated)).stop()).code).toBe(1);
    expect(await cat(remote)).toBe("by hand");
  });
});

test.each<[string, Partial<Contest>, boolean]>([
  ["not while the later sidecar keeps pushing", { standingSince: 1e6 - 1 }, false],
  ["once that has been silent for long", {}, true],
  ["not without new work", { changedAt: 50 }, false],
  ["never from another workspace", { isUnrelated: true }, false],
])("an earlier sidecar takes `latest` back: %s", (_, changes, expected) => {
  const [own, holder] = [1, 2].map((since) => ({ id: `${since}`, origin: "", since }));
  const times = { now: 1e6, standingSince: 1e6 - PATIENCE_MS, changedAt: 1e6 };
  const contest = { own, holder, isUnrelated: false, isAutomatic: true, wasAway: () => true, ...times, ...changes };
  expect(takesLatest(contest)).toBe(expected);
});
