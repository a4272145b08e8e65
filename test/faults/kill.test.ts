import { join } from "node:path";
import { describe, expect } from "vitest";
import { scratch } from "../support/scratch.ts";
import { describeWith, services, uniqueName } from "../support/services.ts";
import { snapshot } from "../support/tree.ts";
import { differences, expectFiles, faultTest, leftovers, type World } from "./world.ts";

describe("SIGKILL", () => {
  faultTest("during save", async ({ cwd, edit, kill, save, saved }) => {
    edit();
    const files = snapshot(cwd);
    const { stdout } = await kill(["save"]);
    if (stdout) saved.set(JSON.parse(stdout).digest, files);
    await save();
    expectFiles(cwd, files);
  });

  faultTest("during open, over unsaved work", async ({ machine, cwd, random, edit, kill, run, save, saved }) => {
    const [digest, files] = random.pick([...saved]);
    edit(150);
    const unsaved = snapshot(cwd);
    await kill(["open", digest, "--keep-times"]);
    const present = Object.entries(snapshot(cwd)).filter(([path]) => !path.includes(".bento-tmp-"));
    const left = Object.fromEntries(present);
    if ([files, unsaved].every((whole) => differences(left, whole).length > 0)) {
      const attempt = await machine.bento(["save"], { cwd });
      expect(attempt.code, `a half-opened workspace was saved: ${differences(left, unsaved).slice(0, 5)}`).toBe(7);
    }
    await run(["open", digest, "--keep-times"]);
    expectFiles(cwd, files);
    await run(["open", "undo", "--keep-times"]);
    expectFiles(cwd, unsaved);
    await save();
  });

  faultTest("during open into a new directory", async ({ machine, kill, run, saved, expectOpens }) => {
    const [[digest, files]] = saved;
    await kill(["open", digest, join(machine.root, "check")]);
    await expectOpens(digest, files);
    await run(["list"]);
  });

  faultTest("during gc", async ({ edit, kill, run, save, saved }) => {
    const named = [...saved.keys()][0];
    await run(["tag", named, "keep"]);
    for (const _ of [1, 2]) {
      edit(5);
      await save();
    }
    await kill(["gc", "--keep-last", "2"]);
    await run(["verify"]);
    await run(["gc", "--keep-last", "2"]);
    for (const digest of [...saved.keys()].slice(1, -2)) saved.delete(digest);
  });
});

function transfersSurvive(remoteOf: (world: World) => string): void {
  faultTest("during push and pull", async (world) => {
    const { edit, kill, run, save, saved, expectOpens } = world;
    const remote = remoteOf(world);
    edit();
    const digest = await save();
    await kill(["push", remote]);

    // Whatever the killed push left a tag on must be whole.
    const other = scratch();
    const dir = other.dir("app");
    const early = await other.bento(["pull", remote], { cwd: dir });
    expect([0, 3], early.stderr).toContain(early.code);
    other.remove();

    expect((await run(["push", remote])).diverged).toEqual([]);
    const fresh = scratch();
    const there = fresh.dir("app");
    await kill(["pull", remote], fresh, there);
    await run(["pull", remote], fresh, there);
    await expectOpens("latest", saved.get(digest), fresh, there);
    expect(leftovers(fresh.root)).toEqual([]);
    fresh.remove();
  });
}

describe("SIGKILL, with a layout directory", () => transfersSurvive(({ machine }) => `file://${machine.root}/remote`));

describeWith(["registry"], "SIGKILL, with a registry", () => {
  const names = new WeakMap<World, string>();
  transfersSurvive((world) => {
    names.set(world, names.get(world) ?? `${services.registry}/${uniqueName("faults")}`);
    return names.get(world);
  });
});
