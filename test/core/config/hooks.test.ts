import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { hookCommand, runHook } from "../../../core/config/hooks.ts";
import { scratch } from "../../support/scratch.ts";

function hookRunner(hooks, extraEnv = {}) {
  const { root: dir, env } = scratch({ env: extraEnv });
  const notes = [];
  const run = (name, more = {}) =>
    runHook(
      name,
      { dir, settings: { hooks }, variables: { BENTO_TAG: "cp-1" } },
      { env, onNote: (n) => notes.push(n), ...more },
    );
  return { dir, notes, run };
}

function isRunning(pid) {
  return existsSync(`/proc/${pid}/stat`) && !readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z");
}

test("a hook runs in the workspace without the sidecar's key, and its output becomes notes", async () => {
  const hooks = { post_save: 'pwd; echo "$BENTO_TAG$BENTO_SECRET_KEY" >&2; printf end' };
  const { dir, notes, run } = hookRunner(hooks, { BENTO_SECRET_KEY: "key" });
  await run("post_save");
  expect(notes).toEqual([`post_save: ${dir}`, "post_save: cp-1", "post_save: end"]);
});

test("a failed pre-hook throws and a failed post-hook warns", async () => {
  const { notes, run } = hookRunner({ pre_push: "exit 3", post_push: "exit 4" });
  await expect(run("pre_push")).rejects.toMatchObject({
    code: "HOOK",
    message: expect.stringContaining("exit code 3"),
  });
  await run("post_push");
  expect(notes).toEqual(["warning: The post_push hook failed with exit code 4: exit 4"]);
});

test("a timeout ends the hook and what it started", async () => {
  const { dir, run } = hookRunner({ pre_save: "sleep 60 & echo $! > pid; wait", timeout: 0.5 });
  await expect(run("pre_save")).rejects.toThrow("timed out after 0.5 s");
  await expect.poll(() => isRunning(Number(readFileSync(join(dir, "pid"), "utf8")))).toBe(false);
});

test("an abort ends a hook. Only before the work does it throw", async () => {
  const slow = "echo started; sleep 60";
  const { run } = hookRunner({ pre_save: slow, post_save: slow });
  const notes = [];
  const interrupted = (name) => {
    const interrupt = new AbortController();
    return run(name, { signal: interrupt.signal, onNote: (note) => notes.push(note) && interrupt.abort() });
  };
  await expect(interrupted("pre_save")).rejects.toMatchObject({ name: "AbortError" });
  await interrupted("post_save");
  expect(notes.at(-1)).toBe(`warning: The post_save hook was cancelled: ${slow}`);
});

test("a server that a hook starts neither holds it up nor dies with it", async () => {
  const { dir, run } = hookRunner({ post_restore: "sleep 60 & echo $! > pid" });
  await run("post_restore");
  const pid = Number(readFileSync(join(dir, "pid"), "utf8"));
  onTestFinished(() => void process.kill(pid));
  expect(isRunning(pid)).toBe(true);
});

test("a hook does not start itself again", async () => {
  const { dir, notes, run } = hookRunner({ post_save: "echo ran" });
  await run("post_save", { env: { BENTO_HOOK: "post_save", BENTO_WORKSPACE: dir } });
  expect(notes).toEqual([]);
});

test("a variant for the system wins", () => {
  const settings = { hooks: { post_restore: "any", "post_restore.windows": "win", "post_restore.macos": "" } };
  const commands = ["linux", "win32", "darwin"].map((system) => hookCommand("post_restore", settings, system));
  expect(commands).toEqual(["any", "win", undefined]);
});
