import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { save } from "../../core/checkpoint/save/save.ts";
import { ownKey } from "../../core/secrets/seal/keys.ts";
import { push } from "../../core/sync/sync.ts";
import { freePort } from "../support/services/processes.ts";
import { describeWith, startRegistry } from "../support/services.ts";
import { layoutRemote, sandbox, until } from "../support/sidecar.ts";

type Box = ReturnType<typeof sandbox>;

const read = (box: Box, path: string): string => readFileSync(join(box.dir, path), "utf8");

/** Runs a sidecar around a shell script, to its end. */
function runAround(box: Box, remote: string, script: string, ...flags: string[]) {
  return box.start(["sidecar", "--remote", remote, ...flags, "--", "sh", "-c", script]).done;
}

/** What a new sandbox's workload finds in a file. */
async function restored(ref: string, path: string, flag = "--remote"): Promise<string> {
  return (await sandbox().start(["sidecar", flag, ref, "--", "cat", path]).done).stdout;
}

async function tagsOf(remote: string): Promise<string[]> {
  const [host, ...name] = remote.split("/");
  return ((await (await fetch(`http://${host}/v2/${name.join("/")}/tags/list`)).json()).tags ?? []).sort();
}

test.each(["binary", "node"])(
  "the workload gets stdio and gives its status, and its work comes back (%s)",
  async (build) => {
    const [box, remote] = [sandbox({ build }), layoutRemote()];
    const env = { BENTO_REMOTE: remote, BENTO_DIR: box.dir };
    const script = "cat > work; echo out; exit 42";
    const { code, stdout, stderr } = await box.start(["sidecar", "--", "sh", "-c", script], {
      cwd: "/",
      env,
      input: "in",
    }).done;
    expect({ code, stdout }).toEqual({ code: 42, stdout: "out\n" });
    expect(
      stderr
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line)),
    ).toContainEqual(expect.objectContaining({ level: 30, name: "bento", msg: "Everything is saved and pushed" }));
    expect(await restored(remote, "work")).toBe("in");
  },
);

test.each([
  [["--debounce", "soon"], {}, /--debounce must be a number of seconds/],
  [[], { BENTO_MAX_STORE: "big" }, /BENTO_MAX_STORE must be a size/],
  [[], { BENTO_TRUST: "maybe" }, /BENTO_TRUST must be 1 or 0/],
  [["--http", "99999"], {}, /--http must be PORT/],
  [["--remote", "team/app"], {}, /names no registry/],
  [["--from", "cp-1"], {}, /--from must be a remote reference/],
  [["--user", "nobody-by-this-name"], {}, /no user "nobody-by-this-name"/],
  [[], { BENTO_STORE: "/dev/null/store" }, /The store \/dev\/null\/store cannot be written/],
])("%j %j stops it before the workload starts", async (flags, env, message) => {
  const box = sandbox();
  const { code, stderr } = await box.start(["sidecar", ...flags, "--", "touch", "ran"], { env }).done;
  expect(stderr).toMatch(message);
  expect(code).not.toBe(0);
  expect(readdirSync(box.dir)).toEqual([]);
});

test("signals reach the workload, and what it writes while it ends is saved", async () => {
  const [box, remote] = [sandbox(), layoutRemote()];
  const script = `trap 'echo usr1 >> got' USR1; trap 'sleep 0.1; echo int >> got; exit 5' INT
    echo ready >&2; while :; do sleep 0.02; done`;
  const sidecar = box.start(["sidecar", "--remote", remote, "--", "sh", "-c", script]);
  await sidecar.logs("ready\n");
  sidecar.child.kill("SIGUSR1");
  await until(() => existsSync(join(box.dir, "got")));
  expect((await sidecar.stop("SIGINT")).code).toBe(5);
  expect(await restored(remote, "got")).toBe("usr1\nint\n");
});

test("a workload that ignores the signal is killed in time for the final push, which no hook can stop", async () => {
  const [box, remote] = [sandbox(), layoutRemote()];
  box.write("bento.yaml", "hooks:\n  pre_save: sleep 600\n");
  const script = "trap '' TERM; echo stubborn > work; echo ready >&2; sleep 600";
  const sidecar = box.start(["sidecar", "--remote", remote, "--grace", "8", "--", "sh", "-c", script]);
  await sidecar.logs("ready\n");
  expect((await sidecar.stop()).code).toBe(137);
  expect(await restored(remote, "work")).toBe("stubborn\n");
});

