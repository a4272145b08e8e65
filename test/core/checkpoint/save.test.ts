import * as fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { listShards } from "../../../core/checkpoint/read/contents.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { listCheckpoints } from "../../../core/history/tags.ts";
import { verify } from "../../../core/history/verify.ts";
import { Store } from "../../../core/oci/store.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

function setUp(tree) {
  const box = scratch();
  const dir = writeTree(box.dir("app"), tree);
  const store = new Store(box.store);
  const here = { dir, env: box.env };
  async function layersOf(digest) {
    const layers = {};
    for (const { layer, entries } of await listShards(store, loadCheckpoint(store, digest).shards)) {
      const files = entries.filter(({ type }) => type !== "directory").map(({ path }) => path);
      layers[layer] = [...(layers[layer] ?? []), ...files].sort();
    }
    return layers;
  }
  return { box, dir, store, here, layersOf };
}

const manyFiles = (folder, count, size) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`${folder}/${n}.txt`, `${n} `.repeat(size / 4)]));

test("a save says once which settings went with bento.yaml", async () => {
  const { dir, here } = setUp({ a: "1", "bento.yaml": "ignore: [private]\n" });
  const notes: string[] = [];
  await save(here);
  for (let round = 0; round < 2; round++) {
    fs.rmSync(join(dir, "bento.yaml"));
    await save({ ...here, onNote: (note) => notes.push(note) });
  }
  expect(notes).toEqual([
    expect.stringContaining("bento.yaml is gone, so this was saved without its settings (ignore)"),
  ]);
});

test("checkpoints get numbers, parents and tags, and an unchanged workspace makes none", async () => {
  const { dir, store, here } = setUp({ a: "1" });
  const first = await save({ ...here, message: "first" });
  expect(await save({ ...here, tag: "named" })).toMatchObject({ created: false, tag: "named", digest: first.digest });
  writeTree(dir, { a: "2" });
  const second = await save(here);
  expect(listCheckpoints(store, first.workspaceId)).toMatchObject([
    { digest: first.digest, tags: ["cp-1", "named"], message: "first", parent: undefined },
    { digest: second.digest, tags: ["cp-2", "latest"], parent: first.digest },
  ]);
  expect(fs.readFileSync(join(dir, "bento.yaml"), "utf8")).toBe(`id: ${first.workspaceId}\nhead: ${second.digest}\n`);
  await expect(save({ ...here, tag: "cp-9" })).rejects.toMatchObject({ code: "USAGE" });
  await expect(save({ ...here, tag: "a/b" })).rejects.toMatchObject({ code: "USAGE" });
});

test("emptying a layer, or the whole workspace, is a change", async () => {
  const { box, dir, here, layersOf } = setUp({ "package.json": "{}", "node_modules/a/index.js": "a" });
  await save(here);
  fs.rmSync(join(dir, "node_modules"), { recursive: true });
  expect(await layersOf((await save(here)).digest)).toEqual({ project: ["package.json"] });
  fs.rmSync(join(dir, "package.json"));
  expect(await save(here)).toMatchObject({ created: true, files: 0 });
  await open({ ref: "latest", from: dir, dir: join(box.root, "copy"), env: box.env });
  expect(fs.readdirSync(join(box.root, "copy"))).toEqual(["bento.yaml"]);
});

test("directories that share a store each have their own head", async () => {
  const { box, dir, here } = setUp({ a: "1" });
  const base = await save(here);
  const other = { dir: join(box.root, "other"), env: box.env };
  await open({ ...other, ref: "cp-1", from: dir });
  writeTree(dir, { a: "here" });
  writeTree(other.dir, { a: "there" });
  const results = await Promise.all([save(here), save(other)]);
  expect(results.map(({ parent }) => parent)).toEqual([base.digest, base.digest]);
  expect(results.map(({ tag }) => tag).sort()).toEqual(["cp-2", "cp-3"]);
});

test("the history is still found after bento.yaml is deleted", async () => {
  const { dir, here } = setUp({ a: "1" });
  const before = snapshot(dir);
  await save(here);
  fs.rmSync(dir, { recursive: true });
  await open({ ...here, ref: "latest" });
  expect(snapshot(dir)).toEqual(before);
});

test("ignore rules have gitignore syntax, .gitignore is not obeyed, and the first matching layer wins", async () => {
  const { here, layersOf } = setUp({
    "bento.yaml":
      "ignore: ['*.tmp']\nlayers:\n  - name: docs\n    patterns: ['*.md']\n  - name: rest\n    catch_all: true\n",
    ".bentoignore": "# comment\n/out/\n*.log  \n!keep.log\n**/cache/**\n",
    ".gitignore": "secret-plans\n",
    "secret-plans": "x",
    "package.json": "{}",
    "node_modules/a/README.md": "x",
    "node_modules/a/index.js": "x",
    "out/x": "x",
    "sub/out/x": "x",
    "sub/cache/x": "x",
    "a.log": "x",
    "keep.log": "x",
    "b.tmp": "x",
  });
  const saved = await save(here);
  expect(await layersOf(saved.digest)).toEqual({
    docs: ["node_modules/a/README.md"],
    deps: ["node_modules/a/index.js"],
    rest: [".bentoignore", ".gitignore", "keep.log", "package.json", "secret-plans", "sub/out/x"],
  });
  expect(saved.ignored).toEqual(["a.log", "b.tmp", "out", "sub/cache/x"]);
});

