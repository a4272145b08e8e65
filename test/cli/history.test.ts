import { createHash, randomBytes } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { readCheckpointFile } from "../../core/checkpoint/read/read-file.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { Store } from "../../core/oci/store.ts";
import { githubToken } from "../support/tokens.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { workspace } from "./workspace.ts";

async function withTwoCheckpoints(tree = {}) {
  const app = workspace({ "a.txt": "one\n", ...tree });
  const first = await app.json("save", "-m", "first");
  app.write({ "a.txt": "two\n" });
  return { app, first, second: await app.json("save", "-m", "second") };
}

test("init writes the settings once, and its id and task reach the checkpoint", async () => {
  const app = workspace({ "package.json": "{}", ".bentoignore": "mine\n" });
  const { workspaceId, created, extensions } = await app.json("init", "--task", "fix: the #1 bug");
  expect({ created, extensions }).toEqual({ created: ["bento.yaml"], extensions: ["node"] });
  expect(await app.bento("init")).toMatchObject({ code: 7, stderr: expect.stringContaining("already exists") });
  await app.json("save");
  expect(await app.json("inspect")).toMatchObject({ workspaceId, task: "fix: the #1 bug", tags: ["cp-1", "latest"] });
  expect(app.read(".bentoignore")).toBe("mine\n");
});

describe("fork", () => {
  test("into a directory shares the history, runs post_fork there, and shows in the graph", async () => {
    const { app, first } = await withTwoCheckpoints({
      "bento.yaml": "hooks:\n  post_fork: echo $BENTO_TAG > forked\n",
    });
    const before = snapshot(app.dir);
    const forked = await app.json("fork", "cp-1", "../b", "-m", "try again");
    expect(readFileSync(join(forked.dir, "a.txt"), "utf8")).toBe("one\n");
    expect(readFileSync(join(forked.dir, "forked"), "utf8")).toBe("cp-1\n");
    expect(snapshot(app.dir)).toEqual(before);
    expect(await app.json("inspect", forked.tag)).toMatchObject({ parent: first.digest, message: "try again" });
    expect((await app.text("list", "--graph")).split("\n")).toEqual([
      expect.stringMatching(/^● +cp-3, latest .*\/b +try again$/),
      expect.stringMatching(/^│ ● +cp-2 \(head\) .*\/app +second$/),
      "├─╯",
      expect.stringMatching(/^○ +cp-1 .*\/app +first$/),
      "",
    ]);
    expect(await app.bento("fork", "cp-2", "../b")).toMatchObject({
      code: 7,
      stderr: expect.stringContaining("not empty"),
    });
  });

  test("in place keeps unsaved work, and means the latest that there was", async () => {
    const { app, second } = await withTwoCheckpoints();
    app.write({ "a.txt": "unsaved\n" });
    expect(await app.bento("fork", "cp-7")).toMatchObject({ code: 3 });
    expect((await app.json("list")).checkpoints).toHaveLength(2);
    const { left, digest } = await app.json("fork", "latest", "-m", "again");
    expect(app.read("a.txt")).toBe("two\n");
    expect(await app.text("cat", left.tag, "a.txt")).toBe("unsaved\n");
    expect(await app.json("inspect")).toMatchObject({ digest, parent: second.digest });
  });
});

test("a tag is given, moved and removed, and no checkpoint is lost", async () => {
  const { app, first, second } = await withTwoCheckpoints();
  await app.json("tag", "cp-1", "good");
  expect(await app.json("tag", "cp-2", "good")).toEqual({
    tag: "good",
    digest: second.digest,
    movedFrom: first.digest,
  });
  for (const args of [["cp-2", "cp-1"], ["cp-2", "undo"], ["cp-2", "a/b"], ["cp-2"], ["-d", "cp-1"]]) {
    expect((await app.bento("tag", ...args)).code).toBe(2);
  }
  await app.json("tag", "--delete", "good");
  expect((await app.json("list")).checkpoints.map(({ tags }) => tags)).toEqual([["cp-1"], ["cp-2", "latest"]]);
  expect(await app.text("list", "-n", "1")).toMatch(/^TAG.*\ncp-2, latest \(head\) .* second\n$/);
});