test("--from gives the first start its files, and no later one", async () => {
  const [template, remote] = [layoutRemote(), layoutRemote()];
  await runAround(sandbox(), template, "echo template > work");
  // A sandbox that stays empty leaves the remote without a checkpoint.
  await runAround(sandbox(), remote, "true");
  for (let i = 0; i < 2; i++) await runAround(sandbox(), remote, "echo more >> work", "--from", template);
  expect(await restored(remote, "work")).toBe("template\nmore\nmore\n");
  expect(await restored(template, "work")).toBe("template\n");
  const missing = await runAround(sandbox(), layoutRemote(), "echo ran", "--from", `${template}:nope`);
  expect(missing).toMatchObject({ code: 3, stdout: "" });
});

test("files that are here are brought up to date only if they hold nothing new", async () => {
  const [clean, edited, remote] = [sandbox(), sandbox(), layoutRemote()];
  await runAround(clean, remote, "echo one > work");
  await runAround(edited, remote, "true");
  await runAround(sandbox(), remote, "echo two > work");
  edited.write("work", "mine\n");
  expect((await runAround(clean, remote, "cat work")).stdout).toBe("two\n");
  expect((await runAround(edited, remote, "cat work")).stdout).toBe("mine\n");
  expect(await restored(remote, "work")).toBe("two\n");
});

test.each([
  ["the files outlive the store", (box: Box) => rmSync(box.machine.store, { recursive: true })],
  ["the store outlives the files", (box: Box) => rmSync(box.dir, { recursive: true }) ?? mkdirSync(box.dir)],
])("unpushed work continues the remote's history when %s", async (_, lose) => {
  const [box, remote] = [sandbox(), layoutRemote()];
  await runAround(box, remote, "echo pushed > work");
  box.write("work", "unpushed\n");
  await box.json("save");
  lose(box);
  await runAround(box, remote, "echo more >> work");
  expect(await restored(remote, "work")).toBe("unpushed\nmore\n");
});

