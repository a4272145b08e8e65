import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { commit, fsckErrors, GIT_ENV, git } from "../../support/git.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

function machine() {
  const { env, root } = scratch();
  const dir = join(root, "app");
  const notes: string[] = [];
  const options = { dir, env, onNote: (note) => notes.push(note) };
  let copies = 0;
  return {
    root,
    dir,
    notes,
    options,
    /** Saves, and runs a script after the first shard is packed: the one with a large file, added for that. */
    saveDuring(script: string, more = {}) {
      writeFileSync(join(dir, "large"), randomBytes(1_000_000));
      let ran = false;
      const onProgress = () => {
        if (!ran) execFileSync("sh", ["-ec", script], { cwd: dir, env: GIT_ENV, stdio: "pipe" });
        ran = true;
      };
      return save({ ...options, onProgress, ...more });
    },
    async opened({ digest }: { digest: string }) {
      const copy = join(root, `copy-${++copies}`);
      await open({ ...options, ref: digest, dir: copy, from: dir });
      return copy;
    },
  };
}

const COMMIT = "echo 2 >f; git commit -qam two";

describe("git at work during a save", () => {
  const FORGET = "git reflog expire --expire=now --all";
  test.each([
    ["commit", COMMIT],
    ["gc", `${COMMIT}; git gc -q`],
    ["pack-refs", "git pack-refs --all"],
    ["repack", "git repack -qad"],
    ["amend and prune", `git commit -q --amend -m other; ${FORGET}; git prune`],
    ["stash", "echo 2 >f; git stash -q"],
    ["branch rename", "git branch -m renamed"],
  ])("%s", async (_name, script) => {
    const { dir, saveDuring, opened } = machine();
    commit(dir, { f: "1" });
    const copy = await opened(await saveDuring(script));
    expect(fsckErrors(copy)).toBe("");
    expect(git(copy, "show-ref", "--head")).toBe(git(dir, "show-ref", "--head"));
    expect(git(copy, "status", "--porcelain", "--untracked-files=no")).toBe("");
  });

  test("in the outside repository of a linked worktree, however deep", async () => {
    const { root, dir, saveDuring, opened } = machine();
    commit(join(root, "main"), { f: "1" });
    git(join(root, "main"), "worktree", "add", "-q", join(dir, "a/b"));
    const result = await saveDuring(`cd a/b; ${COMMIT}; git gc -q`);
    rmSync(join(root, "main"), { recursive: true });
    const copy = join(await opened(result), "a/b");
    expect(fsckErrors(copy)).toBe("");
    expect(git(copy, "log", "--format=%s")).toBe("two\nf");
  });

  test("in the backup that an open makes", async () => {
    const { dir, options, opened } = machine();
    writeTree(dir, { note: "1" });
    const first = await save(options);
    commit(join(dir, "nested"), { f: "1" });
    writeTree(dir, { note: randomBytes(1_000_000) });
    let ran = false;
    const onProgress = ({ phase }) => {
      if (phase === "pack" && !ran) ran = Boolean(commit(join(dir, "nested"), { f: "2" }));
    };
    const { backup } = await open({ ...options, ref: first.digest, paths: ["note"], onProgress });
    expect(fsckErrors(join(await opened(backup), "nested"))).toBe("");
  });

  test("a save of some layers takes all of a repository that is in several", async () => {
    const { dir, options, opened } = machine();
    commit(dir, { f: "1", "bento.yaml": "layers: [{name: objects, patterns: [.git/objects/]}]\n" });
    await save(options);
    commit(dir, { f: "2" });
    expect(fsckErrors(await opened(await save({ ...options, only: ["project"] })))).toBe("");
  });

  test.each([
    ["a commit graph between the prune and the end of a gc", "gc"],
    ["a worktree that is being added", "worktree"],
  ])("leaves out %s", async (_name, moment) => {
    const { dir, options, opened } = machine();
    commit(dir, { f: "1" });
    commit(dir, { f: "2" });
    if (moment === "gc") {
      const script = "git gc -q; git reset -q --hard HEAD~; git reflog expire --expire=now --all; git repack -qad";
      execFileSync("sh", ["-ec", `${script}; git prune; echo '1 host' >.git/gc.pid`], { cwd: dir, env: GIT_ENV });
    } else {
      writeTree(join(dir, ".git/worktrees/new"), { gitdir: "/x/.git", commondir: "../..", HEAD: "0".repeat(40) });
    }
    expect(fsckErrors(dir)).not.toBe("");
    expect(fsckErrors(await opened(await save(options)))).toBe("");
  });
});

test("a file that is renamed during a save is saved under its new name", async () => {
  const { dir, saveDuring, opened } = machine();
  writeTree(dir, { "z/old": "work" });
  expect(readFileSync(join(await opened(await saveDuring("mv z/old z/new")), "z/new"), "utf8")).toBe("work");
});

