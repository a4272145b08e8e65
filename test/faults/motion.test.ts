// Faults of a workspace that is in use while it is saved. They need no killed bento, so they run in this process.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { open } from "../../core/checkpoint/open/open.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import { push } from "../../core/sync/sync.ts";
import { freezeWriters } from "../../sidecar/workload/freeze-writers.ts";
import { commit, fsckErrors, GIT_ENV, git } from "../support/git.ts";
import { gitSteps, makeRepositories, repositoryErrors } from "../support/git-workload.ts";
import { scratch } from "../support/scratch.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { expectFiles, leftovers, ROUNDS, randomSource, SEED } from "./world.ts";

/** History makes each round dearer than the last, so long runs start afresh this often. */
const ROUNDS_PER_WORLD = 25;

function createWorld(seed: string) {
  const { root, env } = scratch();
  const options = { dir: join(root, "app"), env };
  writeTree(options.dir, { f: "0" });
  return {
    root,
    options,
    dir: options.dir,
    random: randomSource(seed),
    async opened(ref: string, name = "copy"): Promise<string> {
      const dir = join(root, name);
      execFileSync("rm", ["-rf", dir]);
      await open({ env, ref, dir, from: options.dir });
      return dir;
    },
  };
}

/** `setUp` returns one round. */
function motionTest(name: string, setUp: (world: ReturnType<typeof createWorld>) => (round: number) => Promise<void>) {
  for (let first = 0; first < ROUNDS; first += ROUNDS_PER_WORLD) {
    test(`${name} (seed ${SEED}, from round ${first})`, { timeout: 900_000 }, async () => {
      const world = createWorld(`${SEED} ${name} ${first}`);
      const round = setUp(world);
      for (let done = first; done < Math.min(ROUNDS, first + ROUNDS_PER_WORLD); done++) await round(done);
      expect(leftovers(world.root)).toEqual([]);
    });
  }
}

function shell(script: string, cwd: string) {
  const child = spawn("sh", ["-c", script], { cwd, env: GIT_ENV, stdio: "ignore", detached: true });
  const exited = once(child, "exit");
  const kill = async (): Promise<void> => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, "SIGKILL");
    await exited;
  };
  onTestFinished(kill);
  return { exited, kill };
}

motionTest("git works during a save", ({ root, dir, options, random, opened }) => {
  makeRepositories(dir, join(root, "elsewhere"));
  return async (round) => {
    const { exited } = shell(`N=${10 * round}\n${gitSteps(random, 3).join("\n")}`, dir);
    await sleep(random.below(40));
    const { digest } = await save({ ...options, only: random.pick([undefined, ["project"]]) });
    await exited;
    expect(repositoryErrors(await opened(digest))).toEqual([]);
  };
});

motionTest("git is killed, and leaves its locks", ({ dir, options, random, opened }) => {
  commit(dir, {});
  return async (round) => {
    const work = random.pick([
      "git commit -qam $n",
      "git commit -qam $n; git gc -q",
      "git commit -qam $n; git pack-refs --all",
    ]);
    const { kill } = shell(`n=${1000 * round}; while :; do n=$((n + 1)); echo $n >f; ${work}; done`, dir);
    await sleep(5 + random.below(40));
    await kill();
    const { digest, ignored } = await save(options);
    const copy = await opened(digest);
    expect(fsckErrors(copy)).toBe("");
    git(copy, "commit", "-qam", "goes on", "--allow-empty");
    git(copy, "pack-refs", "--all");
    for (const path of ignored) rmSync(join(dir, path), { recursive: true, force: true });
  };
});

motionTest("a database writes during a save", ({ dir, options, opened }) => {
  writeTree(dir, { "db/PG_VERSION": "15", "db/pg_wal/log": "", "db/base/table": "" });
  return async () => {
    writeTree(dir, { "db/pg_wal/log": "", "db/base/table": "" });
    const script = "exec 3>>pg_wal/log 4>>base/table; while :; do printf x >&3; printf x >&4; done";
    const { kill } = shell(script, join(dir, "db"));
    while (readFileSync(join(dir, "db/base/table")).length === 0) await sleep(1);
    const { digest, inconsistent } = await save({ ...options, freezeWriters });
    await kill();
    const copy = await opened(digest);
    const [log, table] = ["pg_wal/log", "base/table"].map((path) => readFileSync(join(copy, "db", path)).length);
    expect(inconsistent).toBeUndefined();
    expect([0, 1]).toContain(log - table);
  };
});

motionTest("a path grows too long, beside a remote in the workspace", ({ dir, options, random, opened }) => {
  const remote = `file://${dir}/remote`;
  return async (round) => {
    writeTree(dir, { f: `round ${round}` });
    const expected = Object.entries(snapshot(dir)).filter(([path]) => !path.startsWith("remote"));
    const name = random.pick(["a", "é", " "]).repeat(100 + random.below(27));
    const depth = Math.ceil((3500 + random.below(1000)) / Buffer.byteLength(`${name}/`));
    execFileSync(
      "bash",
      ["-ec", `mkdir deep; cd deep; for n in $(seq ${depth}); do mkdir "$0"; cd -P "$0"; done`, name],
      { cwd: dir },
    );
    const { digest, unreadable } = await save(options);
    await push({ ...options, remote, tag: digest });
    const copy = await opened(digest);
    const parts = ["deep", ...Array(depth).fill(name)];
    const fits = Buffer.byteLength(parts.join("/")) <= 3800;
    expect(unreadable).toHaveLength(fits ? 0 : 1);
    expect(existsSync(join(copy, fits ? parts.join("/") : join(unreadable[0], "..")))).toBe(true);
    execFileSync("rm", ["-rf", join(dir, "deep"), join(copy, "deep")]);
    expectFiles(copy, Object.fromEntries(expected));
  };
});