test("checkpoints that an earlier run left unpushed go newest first", async () => {
  const box = sandbox();
  for (const text of ["one", "two", "three"]) {
    box.write("work", text);
    await box.json("save");
  }
  const { stderr } = await runAround(box, layoutRemote(), "sleep 0.1");
  expect(stderr.match(/Pushed [^"]+/g)).toEqual(["Pushed cp-3, latest", "Pushed cp-2", "Pushed cp-1"]);
});

test("with a key, credential files come back, and the workload never sees the key", async () => {
  const { privateKey } = ownKey(sandbox().env);
  const [remote, env] = [layoutRemote(), { BENTO_SECRET_KEY: privateKey }];
  await runAround(sandbox({ env }), remote, 'echo "PASSWORD=hunter2$BENTO_SECRET_KEY" > .env');
  expect((await runAround(sandbox({ env }), remote, "cat .env")).stdout).toBe("PASSWORD=hunter2\n");
  expect((await runAround(sandbox(), remote, "cat .env")).stderr).toContain("lack their secrets");
});

test("a deadline gets a change pushed without waiting for the debounce", async () => {
  const [box, remote] = [sandbox(), layoutRemote()];
  box.write("README", "hello");
  const sidecar = box.start(["sidecar", "--remote", remote, ...["--debounce", "3600", "--grace", "600"]]);
  await sidecar.logs("Pushed cp-1");
  box.write("work", "late");
  await box.json("workload", "deadline", new Date(Date.now() + 60_000).toISOString());
  await sidecar.logs("Pushed cp-2");
  await box.json("workload", "stop");
  expect((await sidecar.done).code).toBe(0);
});

test("the local store stays under its cap", async () => {
  const box = sandbox();
  box.write("README", "hello");
  const sidecar = box.start(["sidecar", "--debounce", "0", "--max-store", "350KB"]);
  for (let round = 1; round <= 8; round++) {
    await sidecar.logs(`Saved cp-${round}`);
    writeFileSync(join(box.machine.root, "next"), randomBytes(100_000));
    renameSync(join(box.machine.root, "next"), join(box.dir, "data"));
  }
  await sidecar.logs("Saved cp-9");
  await until(() => box.history().length <= 3);
  expect(box.history().at(-1)?.tags).toContain("cp-9");
});

describeWith(["registry"], "a sidecar and a registry", () => {
  const quickFailure = { env: { BENTO_REGISTRY_RETRIES: "0" } };

  test("an outage holds back the start, is ridden out later, and is made up for newest first", async () => {
    await using registry = await startRegistry();
    const remote = `${registry.host}/team/app`;
    await runAround(sandbox(), remote, "echo first > work");
    await registry.stop();

    const [box, port] = [sandbox(quickFailure), await freePort()];
    const get = (path: string, init = {}) => fetch(`http://127.0.0.1:${port}${path}`, init);
    const unpushedAge = async () =>
      Number(/^bento_oldest_unpushed_change_age_seconds (.+)$/m.exec(await (await get("/metrics")).text())?.[1]);
    const flags = ["--remote", remote, "--debounce", "0.1", "--http", `127.0.0.1:${port}`];
    const sidecar = box.start(["sidecar", ...flags]);
    await sidecar.logs("will not start empty");
    expect([(await get("/healthz")).status, (await get("/readyz")).status]).toEqual([200, 503]);
    expect(readdirSync(box.dir)).toEqual([]);
    await registry.start();
    await sidecar.logs("Watching");
    expect([(await get("/readyz")).status, (await get("/readyz", { method: "POST" })).status]).toEqual([200, 405]);
    expect(read(box, "work")).toBe("first\n");

    await until(async () => (await box.json("workload", "status")).sidecar.lastPush);
    await registry.stop();
    const before = sidecar.output.stderr.length;
    const saves = sidecar.count("Saved cp");
    for (const round of [1, 2, 3]) {
      box.write("work", `round ${round}`);
      await sidecar.logs("Saved cp", saves + round);
    }
    expect(await unpushedAge()).toBeGreaterThan(0.2);
    await registry.start();
    await sidecar.logs("Pushed cp", 3);
    const numbers = [...sidecar.output.stderr.slice(before).matchAll(/Pushed cp-(\d+)/g)].map(([, n]) => Number(n));
    expect(numbers).toEqual(
      box
        .history()
        .slice(-3)
        .reverse()
        .map(({ sequence }) => sequence),
    );
    expect(await unpushedAge()).toBe(0);
    expect(await restored(remote, "work")).toBe("round 3");
  });

  test("a final push that fails is reported loudly, and a later start without the store makes up for it", async () => {
    await using registry = await startRegistry();
    const [box, remote] = [sandbox(quickFailure), `${registry.host}/team/app`];
    await runAround(box, remote, "echo first > work");
    await registry.stop();
    rmSync(box.machine.store, { recursive: true });
    const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "0.1"]);
    await sidecar.logs("Could not push");
    box.write("work", "second");
    await registry.start();
    await until(
      async () => sidecar.count("Saved cp") > 1 && !(await box.json("workload", "status")).sidecar.unpushedSince,
    );
    await sidecar.stop();
    expect(await restored(remote, "work")).toBe("second");

    await registry.stop();
    const { code, stderr } = await runAround(box, remote, "echo third > work", "--grace", "2");
    expect(code).toBe(0);
    expect(JSON.parse(stderr.trim().split("\n").at(-1) ?? "")).toMatchObject({
      level: 60,
      msg: expect.stringMatching(/^WORK MAY BE LOST/),
    });
  });

  test.each([
    [true, ["cp-2", "cp-3", "cp-5", "latest", "release"], "Pruned old checkpoints from the remote"],
    [false, ["cp-1", "cp-2", "cp-3", "cp-4", "cp-5", "latest", "release"], "does not allow deletion"],
  ])("--prune-remote thins what earlier sandboxes pushed (deletion allowed: %s)", async (allowDelete, tags, logged) => {
    await using registry = await startRegistry({ allowDelete });
    const [earlier, remote] = [sandbox(), `${registry.host}/team/app`];
    const { dir, env } = earlier;
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() - 30 * 86_400_000 });
    onTestFinished(() => void vi.useRealTimers());
    for (const [round, options] of [{}, { tag: "release" }, { message: "by hand" }, {}, {}].entries()) {
      earlier.write("work", `round ${round}`);
      await save({ dir, env, message: "auto-save", ...options });
    }
    vi.useRealTimers();
    await push({ dir, env, remote, remember: false });

    await sandbox().start(["sidecar", "--remote", remote, "--prune-remote"]).logs(logged);
    expect(await tagsOf(remote)).toEqual(tags);
  });
});