test("ignore rules and layers for the project's files leave its history whole", async () => {
  const { dir, options, opened } = machine();
  commit(dir, { f: "1", ".bentoignore": "logs/\nbuild/\n*.idx\nindex\n.git/hooks/\n" });
  git(dir, "gc", "-q");
  git(dir, "checkout", "-qb", "build/fix");
  writeTree(dir, { "logs/today": "" });
  expect((await save(options)).ignored).toEqual([".git/hooks", "logs"]);
  const copy = await opened(await save(options));
  expect(fsckErrors(copy)).toBe("");
  expect(git(copy, "reflog")).toBe(git(dir, "reflog"));
});

test("lock files stay behind, and files that are only named like them do not", async () => {
  const { dir, options, opened } = machine();
  commit(dir, { f: "1" });
  git(dir, "clone", "-q", "--bare", ".", "hub");
  const locks = [
    ...["index.lock", "HEAD.lock", "refs/heads/main.lock", "gc.pid", "objects/pack/tmp_pack_a1"].map(
      (n) => `.git/${n}`,
    ),
    ...["hub/config.lock", "hub/objects/maintenance.lock", ".hg/wlock", "db/postmaster.pid", "tmp/pids/server.pid"],
    "profile/SingletonLock",
  ];
  const kept = ["Cargo.lock", "index.lock", "hub/checkout/yarn.lock", "hub/worktrees/x/yarn.lock", "db/mongod.lock"];
  writeTree(dir, Object.fromEntries([...locks, ...kept].map((path) => [path, ""])));
  const result = await save(options);
  const copy = await opened(result);
  expect([...locks, ...kept].filter((path) => existsSync(join(copy, path)))).toEqual(kept);
  expect(result.ignored).toEqual(locks.sort());
  commit(copy, { f: "2" });

  // Its process may still be at work here.
  writeTree(dir, { f: "3" });
  await open({ ...options, ref: result.digest });
  expect(locks.filter((path) => !existsSync(join(dir, path)))).toEqual([]);
});

describe("a clone that borrows objects", () => {
  test("arrives whole, through a chain of lenders, and goes on borrowing where it was", async () => {
    const { root, dir, options, notes, opened } = machine();
    commit(join(root, "cache"), { f: "1" });
    git(join(root, "cache"), "gc", "-q");
    git(root, "clone", "-q", "--shared", "cache", "middle");
    commit(join(root, "middle"), { f: "2" });
    git(root, "clone", "-q", "--shared", "middle", dir);
    const first = await save(options);
    commit(dir, { f: "3" });
    const second = await save(options);
    expect(notes.filter((note) => note.includes("borrows git objects"))).toHaveLength(2);

    const before = snapshot(join(root, "middle"));
    await open({ ...options, ref: first.digest });
    expect(readFileSync(join(dir, ".git/objects/info/alternates"), "utf8")).toBe(`${root}/middle/.git/objects\n`);
    expect(snapshot(join(root, "middle"))).toEqual(before);

    for (const name of ["cache", "middle"]) rmSync(join(root, name), { recursive: true });
    const copy = await opened(first);
    for (const [ref, commits] of [
      [second.digest, "3"],
      [first.digest, "2"],
    ]) {
      await open({ ...options, ref, dir: copy });
      expect([fsckErrors(copy), git(copy, "rev-list", "--count", "HEAD")]).toEqual(["", commits]);
    }
  });

  test("from a repository in the workspace follows it to a new path", async () => {
    const { root, dir, options, opened } = machine();
    commit(join(dir, "cache"), { f: "1" });
    git(dir, "clone", "-q", "--shared", "cache", "clone");
    const copy = await opened(await save(options));
    renameSync(dir, join(root, "gone"));
    expect(fsckErrors(join(copy, "clone"))).toBe("");
  });

  test("as a linked worktree arrives whole", async () => {
    const { root, dir, options, opened } = machine();
    commit(join(root, "cache"), { f: "1" });
    git(root, "clone", "-q", "--shared", "cache", "main");
    git(join(root, "main"), "worktree", "add", "-q", dir);
    const result = await save(options);
    for (const name of ["cache", "main"]) rmSync(join(root, name), { recursive: true });
    expect(fsckErrors(await opened(result))).toBe("");
  });

  test("cannot make the machine that opens it save another repository", async () => {
    const { root, dir, options, notes, opened } = machine();
    commit(dir, { f: "1" });
    writeTree(dir, { ".git/objects/info/alternates": `${root}/private/.git/objects\n` });
    const result = await save(options);
    commit(join(root, "private"), { secret: "1" });
    const copy = await opened(result);
    expect((await save({ ...options, dir: copy })).files).toBe(result.files);
    expect(notes.at(-1)).toContain("a checkpoint named it");
  });
});
