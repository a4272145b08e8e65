import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { save } from "../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { lossBetween } from "../../core/history/deletion.ts";
import { Store } from "../../core/oci/store.ts";
import { push } from "../../core/sync/sync.ts";
import { Pins } from "../../sidecar/watch/pins.ts";
import { describeWith } from "../support/services.ts";
import { layoutRemote, layoutTags, sandbox, until } from "../support/sidecar.ts";
import { writeTree } from "../support/tree.ts";

type Box = ReturnType<typeof sandbox>;

const sh = (box: Box, script: string): string =>
  execFileSync("sh", ["-ec", script], { cwd: box.dir, env: box.env, encoding: "utf8" });
const cat = async (box: Box, ref: string, path: string): Promise<string | undefined> => {
  const { code, stdout } = await box.machine.bento(["cat", ref, path], { cwd: box.dir });
  return code === 0 ? stdout : undefined;
};
const files = (folder: string, count: number) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`${folder}/${n}`, `${folder} ${"x".repeat(n)}`]));
const pinsOf = (box: Box): string[] =>
  box.history().flatMap(({ tags }) => tags.filter((tag) => tag.startsWith("before-deletion")));

describe("a mass deletion", () => {
  const git = { ".git/HEAD": "ref: refs/heads/main\n", ...files(".git/objects/aa", 60) };
  const project = { "package.json": "{}", ...files("src", 25), ...files("docs", 30), ...files("node_modules/p", 70) };

  test.each([
    ["rm -rf *", true],
    ["rm -rf src", true],
    ["rm -rf .git", true],
    ["for file in src/*; do : > $file; done", true],
    ["rm -rf src; mkdir new; for n in $(seq 40); do echo $n > new/$n; done", true],
    ["rm big.db", true],
    ["rm src/1 src/2 docs/3", false],
    ["mv src lib", false],
    ["rm -rf node_modules", false],
    ["rm -rf .git/objects/aa", false],
    ["echo src > .bentoignore", false],
    ["for file in src/* docs/*; do echo more >> $file; done", false],
  ])("is `%s`: %s", async (script, isMass) => {
    const box = sandbox();
    writeTree(box.dir, { ...git, ...project, ...(script.includes("big.db") && { "big.db": "0".repeat(2e6) }) });
    const store = new Store(box.machine.store);
    const checkpoint = async () =>
      loadCheckpoint(store, (await save({ dir: box.dir, env: box.env, skipSecretScan: true })).digest);
    const before = await checkpoint();
    sh(box, script);
    expect((await lossBetween(store, before, await checkpoint())).isMass).toBe(isMass);
  });

  async function pinsAfter(steps: string[]): Promise<string[]> {
    const box = sandbox();
    const [{ dir, env }, quiet] = [box, () => {}];
    const pins = new Pins({ dir, env, log: { debug: quiet, info: quiet, warn: quiet, error: quiet, fatal: quiet } });
    for (const script of steps) {
      sh(box, script);
      await save({ dir, env, skipSecretScan: true });
      await pins.update();
    }
    return pinsOf(box);
  }

  test("that saves fall into the middle of pins the checkpoint before it began", async () => {
    const steps = ["for n in 1 2 3 4 5 6; do echo $n > $n; done", "rm 1 2", "rm 3", "rm 4", "rm 5 6"];
    expect(await pinsAfter(steps)).toEqual(["before-deletion-1"]);
  });

  test("right after a small one pins the newest work too", async () => {
    const steps = ["echo 1 | tee a b c d", "rm a; echo new > b", "rm b c d"];
    expect(await pinsAfter(steps)).toEqual(["before-deletion-1", "before-deletion-2"]);
  });

  test("of the same files again and again takes four pins", async () => {
    const steps = Array.from({ length: 6 }, (_, n) => [`echo ${n} | tee a b`, "rm a b"]).flat();
    expect(await pinsAfter(steps)).toEqual([1, 3, 5, "5-again"].map((name) => `before-deletion-${name}`));
  });

  test("is pinned before retention runs, here and on the remote, and stays when the sandbox is replaced", async () => {
    const [box, remote] = [sandbox(), layoutRemote()];
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() - 30 * 86_400_000 });
    onTestFinished(() => void vi.useRealTimers());
    for (const script of ["echo draft > work", "echo precious > work", "rm work", "echo 1 > note", "echo 2 > note"]) {
      sh(box, script);
      await save({ dir: box.dir, env: box.env, message: "auto-save" });
    }
    vi.useRealTimers();
    const flags = ["sidecar", "--remote", remote, "--prune-remote"];
    const first = box.start(flags);
    await first.logs("is pinned as before-deletion-2");
    await first.logs("Pruned old checkpoints");
    expect((await box.machine.bento(["status", "--offline"], { cwd: box.dir })).stdout).toContain("before-deletion-2");
    await first.stop();
    expect(await cat(box, "before-deletion-2", "work")).toBe("precious\n");

    const replacement = sandbox();
    const second = replacement.start([...flags, "--debounce", "0", "--", "sh", "-c", "echo 3 > note; sleep 600"]);
    await second.logs("Pushed cp-6");
    await second.stop();
    expect(layoutTags(remote)).not.toContain("cp-1");
    expect(await cat(replacement, `${remote}:before-deletion-2`, "work")).toBe("precious\n");
  });
});