test("add moves exactly one path to a layer, and leaves the detected layers in force", async () => {
  const app = workspace({
    "bento.yaml": "# mine\nignore: [tmp]\n",
    "package.json": "{}",
    "node_modules/x": "",
    "notes [1].md": "",
    "docs/notes [1].md": "",
    "vendor/lib": "",
    tmp: "",
  });
  writeTree(app.machine.home, { ".config/tool/rc": "" });
  await app.json("add", "agent", "notes [1].md");
  await app.json("add", "deps", "vendor");
  await app.json("add", "dotfiles", "~/.config/tool");
  expect(await app.json("add", "deps", "vendor/lib")).toMatchObject({ added: false });
  expect(await app.bento("add", "agent", "vendor/lib")).toMatchObject({
    code: 7,
    stderr: expect.stringContaining("comes before"),
  });
  expect(await app.bento("add", "agent", "tmp")).toMatchObject({ code: 7, stderr: expect.stringContaining("ignored") });
  expect(await app.bento("add", "agent", "nothing")).toMatchObject({ code: 3 });
  await app.json("save");
  const { files } = await app.json("inspect", "--files");
  expect(Object.fromEntries(files.map(({ path, layer }) => [path, layer]))).toEqual({
    "/~/.config/tool/rc": "dotfiles",
    "docs/notes [1].md": "project",
    "node_modules/x": "deps",
    "notes [1].md": "agent",
    "package.json": "project",
    "vendor/lib": "deps",
  });
  expect(app.read("bento.yaml")).toContain("# mine\n");
});

test("inspect lists a checkpoint's attachments, here and on a remote", async () => {
  const { app } = await withTwoCheckpoints();
  const remote = `file://${app.machine.root}/remote`;
  await app.json("attach", "cp-1", "a.txt", "--type", "text/plain");
  await app.json("push", remote);
  const referrers = [{ name: "a.txt", type: "text/plain", size: 4 }];
  expect(await app.json("inspect", "cp-1", "--referrers")).toMatchObject({ referrers });
  expect(await app.json("inspect", "cp-2", "--referrers")).toMatchObject({ referrers: [] });
  expect(await workspace().json("inspect", `${remote}:cp-1`, "--referrers")).toMatchObject({ referrers });
});

describe("cat", () => {
  test("gives any file back whole, and says what is near a wrong path", async () => {
    const token = githubToken();
    const binary = Buffer.of(0, 255, 27);
    const app = workspace({
      "bento.yaml": "secrets: {mode: scrub}\n",
      ".env": "A=1\n",
      "src/key.js": `token = "${token}"\n`,
      binary,
      second: { hardLink: "binary" },
      link: { link: "../elsewhere" },
    });
    await app.json("save");
    expect(await app.text("cat", "cp-1", "src/key.js")).toBe(`token = "${token}"\n`);
    expect(await app.text("cat", "cp-1", ".env")).toBe("A=1\n");
    expect(await app.text("cat", "cp-1", "link")).toBe("../elsewhere");
    expect(await app.text("cat", "cp-1", "bento.yaml")).toContain("mode: scrub");
    expect(await app.json("cat", "cp-1", "second")).toMatchObject({
      encoding: "base64",
      content: binary.toString("base64"),
    });
    expect(await app.bento("cat", "cp-1", "key.js")).toMatchObject({
      code: 3,
      stderr: expect.stringContaining("src/key.js"),
    });
    expect(await app.bento("cat", "cp-1", "src")).toMatchObject({ code: 2, stdout: "" });
  });

  test("streams a large file, and gives no byte of a damaged one", async () => {
    const content = Buffer.concat(Array(17).fill(randomBytes(1024 * 1024)));
    const app = workspace({ big: content });
    const { digest } = await app.json("save", "--skip-secret-scan");
    const hash = createHash("sha256");
    for await (const chunk of readCheckpointFile({ dir: app.dir, env: app.machine.env, ref: "cp-1", path: "big" }))
      hash.update(chunk);
    expect(hash.digest("hex")).toBe(createHash("sha256").update(content).digest("hex"));

    const store = new Store(app.machine.store);
    const blob = store.blobPath(loadCheckpoint(store, digest).shards[0].digest);
    writeFileSync(blob, readFileSync(blob).fill(0, 16_000_000, 16_000_010));
    expect(await app.bento("cat", "cp-1", "big")).toMatchObject({ code: 4, stdout: "" });
  });
});

