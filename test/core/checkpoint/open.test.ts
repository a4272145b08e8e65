import * as fs from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { Store } from "../../../core/oci/store.ts";
import { readDirectoryRecord, writeDirectoryRecord } from "../../../core/workspace/directory-record.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const OLD = 1_600_000_000;

async function saved(tree) {
  const box = scratch();
  const app = writeTree(box.dir("app"), tree);
  const run = (...args) => box.json(args, { cwd: app });
  const fail = (...args) => box.bento(args, { cwd: app });
  const read = (path) => fs.readFileSync(join(app, path), "utf8");
  return { box, app, run, fail, read, first: await run("save"), store: new Store(box.store) };
}

test("an open backs up unsaved work, leaves `latest` alone, and undo toggles", async () => {
  const { app, run } = await saved({ a: "saved", same: "same" });
  const checkpoint = snapshot(app);
  const { ino } = fs.statSync(join(app, "same"));
  const unsaved = snapshot(writeTree(app, { a: "unsaved", extra: "unsaved" }));
  expect(await run("open", "latest", "--keep-times")).toMatchObject({
    replaced: ["a"],
    deleted: ["extra"],
    backup: { tag: "backup-1" },
  });
  expect(fs.statSync(join(app, "same")).ino).toBe(ino);
  expect((await run("open", "latest")).backup).toBeUndefined();
  for (const state of [unsaved, checkpoint, unsaved]) {
    await run("open", "undo", "--keep-times");
    expect(snapshot(app)).toEqual(state);
  }
  expect(await run("save")).toMatchObject({ created: true, tag: "cp-2" });
});

test("a later open does not displace an earlier backup", async () => {
  const { app, run, read } = await saved({ a: "saved" });
  for (const content of ["first loss", "second loss"]) {
    writeTree(app, { a: content });
    await run("open", "cp-1");
  }
  await run("open", "backup-1");
  expect(read("a")).toBe("first loss");
});

test("a directory with other work is backed up whole, settings included", async () => {
  const { box, run } = await saved({ a: "saved" });
  const other = writeTree(box.dir("other"), { "bento.yaml": "task: mine\n", "notes/b": "only here" });
  const before = snapshot(other);
  await run("open", "cp-1", other);
  expect(Object.keys(snapshot(other))).toEqual(["a"]);
  await box.json(["open", "undo", "--keep-times"], { cwd: other });
  expect(snapshot(other)).toEqual(before);
  expect(fs.readFileSync(join(other, "bento.yaml"), "utf8")).toContain("task: mine");
});

test("ignored files stay, by the checkpoint's rules and by the directory's", async () => {
  const { app, run, read } = await saved({ ".bentoignore": "*.then\n", was: "saved" });
  writeTree(app, {
    ".bentoignore": "*.now\nwas\n",
    "new/a.then": "1",
    "new/b.now": "2",
    "new/c": "3",
    was: "ignored edit",
  });
  expect((await run("open", "cp-1")).deleted).toEqual(["new/c"]);
  expect([read("new/a.then"), read("new/b.now"), read("was")]).toEqual(["1", "2", "saved"]);
  await run("open", "undo");
  expect(read("was")).toBe("ignored edit");
});

test("a folder of ignored files in the way of a file stops the open", async () => {
  const { app, fail } = await saved({ ".bentoignore": "*.log\n", x: "file" });
  fs.rmSync(join(app, "x"));
  const before = snapshot(writeTree(app, { "x/only.log": "precious" }));
  expect(await fail("open", "cp-1")).toMatchObject({ code: 7, stderr: expect.stringContaining("x/only.log") });
  expect(snapshot(app)).toEqual(before);
});

test.each([
  ["--layers", "project"],
  ["--skip-layers", "deps"],
])("%s %s leaves other layers alone, and stamps files with the current time", async (...flags) => {
  const { app, run, read } = await saved({
    "package.json": { content: "{}", mtime: OLD },
    a: { content: "saved", mtime: OLD },
    "node_modules/x": "saved",
  });
  writeTree(app, { a: "edited", b: "new", "node_modules/x": "edited", "node_modules/y": "new" });
  expect(await run("open", "cp-1", ...flags)).toMatchObject({ added: [], replaced: ["a"], deleted: ["b"] });
  expect([read("a"), read("node_modules/x"), read("node_modules/y")]).toEqual(["saved", "edited", "new"]);
  expect(fs.statSync(join(app, "a")).mtimeMs).toBeGreaterThan(OLD * 1000);
  expect(fs.statSync(join(app, "package.json")).mtimeMs).toBe(OLD * 1000);
});

test("--path gets back one file or folder, even a second name of a hard link", async () => {
  const { app, run, read, fail } = await saved({
    "a/first": "shared",
    "z/deep/second": { hardLink: "a/first" },
    other: "saved",
  });
  for (const folder of ["a", "z"]) fs.rmSync(join(app, folder), { recursive: true });
  writeTree(app, { other: "edited" });
  expect((await run("open", "cp-1", "--path", "./z/deep/second")).added).toEqual(["z", "z/deep", "z/deep/second"]);
  expect([read("z/deep/second"), read("other"), fs.existsSync(join(app, "a"))]).toEqual(["shared", "edited", false]);
  await run("open", "cp-1", "--path", "a/");
  expect(read("a/first")).toBe("shared");
  expect(await fail("open", "cp-1", "--path", "othr")).toMatchObject({
    code: 3,
    stderr: expect.stringContaining("holds no othr"),
  });
});

