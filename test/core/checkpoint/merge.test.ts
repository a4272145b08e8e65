import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { describeSide, previewMerge } from "../../../core/checkpoint/open/merge/preview.ts";
import { open, openMerging } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { loadWorkspace } from "../../../core/workspace/workspace.ts";
import { run } from "../../support/move.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot } from "../../support/tree.ts";

/** Runs `start` in a workspace, copies it, changes both, and takes the copy's work back. */
async function takeBack(start, inTarget, inSource, { previewed = true } = {}) {
  const box = scratch();
  const { env } = box;
  const [dir, away] = [box.dir("target"), join(box.root, "source")];
  const sh = (script, cwd = dir) => run(box, cwd, "sh", "-ec", script);
  sh(start);
  const base = await save({ dir, env });
  await open({ ref: base.digest, dir: away, from: dir, env });
  sh(inTarget);
  sh(inSource, away);
  const before = snapshot(dir, { mtimes: false });

  const [target, source] = [dir, away].map((each) => loadWorkspace(each, { env }));
  const common = loadCheckpoint(target.store, base.digest);
  const ours = await describeSide(target, common, undefined, {});
  const paths = ours.changes.map(({ path }) => path);
  const preview = previewMerge(ours, await describeSide(source, common, paths, {}));

  const { digest } = await save({ dir: away, env });
  const merging = { ancestors: [digest, base.digest], mayPostpone: false };
  const { merged = { kept: [], conflicts: [], keptRefs: [] }, backup } = await openMerging(
    { ref: digest, dir, env, verify: true },
    merging,
  );
  if (previewed) expect(preview).toEqual(merged);
  if (backup) {
    const held = join(box.root, "held");
    await open({ ref: backup.digest, dir: held, from: dir, env, relocate: false });
    expect(snapshot(held, { mtimes: false })).toEqual(before);
  }
  const files = sh(
    "find . -name .git -prune -o -type f ! -name bento.yaml -print | sort | xargs -r grep -H '' | cut -c3-",
  );
  return { ...merged, sh, dir, env, files: files.split("\n").filter(Boolean) };
}