describe("status", () => {
  test("follows the files, the settings and the remote", async () => {
    const { app } = await withTwoCheckpoints();
    expect(await app.json("status")).toMatchObject({
      clean: true,
      head: { tag: "cp-2", message: "second" },
      sidecar: null,
    });
    const remote = `file://${app.machine.root}/remote`;
    await app.json("push", remote);
    expect(await app.json("status")).toMatchObject({
      changes: [{ path: "bento.yaml" }],
      remote: { ahead: 0, behind: 0 },
    });
    await app.json("save");
    expect(await app.text("status")).toContain("1 ahead");

    const other = workspace();
    await other.json("open", remote);
    other.write({ "b.txt": "theirs" });
    await other.json("save");
    await other.json("push", remote);
    expect((await app.json("status")).remote).toEqual({ name: remote, ahead: 1, behind: 1, hasHead: false });
    expect((await app.bento("push")).code).toBe(7);
    expect(await app.text("status")).toContain("has the head; its latest is on another line");
    await app.json("open", "cp-1");
    expect(await app.json("status")).toMatchObject({ clean: true, remote: { ahead: 0, behind: 2 } });
    expect((await app.json("status", "--offline")).remote).toEqual({ name: remote });
  });

  test("reports a remote that cannot be asked, and all the rest", async () => {
    const { app } = await withTwoCheckpoints({ "bento.yaml": "remote: ftp://nowhere/app\n" });
    expect(await app.json("status")).toMatchObject({
      clean: true,
      remote: { error: expect.stringContaining("ftp://") },
    });
  });

  test("sees a running watch", async () => {
    const { app } = await withTwoCheckpoints();
    const { child, done } = app.machine.start(["watch"], { cwd: app.dir });
    try {
      await expect.poll(async () => (await app.json("status")).sidecar?.pid, { timeout: 20_000 }).toBe(child.pid);
    } finally {
      child.kill();
      await done;
    }
  });
});

test("someone else's hooks run only after bento trust", async () => {
  const hooks = "hooks:\n  post_restore: touch ran\n  post_fork: touch ran\n  pre_save: touch ../saved\n";
  const author = workspace({ "bento.yaml": hooks, "a.txt": "" });
  const remote = `file://${author.machine.root}/remote`;
  await author.json("save");
  await author.json("push", remote);

  const me = workspace();
  const hasRun = () => ["app/ran", "b/ran", "saved"].filter((path) => existsSync(join(me.machine.root, path)));
  expect((await me.bento("open", remote)).stderr).toContain('hooks.post_restore: "touch ran"');
  me.write({ "a.txt": "mine" });
  await me.json("save");
  await me.json("fork", "latest", "../b", "-m", "mine");
  expect((await me.json("trust", "--list")).untrusted).toHaveLength(3);
  expect(hasRun()).toEqual([]);

  await me.json("trust", "--discard", "hooks.post_fork");
  expect(await me.bento("trust", "hook")).toMatchObject({ code: 3 });
  expect((await me.json("trust")).trusted).toHaveLength(2);
  await me.json("save");
  expect(hasRun()).toEqual(["saved"]);
});
