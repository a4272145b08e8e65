import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { chmodSync, existsSync, rmSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { applyPatch } from "diff";
import fc from "fast-check";
import { expect, test } from "vitest";
import { unifiedHunks } from "../../core/checkpoint/diff/patch.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { Store } from "../../core/oci/store.ts";
import { describeWith } from "../support/services.ts";
import { githubToken } from "../support/tokens.ts";
import { snapshot } from "../support/tree.ts";
import { workspace } from "./workspace.ts";

const NODE_APP = { "package.json": "{}", "node_modules/x/index.js": "x\n", "src/a.ts": "one\ntwo\n" };

test("every kind of change reads the same before and after it is saved", async () => {
  const app = workspace({
    ...NODE_APP,
    "logo.png": Buffer.of(0, 1),
    link: { link: "src/a.ts" },
    "run.sh": { content: "", mode: 0o644 },
    "same-size": { content: "aaaa", mtime: 1000 },
    touched: "t",
    "was-file": "f",
    "gone/deep/file": "g",
  });
  await app.json("save");
  for (const path of ["link", "was-file", "gone"]) rmSync(join(app.dir, path), { recursive: true });
  app.write({
    "src/a.ts": "one\n2\n",
    "node_modules/y/index.js": "y\n",
    "logo.png": Buffer.of(0, 2),
    link: { link: "logo.png" },
    "same-size": { content: "bbbb", mtime: 1000 },
    "was-file": { dir: true },
    empty: { dir: true },
  });
  chmodSync(join(app.dir, "run.sh"), 0o755);
  utimesSync(join(app.dir, "touched"), 5, 5);

  const expected = `deps: 1 added
  A node_modules/y/index.js
project: 1 added, 6 modified, 1 deleted
  A empty/
  D gone/deep/file
  M link (symlink to src/a.ts, now to logo.png)
  M logo.png
  M run.sh (mode 644 -> 755)
  M same-size
  M src/a.ts
  M was-file/ (file became directory)
1 file changed in time or hard links only
`;
  expect(await app.text("diff")).toBe(`Changes from cp-1 to the working files\n${expected}`);
  const unsaved = await app.text("diff", "--patch");
  expect(unsaved).toContain("Binary files a/logo.png and b/logo.png differ\n");
  expect(unsaved).toContain("old mode 100644\nnew mode 100755\n");

  await app.json("save");
  expect(await app.text("diff", "cp-1", "cp-2")).toBe(`Changes from cp-1 to cp-2\n${expected}`);
  expect(await app.text("diff", "cp-1", "cp-2", "--patch")).toBe(unsaved);
  expect(await app.text("diff", "cp-1")).toBe(`Changes from cp-1 to the working files\n${expected}`);
  expect(await app.text("diff")).toBe("No changes from cp-2 to the working files\n");
  expect(await app.text("diff", "cp-1", "--name-only", "--layers", "deps")).toBe("node_modules/y/index.js\n");
  expect(await app.text("diff", "cp-1", "--stat", "--file", "src")).toBe(
    "src/a.ts  | 2 +-\n1 file changed, 1 insertion(+), 1 deletion(-)\n",
  );
  expect((await app.json("diff", "cp-2", "cp-1", "--file", "./src/a.ts")).changes).toMatchObject([
    { path: "src/a.ts", status: "modified", hunks: ["@@ -1,2 +1,2 @@", " one", "-2", "+two"] },
  ]);
  expect(await app.bento("diff", "--layers", "dep")).toMatchObject({ code: 2, stdout: "" });
  expect(await app.bento("diff", "cp-9")).toMatchObject({ code: 3, stderr: expect.stringContaining("Nearest: cp-2") });
});

test("--stat lists the project's files, and sums up the rest", async () => {
  const app = workspace({ "package.json": "{}", "z.txt": "1\n", "node_modules/a/a.js": "1", ".git/index": "1" });
  await app.json("save");
  const changed = { "z.txt": "2\n", "CLAUDE.md": "x\n", "node_modules/a/a.js": "2", "node_modules/a/b.js": "2" };
  app.write({ ...changed, ".git/index": "2" });
  expect((await app.text("diff", "--stat")).split("\n")).toEqual([
    "CLAUDE.md  | 1 +",
    "z.txt      | 2 +-",
    "2 files changed, 2 insertions(+), 1 deletion(-)",
    "Also in git's own files: 1 modified (1 B)",
    "Also in deps: 1 added, 1 modified (2 B)",
    "",
  ]);
  expect(await app.text("diff", "--stat", "--layers", "deps")).toContain("node_modules/a/b.js");
  expect((await app.json("diff", "--stat")).changes).toHaveLength(5);
});

describeWith(["git"], "patches", () => {
  test("git applies them", async () => {
    const before = { "crlf.txt": "a\r\nb\r\n", "a b.txt": "x", 'odd\n"é".txt': "1\n", gone: "g\n", emptied: "e\n" };
    const [app, copy] = [workspace(before), workspace(before)];
    await app.json("save");
    rmSync(join(app.dir, "gone"));
    app.write({
      "crlf.txt": "a\r\nc\r\n",
      "a b.txt": "x\ny",
      'odd\n"é".txt': "2\n",
      emptied: "",
      blank: "",
      link: { link: "blank" },
      "new/tool": { content: "\tindented\n", mode: 0o755 },
    });
    const input = await app.text("diff", "--patch");
    execFileSync("git", ["apply", "--whitespace=nowarn"], { cwd: copy.dir, env: copy.machine.env, input });
    expect(snapshot(copy.dir, { mtimes: false })).toEqual(snapshot(app.dir, { mtimes: false }));
  });
});

test("hunks turn any text into any other, also past the limit of edits", () => {
  const text = fc.array(fc.constantFrom("a", "b", "-", "\n", "\n"), { maxLength: 30 }).map((parts) => parts.join(""));
  const long = (word) => Array.from({ length: 1500 }, (_, line) => `${word} ${line}`).join("\n");
  fc.assert(
    fc.property(text, text, (before, after) => {
      expect(applyPatch(before, `--- a\n+++ b\n${unifiedHunks(before, after).join("\n")}\n`)).toBe(after);
    }),
    { seed: 1, numRuns: 300, examples: [[long("old"), long("new")]] },
  );
});

test("a patch shows no secret, and a changed secret is still a change", async () => {
  const [first, second] = [githubToken(), githubToken()];
  const app = workspace({
    "bento.yaml": "secrets: {mode: scrub}\n",
    ".env": "PASSWORD=first-value\n",
    "a.js": `token = "${first}"\nold\n`,
    "b.js": { content: `token = "${first}"\n`, mtime: 1000 },
  });
  await app.json("save");
  app.write({
    ".env": "PASSWORD=other-value\n",
    "a.js": `token = "${first}"\nnew\n`,
    "b.js": { content: `token = "${second}"\n`, mtime: 1000 },
  });
  const unsaved = await app.text("diff", "-p");
  await app.json("save");
  expect(await app.text("diff", "cp-1", "cp-2", "-p")).toBe(unsaved);
  expect(unsaved).toMatch(/\n token = "SCRUBBEDx+"\n-old\n\+new\n/);
  expect(unsaved).toContain("a/.env and b/.env differ in secrets");
  expect(unsaved).toContain("a/b.js and b/b.js differ in secrets");
  expect(unsaved).not.toMatch(/ghp_|-value/);
});

test("names and content cannot reach the terminal as control sequences, and colour obeys the environment", async () => {
  const app = workspace({ "a\x1b[2J": "\x1b]0;title\x07\n" });
  await app.json("save", "-m", "message\x1b[31m");
  app.write({ "a\x1b[2J": "\x1b[1A\n" });
  for (const args of [["diff"], ["diff", "-p"], ["status"], ["list", "--graph"], ["inspect", "--files"]]) {
    expect(await app.text(...args)).toMatch(/^(\P{Cc}|\n)+$/u);
  }
  const coloured = await app.machine.bento(["diff", "-p"], { cwd: app.dir, env: { FORCE_COLOR: "1" } });
  expect(coloured.stdout).toContain("\x1b[32m+\\u001b[1A\x1b[0m");
});

test("of a remote reference, only what is needed is downloaded", async () => {
  const app = workspace({ ...NODE_APP, "node_modules/x/big": randomBytes(300_000) });
  const remote = `file://${app.machine.root}/remote`;
  await app.json("save");
  app.write({ "src/a.ts": "one\nthree\n" });
  const { digest } = await app.json("save");
  await app.json("push", remote);

  const other = workspace();
  const store = new Store(other.machine.store);
  const layersHere = () =>
    loadCheckpoint(store, digest).shards.flatMap((shard) =>
      existsSync(store.blobPath(shard.digest)) ? shard.layer : [],
    );
  expect(await other.json("inspect", remote)).toMatchObject({
    digest,
    layers: [{ name: "deps", files: 2 }, { name: "project" }],
  });
  expect(layersHere()).toEqual([]);
  expect(await other.text("diff", `${remote}:cp-1`, `${remote}:cp-2`, "-p")).toContain("-two\n+three\n");
  expect(await other.text("cat", remote, "package.json")).toBe("{}");
  expect(layersHere()).not.toContain("deps");
  expect((await other.json("inspect", remote, "--files")).files).toHaveLength(4);
});