describe("files", () => {
  const START = "mkdir d; echo 0 | tee a b d/x d/y";

  test.each([
    ["an added file", "echo mine > note", "echo 1 > a", ["note"], [], "a:1 b:0 d/x:0 d/y:0 note:mine"],
    ["an edit and a deletion", "echo 2 > b; rm d/x", "echo 1 > a", ["b", "d/x"], [], "a:1 b:2 d/y:0"],
    [
      "an edit that keeps size and time",
      "cp -p b ../t; echo 2 > b; touch -r ../t b",
      "rm a",
      ["b"],
      [],
      "b:2 d/x:0 d/y:0",
    ],
    ["a touch is no change", "touch a", "echo 1 > a", [], [], "a:1 b:0 d/x:0 d/y:0"],
    ["the source's touch is none either", "echo 2 > a", "touch a", ["a"], [], "a:2 b:0 d/x:0 d/y:0"],
    [
      "the same change on both sides",
      "echo 1 | tee a n; rm b",
      "echo 1 | tee a n; rm b",
      [],
      [],
      "a:1 d/x:0 d/y:0 n:1",
    ],
    ["edits of one file", "echo 2 | tee a b", "echo 1 > a", ["b"], ["a"], "a:1 b:2 d/x:0 d/y:0"],
    ["an edit against a deletion", "echo 2 > a; rm b", "rm a; echo 1 > b", [], ["a", "b"], "b:1 d/x:0 d/y:0"],
    ["a deleted folder that the source adds to", "rm -r d", "echo 1 > d/z", ["d/x", "d/y"], [], "a:0 b:0 d/z:1"],
    ["a file in a folder that the source deletes", "echo 2 > d/z", "rm -r d", ["d/z"], [], "a:0 b:0 d/z:2"],
    [
      "a file in a folder that the source makes a file",
      "echo 2 > d/z",
      "rm -r d; echo 1 > d",
      [],
      ["d/z"],
      "a:0 b:0 d:1",
    ],
    [
      "a file where the source makes a folder",
      "echo 2 > n",
      "mkdir n; echo 1 > n/x",
      [],
      ["n"],
      "a:0 b:0 d/x:0 d/y:0 n/x:1",
    ],
    ["a credential file", "echo A=2 > .env", "echo 1 > a", [".env"], [], ".env:A=2 a:1 b:0 d/x:0 d/y:0"],
    ["a workspace that was cleared out", "rm -r *; echo 2 > .n", "echo 1 > a", [".n"], [], ".n:2 a:1 b:0 d/x:0 d/y:0"],
  ])("%s", async (_name, inTarget, inSource, kept, conflicts, files) => {
    expect(await takeBack(START, inTarget, inSource)).toMatchObject({ kept, conflicts, files: files.split(" ") });
  });

  test("what was kept is in the next checkpoint", async () => {
    const { dir, env } = await takeBack(
      `${START}; echo A=1 > .env`,
      "echo A=2 > .env; echo 2 > b; rm d/x; chmod 700 d",
      "echo 1 > a",
    );
    const { digest, created } = await save({ dir, env });
    await open({ ref: digest, dir: `${dir}-copy`, from: dir, env });
    expect([created, snapshot(`${dir}-copy`), fs.statSync(join(dir, "d")).mode & 0o777]).toEqual([
      true,
      snapshot(dir),
      0o700,
    ]);
  });

  test("a database and its log come from one side", async () => {
    const result = await takeBack("echo 0 > db", "echo 2 > db-wal", "echo 1 > db");
    expect(result).toMatchObject({ kept: [], conflicts: ["db"], files: ["db:1"] });
  });

  test.each([
    ["are combined where they can be", "echo 2 > node_modules/b", { kept: ["node_modules/"] }, "a:0 b:2 c:1 lock:1"],
    [
      "are the source's after two installs",
      "echo 2 | tee node_modules/b node_modules/lock",
      { conflicts: ["node_modules/"] },
      "a:0 c:1 lock:1",
    ],
    [
      "come back whole if the source changed them",
      "rm -r node_modules",
      { conflicts: ["node_modules/"] },
      "a:0 c:1 lock:1",
    ],
  ])("dependencies %s", async (_name, inTarget, expected, files) => {
    const start = "echo {} > package.json; mkdir node_modules; echo 0 | tee node_modules/a node_modules/lock";
    const result = await takeBack(start, inTarget, "echo 1 | tee node_modules/c node_modules/lock");
    expect(result).toMatchObject({
      ...expected,
      files: [...files.split(" ").map((file) => `node_modules/${file}`), "package.json:{}"],
    });
  });

  test("bento.yaml is merged by key", async () => {
    const start = "printf 'task: old\\nignore: [old]\\n' > bento.yaml; touch a";
    const { kept, dir, env } = await takeBack(
      start,
      "sed -i 's/task: old/task: mine/' bento.yaml",
      "sed -i '/task/!s/old/theirs/' bento.yaml",
    );
    expect([kept, loadWorkspace(dir, { env }).settings]).toMatchObject([
      ["bento.yaml"],
      { task: "mine", ignore: expect.arrayContaining(["theirs"]) },
    ]);
    expect((await save({ dir, env })).created).toBe(true);
  });
});