test("--dry-run changes nothing, and --no-backup makes no backup", async () => {
  const { box, app, run, fail } = await saved({ a: "saved", b: "saved" });
  fs.rmSync(join(app, "b"));
  const before = snapshot(writeTree(app, { a: "SAVED", c: "new" }));
  expect(await run("open", "cp-1", "--dry-run")).toMatchObject({ added: ["b"], replaced: ["a"], deleted: ["c"] });
  expect((await run("open", "cp-1", "../new", "--dry-run")).added).toEqual(["a", "b"]);
  expect(snapshot(app)).toEqual(before);
  expect(fs.existsSync(join(box.root, "new"))).toBe(false);
  await run("open", "cp-1", "--no-backup");
  expect((await fail("open", "undo")).code).toBe(3);
});

test("files are replaced by rename, never through a hard link or a symlink, even an ignored one", async () => {
  const { box, app, run } = await saved({ hard: "saved", soft: "saved", "folder/file": "saved" });
  const outside = writeTree(box.dir("outside"), { hard: "theirs", soft: "theirs", "folder/file": "theirs" });
  const before = snapshot(outside);
  for (const name of ["hard", "soft", "folder"]) fs.rmSync(join(app, name), { recursive: true });
  fs.linkSync(join(outside, "hard"), join(app, "hard"));
  writeTree(app, {
    ".bentoignore": "folder\n",
    soft: { link: join(outside, "soft") },
    folder: { link: join(outside, "folder") },
  });
  await run("open", "cp-1");
  expect(snapshot(outside)).toEqual(before);
  expect(fs.lstatSync(join(app, "folder")).isDirectory()).toBe(true);
});

test.each([
  ["missing", (blob) => fs.rmSync(blob)],
  ["corrupt", (blob) => fs.writeFileSync(blob, fs.readFileSync(blob).fill(7, 40, 50))],
  ["corrupt", (blob) => fs.truncateSync(blob, 30)],
])("a %s blob changes nothing", async (problem, damage) => {
  const { box, app, fail, first, store } = await saved({ "package.json": "{}", a: "saved", "node_modules/x": "saved" });
  const before = snapshot(writeTree(app, { a: "edited", "node_modules/x": "edited" }));
  const { digest } = loadCheckpoint(store, first.digest).shards.find(({ layer }) => layer === "deps");
  damage(store.blobPath(digest));
  for (const where of [[], ["../new/deep"]]) {
    expect(await fail("open", "cp-1", ...where)).toMatchObject({
      code: 4,
      stderr: expect.stringContaining(`${digest} is ${problem}`),
    });
  }
  expect(snapshot(app)).toEqual(before);
  expect(fs.existsSync(join(box.root, "new"))).toBe(false);
});

test("a wrong reference or layer says what there is, and changes nothing", async () => {
  const { app, fail } = await saved({ a: "saved" });
  const before = snapshot(writeTree(app, { a: "edited" }));
  expect(await fail("open", "cp1")).toMatchObject({ code: 3, stderr: expect.stringContaining("Nearest: cp-1") });
  expect(await fail("open", "..:cp-1")).toMatchObject({ code: 2 });
  expect(await fail("open", "cp-1", "--skip-layers", "dep")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("deps"),
  });
  expect(snapshot(app)).toEqual(before);
});

test.each(["finished", "undone"])("an interrupted open is never saved as work, and can be %s", async (ending) => {
  const { app, run, fail, first, store } = await saved({ a: "saved", b: "saved" });
  const checkpoint = snapshot(app);
  const unsaved = snapshot(writeTree(app, { a: "unsaved", b: "unsaved" }));
  await run("open", "cp-1");
  // As a kill between the two renames leaves it. test/faults does the killing for real.
  writeTree(app, { b: "unsaved" });
  writeDirectoryRecord(store, {
    ...readDirectoryRecord(store, app),
    opening: { workspaceId: first.workspaceId, digest: first.digest },
  });
  expect(await fail("save")).toMatchObject({ code: 7, stderr: expect.stringContaining("interrupted") });
  await run("open", ending === "finished" ? first.digest : "undo", "--keep-times");
  expect(snapshot(app)).toEqual(ending === "finished" ? checkpoint : unsaved);
  expect((await fail("save")).code).toBe(0);
});

test("a hard link into unchanged dependencies comes back as one", async () => {
  const { app, run } = await saved({
    "package.json": "{}",
    "node_modules/a": "x",
    second: { hardLink: "node_modules/a" },
  });
  const linked = snapshot(app);
  fs.rmSync(join(app, "second"));
  await run("save");
  await run("open", "cp-1", "--keep-times");
  expect(snapshot(app)).toEqual(linked);
});

test("a backup does not lean on a corrupt blob of the head", async () => {
  const { app, run, read, store } = await saved({ a: "old" });
  writeTree(app, { a: "only here" });
  const [{ digest, size }] = loadCheckpoint(store, (await run("save")).digest).shards;
  fs.writeFileSync(store.blobPath(digest), Buffer.alloc(size));
  await run("open", "cp-1");
  await run("open", "undo");
  expect(read("a")).toBe("only here");
});

test("an interrupt that comes once the files are replaced does not hide that they were", async () => {
  const { box, app, run, read } = await saved({
    a: "saved",
    "bento.yaml": "hooks:\n  post_restore: touch ../hooked\n",
  });
  await run("trust");
  writeTree(app, { a: "unsaved" });
  const [interrupt, notes] = [new AbortController(), []];
  const watcher = fs.watch(app, (_, name) => name === "a" && interrupt.abort());
  onTestFinished(() => watcher.close());
  const onNote = (note) => notes.push(note);
  const result = await open({ dir: app, env: box.env, ref: "cp-1", signal: interrupt.signal, onNote });
  expect([interrupt.signal.aborted, read("a"), result.backup.tag]).toEqual([true, "saved", "backup-1"]);
  expect(notes).toContain("warning: The post_restore hook was cancelled: touch ../hooked");
});