describe("what the remote keeps", () => {
  test("a name that is given after its checkpoint was pushed", async () => {
    const [box, remote] = [sandbox(), layoutRemote()];
    box.write("work", "1");
    const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "0.05"]);
    await sidecar.logs("Pushed cp-1");
    box.write("work", "2");
    await sidecar.logs("Pushed cp-2");
    await box.json("tag", "cp-1", "mine");
    expect((await sidecar.stop()).code).toBe(0);
    expect(await cat(sandbox(), `${remote}:mine`, "work")).toBe("1");
  });

  test("with --prune-remote: a branch that a rollback has left, and what is named only here", async () => {
    const [box, remote] = [sandbox(), layoutRemote()];
    const { dir, env } = box;
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() - 30 * 86_400_000 });
    onTestFinished(() => void vi.useRealTimers());
    for (let number = 1; number <= 7; number++) {
      if (number === 5) await box.json("open", "cp-2");
      box.write("work", "x".repeat(number));
      await save({ dir, env, message: "auto-save" });
    }
    vi.useRealTimers();
    await push({ dir, env, remote, remember: false });
    await box.json("tag", "cp-5", "mine");
    await box.start(["sidecar", "--remote", remote, "--prune-remote"]).logs("from the remote");
    const numbers = layoutTags(remote).filter((tag) => tag.startsWith("cp-"));
    expect(numbers.sort()).toEqual(["cp-3", "cp-4", "cp-5", "cp-7"]);
  });
});

describeWith(["git"], "settings that are taken away", () => {
  test("by `git stash -u` go on applying, also after a restart or a replacement, and the stash pops", async () => {
    const [box, remote] = [sandbox(), layoutRemote()];
    sh(box, "git init -q; git config user.name a; git config user.email a@example.com");
    sh(box, "printf 'one.csv\\ntwo.csv\\n' > .gitignore; echo 1 > work; git add .; git commit -qm 1");
    sh(box, "echo private | tee one.csv two.csv; echo 'ignore: [one.csv]' > bento.yaml; echo two.csv > .bentoignore");
    const flags = ["sidecar", "--remote", remote, "--debounce", "0.1"];
    const first = box.start(flags);
    await first.logs("Pushed cp-1");
    sh(box, "git stash -uq");
    await first.logs("Pushed cp-2");
    expect(first.output.stderr).toContain("bento.yaml is gone");
    await first.stop("SIGKILL");

    const [copy, script] = [layoutRemote(), "test ! -e bento.yaml && git stash pop -q && cat bento.yaml"];
    const replacement = ["sidecar", "--from", remote, "--remote", copy, "--trust", "--", "sh", "-c"];
    await sandbox().start([...replacement, "echo private | tee one.csv two.csv"]).done;
    expect(await cat(sandbox(), copy, "work")).toBe("1\n");
    for (const path of ["one.csv", "two.csv"]) expect(await cat(sandbox(), copy, path)).toBeUndefined();
    expect((await sandbox().start([...replacement, script]).done).stdout).toContain("ignore: [one.csv]");

    sh(box, "echo 1 > other");
    const second = box.start(flags);
    await second.logs("Pushed cp-");
    expect(existsSync(join(box.dir, "bento.yaml"))).toBe(false);
    sh(box, "git stash pop -q");
    expect((await second.stop()).code).toBe(0);
    const history = box.history();
    expect(history.slice(1).map(({ parent }) => parent)).toEqual(history.slice(0, -1).map(({ digest }) => digest));
    for (const { digest } of history) {
      const { shards } = loadCheckpoint(new Store(box.machine.store), digest);
      const names = shards.map((shard) => sh(box, `tar -tzf ${remote.slice(7)}/blobs/sha256/${shard.digest.slice(7)}`));
      expect(names.join()).not.toContain(".csv");
    }
  });
});

test("a new folder at the same path inherits no settings", async () => {
  const box = sandbox();
  sh(box, "echo 'ignore: [work]' > bento.yaml");
  await box.start(["sidecar", "--", "true"]).done;
  renameSync(box.dir, `${box.dir}.old`);
  mkdirSync(box.dir);
  box.write("work", "new");
  await box.start(["sidecar", "--", "true"]).done;
  expect(await cat(box, "latest", "work")).toBe("new");
});