describe("git", () => {
  const START =
    "git init -qb main; echo bento.yaml > .git/info/exclude; echo 0 | tee a b; git add .; git commit -qm base; git branch old";
  const MINE = "echo 2 > b; git commit -qam mine";
  const THEIRS = "echo 1 > a; git commit -qam theirs";

  async function merge(inTarget, inSource, options?) {
    const result = await takeBack(START, inTarget, inSource, options);
    expect(result.sh("git fsck --no-dangling 2>&1")).toBe("");
    const lines = (script) => result.sh(script).split("\n").filter(Boolean);
    const status = lines("git status --short --branch");
    return { ...result, lines, status, log: lines("git log --format=%s") };
  }

  test.each([
    ["loose", "true"],
    ["packed", "git gc -q --prune=now"],
  ])("commits on one branch on both sides, %s", async (_name, pack) => {
    const { log, status, keptRefs, lines } = await merge(`${MINE}; ${pack}`, `${THEIRS}; ${pack}`);
    expect([log, status]).toEqual([
      ["theirs", "base"],
      ["## main", " M b"],
    ]);
    expect(keptRefs).toMatchObject([
      { repository: ".", was: "refs/heads/main", ref: expect.stringMatching(/^refs\/bento\/main-/) },
    ]);
    expect(lines(`git gc -q --prune=now; git log --format=%s ${keptRefs[0].ref}`)).toEqual(["mine", "base"]);
  });

  test.each([
    ["its stash", "echo 3 > b; git stash -q"],
    ["a remote's branch", "git update-ref refs/remotes/origin/main HEAD"],
    ["another of its branches", "git branch spare"],
  ])("the target's commits get a name although %s leads to them", async (_name, also) => {
    const { keptRefs, lines } = await merge(`${MINE}; ${also}`, THEIRS);
    expect(keptRefs).toMatchObject([{ was: "refs/heads/main" }]);
    expect(lines(`git log --format=%s ${keptRefs[0].ref}`)).toEqual(["mine", "base"]);
  });

  test("commits only in the target stay its branch's, and the source's edits lie on top", async () => {
    const { log, status, keptRefs } = await merge(`${MINE}; git gc -q`, "echo 1 > a; git status");
    expect([log, status, keptRefs]).toEqual([["mine", "base"], ["## main", " M a"], []]);
  });

  test("a target that only looked has no changes", async () => {
    expect(await merge("touch a; git status", THEIRS)).toMatchObject({ kept: [], conflicts: [], status: ["## main"] });
  });

  test("its own branches, tags, stash, deletions and settings stay", async () => {
    const own = `git checkout -qb x/topic; ${MINE}; git tag -am t v1; git checkout -q main; git branch -D old
      echo 3 > b; git stash -q; git config alias.x log; git gc -q`;
    const { status, lines, keptRefs } = await merge(own, `${THEIRS}; git gc -q`);
    expect([status, keptRefs, lines("git config alias.x")]).toEqual([["## main"], [], ["log"]]);
    expect(lines("git for-each-ref --format='%(refname:short)'")).toEqual(["main", "x/topic", "stash", "v1"]);
    expect(lines("git stash pop -q; cat b")).toEqual(["3"]);
  });

  test("what it has staged stays staged", async () => {
    const { status } = await merge("echo 2 > b; git add b", "echo 1 > a; git status", { previewed: false });
    expect(status).toEqual(["## main", " M a", "M  b"]);
  });

  test("stashes, a detached HEAD and a branch whose name is taken get names", async () => {
    const own = `git checkout -qb x/y; ${MINE}; echo 3 > b; git stash -q; git checkout -q --detach; git commit -q --allow-empty -m loose`;
    const { keptRefs, lines } = await merge(own, `${THEIRS}; git branch x; echo 4 > a; git stash -q`);
    expect(keptRefs.map(({ was }) => was).sort()).toEqual(["HEAD", "refs/heads/x/y", "refs/stash"]);
    expect(lines("git log --all --format=%s")).toEqual(expect.arrayContaining(["loose", "mine", "theirs"]));
  });

  test("commits that the source has pulled need no name", async () => {
    const { log, keptRefs, status } = await merge(MINE, `git pull -q ../target main; ${THEIRS}`, { previewed: false });
    expect([log, keptRefs, status]).toEqual([["theirs", "mine", "base"], [], ["## main"]]);
  });

  test("a repository that only the target made stays whole", async () => {
    const { kept, sh } = await takeBack("echo 0 > a", "git init -q; git add a; git commit -qm mine", "echo 1 > a");
    expect([kept, sh("git fsck; git log --format=%s; git diff --name-only")]).toEqual([[".git/"], "mine\na"]);
  });
});
