import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { isTrackedByGit } from "../../../core/config/git-tracking.ts";
import { loadWorkspace } from "../../../core/workspace/workspace.ts";
import { commit, git } from "../../support/git.ts";
import { scratch } from "../../support/scratch.ts";

const HAND_WRITTEN = "\ufeff# ours\r\nignore: [ tmp ]\r\n";

test.each([
  ["a plain index", [], []],
  ["index version 4", [], ["--index-version", "4"]],
  ["a split index", [], ["--split-index"]],
  ["extended flags", [], ["--skip-worktree", "a/0"]],
  ["SHA-256", ["--object-format=sha256"], []],
])("finds what git tracks in %s", (_name, initFlags, indexFlags) => {
  const dir = scratch().dir("app");
  const many = Object.fromEntries(Array.from({ length: 600 }, (_, n) => [`a/${n}`, ""]));
  commit(dir, { ...many, [`a/${"x".repeat(200)}`]: "", "b/bento.yaml": "", "c/bento.yaml.old": "" }, ...initFlags);
  git(dir, "update-index", ...indexFlags);
  const tracked = ["", "a", "b", "c"].filter((folder) => isTrackedByGit(join(dir, folder), "bento.yaml"));
  expect(tracked).toEqual(["b"]);
});

test.each([
  ["written by hand", "", false],
  ["committed after a save", "", true],
  ["in a folder of the repository", "sub", true],
])("a tracked bento.yaml %s stays clean, and history goes on", async (_name, folder, savedFirst) => {
  const { env, dir: makeDir } = scratch();
  const dir = makeDir(`app/${folder}`);
  writeFileSync(join(dir, "bento.yaml"), HAND_WRITTEN);
  if (savedFirst) await save({ dir, env });
  commit(makeDir("app"), {});
  const saves = [];
  for (const text of ["1", "22"]) {
    commit(makeDir("app"), { [join(folder, "f")]: text });
    saves.push(await save({ dir, env }));
    expect(git(dir, "--no-optional-locks", "status", "--porcelain")).toBe("");
  }
  expect(saves[1].parent).toBe(saves[0].digest);
  expect((await save({ dir, env })).created).toBe(false);

  const copy = makeDir("copy");
  await open({ ref: saves[0].digest, dir: copy, from: dir, env });
  expect(readFileSync(join(copy, "bento.yaml"))).toEqual(readFileSync(join(dir, "bento.yaml")));
  if (!folder) expect(loadWorkspace(copy, { env }).head).toBe(saves[0].digest);
  await open({ ref: saves[0].digest, dir, env });
  expect(git(dir, "--no-optional-locks", "status", "--porcelain", "--", "bento.yaml")).toBe("");
  expect(loadWorkspace(dir, { env }).head).toBe(saves[0].digest);
});

test("the head moves with the directory, and a branch without bento.yaml gets none", async () => {
  const { env, root } = scratch();
  const [dir, moved] = [join(root, "app"), join(root, "moved")];
  commit(dir, { f: "1" });
  git(dir, "branch", "old");
  commit(dir, { "bento.yaml": HAND_WRITTEN });
  const first = await save({ dir, env });
  renameSync(dir, moved);
  git(moved, "checkout", "-q", "old");
  expect(await save({ dir: moved, env })).toMatchObject({ workspaceId: first.workspaceId, parent: first.digest });
  expect(existsSync(join(moved, "bento.yaml"))).toBe(false);
});

test("a migration leaves it clean, and removes all of a source that has one", async () => {
  const machine = scratch();
  const [from, to] = [machine.dir("app"), join(machine.root, "moved")];
  commit(from, { "bento.yaml": HAND_WRITTEN });
  await machine.json(["migrate", from, to, "--remove-source"]);
  expect([git(to, "status", "--porcelain"), existsSync(from)]).toEqual(["", false]);
});

test("a tracked bento.yaml brings no hook into force", async () => {
  const [here, there] = [scratch(), scratch()];
  const dir = here.dir("app");
  commit(dir, { "bento.yaml": "hooks:\n  post_restore: touch ran\n" });
  const { digest } = await save({ dir, env: here.env });
  const env = { ...there.env, BENTO_STORE: here.store };
  const { withheldSettings } = await open({ ref: digest, dir: there.dir("app"), from: dir, env });
  expect(withheldSettings).toHaveLength(1);
  expect(existsSync(join(there.dir("app"), "ran"))).toBe(false);
});