test("a deleted home costs no history, and what the remote had is pinned", async () => {
  const [box, remote] = [sandbox(), layoutRemote()];
  box.write("work", "precious");
  const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "0.1"]);
  await sidecar.logs("Pushed cp-1");
  sh(box, "rm -rf ~ *; echo next > note");
  await sidecar.logs("Pushed cp-2, latest");
  expect((await sidecar.stop()).code).toBe(0);
  const other = sandbox();
  expect(await cat(other, remote, "note")).toBe("next\n");
  expect(await cat(other, `${remote}:before-deletion-1`, "work")).toBe("precious");
});

test("a workspace folder that is replaced is watched again, and one that is gone ends loudly", async () => {
  const [box, remote] = [sandbox(), layoutRemote()];
  box.write("work", "one");
  const sidecar = box.start(["sidecar", "--remote", remote, "--debounce", "0.1", "--max-wait", "1"]);
  await sidecar.logs("Pushed cp-1");
  rmSync(box.dir, { recursive: true });
  mkdirSync(box.dir);
  box.write("work", "two");
  await until(async () => (await cat(sandbox(), remote, "work")) === "two");
  rmSync(box.dir, { recursive: true });
  expect(await sidecar.stop()).toMatchObject({ code: 1, stderr: expect.stringContaining("WORK MAY BE LOST") });
});

describeWith(["root"], "a small disk for the store", () => {
  function onSmallDisk(options: string): Box {
    const box = sandbox();
    mkdirSync(box.machine.store, { recursive: true });
    execFileSync("mount", ["-t", "tmpfs", "-o", options, "tmpfs", box.machine.store]);
    onTestFinished(() => void execFileSync("umount", ["--lazy", box.machine.store]));
    return box;
  }

  function replaceData(box: Box): void {
    writeFileSync(join(box.machine.root, "next"), randomBytes(1_000_000));
    renameSync(join(box.machine.root, "next"), join(box.dir, "data"));
  }

  test.each(["a remote", "no remote"])("never stops the saves, with %s", async (kind) => {
    const [box, remote] = [onSmallDisk("size=4m"), layoutRemote()];
    replaceData(box);
    const sidecar = box.start(["sidecar", "--debounce", "0", ...(kind === "a remote" ? ["--remote", remote] : [])]);
    for (let round = 1; round <= 7; round++) {
      await sidecar.logs(`Saved cp-${round}`);
      replaceData(box);
    }
    expect((await sidecar.stop()).code).toBe(0);
    if (kind === "a remote") expect(layoutTags(remote).filter((tag) => tag.startsWith("cp-"))).toHaveLength(8);
    await box.json("verify");
  });

  test("keeps what is not pushed, says so, and recovers with the remote", async () => {
    const [box, remote] = [onSmallDisk("size=4m"), layoutRemote()];
    const gate = join(box.machine.root, "gate");
    box.write("bento.yaml", `hooks:\n  pre_push: test -e ${gate}\n`);
    replaceData(box);
    const sidecar = box.start(["sidecar", "--debounce", "0", "--remote", remote]);
    for (let round = 1; sidecar.count("disk is full") === 0; round++) {
      await until(() => sidecar.count("Saved cp") >= round || sidecar.count("disk is full"));
      replaceData(box);
    }
    expect(box.history()).toHaveLength(sidecar.count("Saved cp"));
    const { stdout } = await box.machine.bento(["status", "--offline"], { cwd: box.dir });
    expect(stdout).toMatch(/failing: The disk is full.*\n.*cannot push to file:/);
    writeFileSync(gate, "");
    expect((await sidecar.stop()).code).toBe(0);
    expect(layoutTags(remote).filter((tag) => tag.startsWith("cp-"))).toHaveLength(sidecar.count("Saved cp"));
    const other = sandbox();
    await other.json("open", remote);
    expect(readFileSync(join(other.dir, "data")).equals(readFileSync(join(box.dir, "data")))).toBe(true);
  });

  test.each([
    ["blocks", "size=4m", "cat /dev/zero > fill"],
    ["inodes", "size=4m,nr_inodes=100", "n=0; while true > fill$n; do n=$((n+1)); done"],
  ])("that has no %s left lets gc and a sidecar work", async (_, options, fill) => {
    const box = onSmallDisk(options);
    const fillUp = () => sh(box, `cd ${box.machine.store}; mkdir -p .fill$$; cd .fill$$; (${fill}) 2>/dev/null || :`);
    for (let round = 0; round < 3; round++) {
      replaceData(box);
      await save({ dir: box.dir, env: box.env });
    }
    fillUp();
    expect(await box.json("gc", "--keep-last", "2")).toMatchObject({ kept: 2 });
    await box.json("verify");
    fillUp();
    expect((await box.start(["sidecar", "--", "echo", "ran"]).done).stdout).toBe("ran\n");
  });
});