test("a store inside the workspace is not saved into itself", async () => {
  const { dir, here } = setUp({ a: "1" });
  const inside = { dir, env: { ...here.env, BENTO_STORE: join(dir, "store") } };
  expect((await save(inside)).files).toBe(1);
  expect((await save(inside)).created).toBe(false);
});

test("one edit repacks one shard, also after an open on another machine", async () => {
  const { box, dir, here } = setUp({
    "package.json": "{}",
    ...manyFiles("src", 60, 20_000),
    ...manyFiles("node_modules", 50, 4000),
  });
  const first = await save(here);
  expect(first.shards).toBeGreaterThan(5);
  fs.appendFileSync(join(dir, "src/7.txt"), "edit");
  await new Promise((resolve) => setTimeout(resolve, 30));
  const edited = await save(here);
  const store = new Store(box.store);
  const digests = (digest) => loadCheckpoint(store, digest).shards.map((shard) => shard.digest);
  expect(digests(edited.digest).filter((digest) => !digests(first.digest).includes(digest))).toHaveLength(1);

  const elsewhere = scratch();
  fs.cpSync(join(box.store, "blobs"), join(elsewhere.store, "blobs"), { recursive: true });
  const there = { dir: join(elsewhere.root, "app"), env: elsewhere.env };
  await open({ ...there, ref: edited.digest });
  fs.appendFileSync(join(there.dir, "src/40.txt"), "edit");
  expect(await save(there)).toMatchObject({
    tag: "cp-3",
    parent: edited.digest,
    shardsPacked: 1,
    shards: first.shards,
  });
});

test("`only` takes the other layers as last seen, unless they no longer fit", async () => {
  const { dir, here, layersOf } = setUp({ "package.json": "{}", "pkg/node_modules/a": "a" });
  await save(here);
  writeTree(dir, { "pkg/node_modules/b": "b", new: "x" });
  const only = { ...here, only: ["project"] };
  expect(await layersOf((await save(only)).digest)).toEqual({
    project: ["new", "package.json"],
    deps: ["pkg/node_modules/a"],
  });
  fs.rmSync(join(dir, "pkg"), { recursive: true });
  writeTree(dir, { pkg: "a file now" });
  expect(await layersOf((await save(only)).digest)).toEqual({ project: ["new", "package.json", "pkg"] });
});

test("verify names a damaged blob, and the next save makes it anew", async () => {
  const { store, here } = setUp({ a: "content" });
  const { digest } = await save(here);
  expect(await verify(here)).toMatchObject({ checkpoints: 1, blobs: 3, damaged: [] });
  const [shard] = loadCheckpoint(store, digest).shards;
  fs.writeFileSync(store.blobPath(shard.digest), Buffer.alloc(shard.size));
  expect((await verify(here)).damaged).toEqual([{ digest: shard.digest, problem: "corrupt", neededBy: ["cp-1"] }]);
  await save(here);
  expect((await verify(here)).damaged).toEqual([]);
});

test.each([
  ["a new file", (dir) => writeTree(dir, { "node_modules/a/new": "x" })],
  ["a new empty folder", (dir) => writeTree(dir, { "node_modules/a/deep/new": { dir: true } })],
  ["a new node_modules elsewhere", (dir) => writeTree(dir, { "pkg/node_modules/new": "x" })],
  ["a hidden edit", (dir) => writeTree(dir, { "node_modules/a/deep/1": { content: "2", mtime: 1e9 } })],
  ["a swap of names", (dir) => fs.renameSync(join(dir, "node_modules/a/deep"), join(dir, "node_modules/a/other"))],
  ["a folder's mode", (dir) => fs.chmodSync(join(dir, "node_modules/a"), 0o700)],
  ["a new hard link", (dir) => writeTree(dir, { link: { hardLink: "node_modules/a/deep/1" } })],
  [
    "an ignored name that a saved one replaces",
    (dir) => fs.renameSync(join(dir, "node_modules/a/skip.log"), join(dir, "node_modules/a/kept")),
  ],
])("%s is noticed among dependencies that were unchanged so far", async (_name, change) => {
  const { box, dir, here } = setUp({
    "package.json": "{}",
    ".bentoignore": "*.log\n",
    "node_modules/a/deep/1": { content: "1", mtime: 1e9 },
    "node_modules/a/skip.log": "x",
  });
  await new Promise((resolve) => setTimeout(resolve, 30));
  await save(here);
  expect(await save(here)).toMatchObject({ created: false, shardsPacked: 0, ignored: ["node_modules/a/skip.log"] });
  change(dir);
  const { digest } = await save(here);
  await open({ ref: digest, from: dir, dir: join(box.root, "copy"), env: box.env });
  const { "node_modules/a/skip.log": _, ...expected } = snapshot(dir);
  expect(snapshot(join(box.root, "copy"))).toEqual(expected);
});
