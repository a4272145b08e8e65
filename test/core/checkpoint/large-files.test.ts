// Cost follows the change inside large files, and what is stored that way is as safe as a whole blob.

import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { fileOf } from "../../../core/oci/blob-files.ts";
import { hashBlob, openBlob } from "../../../core/oci/blob-reader.ts";
import { Store } from "../../../core/oci/store.ts";
import { directoryKey } from "../../../core/workspace/directory-record.ts";
import { expectFiles, randomSource } from "../../faults/world.ts";
import { removeTree, scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const KB = 1000;
const MB = 1000 * KB;

function workspace(build = "binary") {
  const box = scratch({ build });
  const cwd = box.dir("app");
  const random = randomSource("large files");
  const store = new Store(box.store);
  const saved = new Map<string, object>();
  const run = (...args: string[]) => box.json(args, { cwd });
  const storeBytes = () =>
    fs
      .readdirSync(box.store, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .reduce((sum, entry) => sum + fs.statSync(join(entry.parentPath, entry.name)).size, 0);
  fs.mkdirSync(box.store, { recursive: true });
  return {
    box,
    cwd,
    store,
    saved,
    random,
    run,
    storeBytes,
    path: (name: string) => join(cwd, name),
    lines: (count: number) =>
      Array.from({ length: count }, (_, n) => `{"n":${n},"text":"${random.bytes(100).toString("hex")}"}\n`).join(""),
    /** Returns the checkpoint, and what the store grew by. */
    async save() {
      const before = storeBytes();
      const { digest } = await run("save");
      saved.set(digest, snapshot(cwd));
      return { digest, cost: storeBytes() - before, shard: loadCheckpoint(store, digest).shards[0].digest };
    },
    async expectOpens(...digests: string[]) {
      for (const digest of digests.length > 0 ? digests : saved.keys()) {
        await run("open", digest, join(box.root, "check"));
        expectFiles(join(box.root, "check"), saved.get(digest));
        removeTree(join(box.root, "check"));
        // gc would keep that directory's head.
        fs.rmSync(store.statePath("directories", `${directoryKey(join(box.root, "check"))}.json`));
      }
    },
  };
}

function overwrite(path: string, position: number, bytes: Buffer) {
  const fd = fs.openSync(path, "r+");
  fs.writeSync(fd, bytes, 0, bytes.length, position);
  fs.closeSync(fd);
}

function flipByte(path: string, position: number) {
  overwrite(path, position, Buffer.from([fs.readFileSync(path)[position] ^ 1]));
}

test.each(["binary", "node"])("a small change to a large file costs little (%s)", async (build) => {
  const { path, lines, save, expectOpens, run } = workspace(build);
  const log = path("log.jsonl");
  fs.writeFileSync(log, lines(20_000));
  expect((await save()).cost).toBeGreaterThan(2 * MB);
  const changes = {
    append: () => fs.appendFileSync(log, lines(1)),
    insert: () => fs.writeFileSync(log, fs.readFileSync(log, "utf8").replace('{"n":200,', `${lines(1)}{"n":200,`)),
    touch: () => fs.utimesSync(log, 1000, 1000),
    copy: () => fs.copyFileSync(log, path("copy.jsonl")),
    "rotate and append": () => [fs.renameSync(log, `${log}.1`), fs.appendFileSync(`${log}.1`, lines(1))],
  };
  for (const [name, change] of Object.entries(changes)) {
    change();
    expect((await save()).cost, name).toBeLessThan(100 * KB);
  }
  await expectOpens();
  await run("verify");
});

test("one row of a database costs little, and GNU tar reads the pushed shard", async () => {
  const { box, path, save, run } = workspace();
  const sql = (file: string, text: string) => execFileSync("sqlite3", [file, text], { encoding: "utf8" });
  sql(path("app.db"), "create table t(v); insert into t select randomblob(1000) from generate_series(1, 5000)");
  await save();
  sql(path("app.db"), "update t set v = 'changed' where rowid = 2500");
  const { cost, shard } = await save();
  expect(cost).toBeLessThan(300 * KB);

  await run("push", `file://${box.root}/remote`);
  execFileSync("tar", ["-xzf", join(box.root, "remote/blobs/sha256", shard.slice(7))], { cwd: box.dir("copy") });
  expect(sql(join(box.root, "copy/app.db"), "select v from t where rowid = 2500")).toBe("changed\n");
});

test("a secret that is added to a large file is masked, and comes back", async () => {
  const { box, path, lines, save, expectOpens, run } = workspace();
  const token = `ghp_${"aB3dE6gH9jK2mN5pQ8sT1vW4yZ7cF0iL3oR6"}`;
  fs.writeFileSync(path("bento.yaml"), "secrets:\n  mode: scrub\n");
  fs.writeFileSync(path("log.jsonl"), lines(10_000));
  await save();
  fs.appendFileSync(path("log.jsonl"), `token ${token}\n${lines(1000)}`);
  await save();
  fs.appendFileSync(path("log.jsonl"), lines(1));
  const { cost, shard } = await save();
  expect(cost).toBeLessThan(100 * KB);
  await run("push", `file://${box.root}/remote`);
  const tar = execFileSync("zcat", [join(box.root, "remote/blobs/sha256", shard.slice(7))], { maxBuffer: 10 * MB });
  expect([tar.includes('{"n":9999,'), tar.includes(token)]).toEqual([true, false]);
  await expectOpens();
});

describe("with several versions of a large file", () => {
  async function versions(count: number) {
    const world = workspace();
    fs.writeFileSync(world.path("data.bin"), world.random.bytes(3 * MB));
    const all = [await world.save()];
    while (all.length < count) {
      overwrite(world.path("data.bin"), all.length * 500 * KB, world.random.bytes(10));
      all.push(await world.save());
    }
    expect(world.store.digestsIn("recipe")).toHaveLength(count - 1);
    return { ...world, all };
  }

  test("pruning harms no other checkpoint, and frees what nothing uses", async () => {
    const { all, run, path, random, save, expectOpens, storeBytes, store } = await versions(5);
    await run("tag", "cp-3", "kept");
    await run("gc", "--keep-last", "1");
    await expectOpens(all[2].digest, all[4].digest);
    expect(storeBytes()).toBeLessThan(3.6 * MB);

    fs.truncateSync(path("data.bin"), 800 * KB);
    const shrunk = await save();
    const reader = openBlob(store.blob(shrunk.shard));
    const { bytesFreed } = await run("gc", "--keep-last", "1", "--no-keep-tagged");
    expect(hashBlob(reader)).toBe(shrunk.shard);
    reader.close();
    expect(bytesFreed).toBeGreaterThan(2 * MB);
    expect(storeBytes()).toBeLessThan(MB);
    await expectOpens(shrunk.digest);

    fs.writeFileSync(path("data.bin"), random.bytes(10));
    await save();
    await run("gc", "--keep-last", "1");
    expect([store.digestsIn("recipe"), store.digestsIn("pack")]).toEqual([[], []]);
    expect(storeBytes()).toBeLessThan(50 * KB);
  });

  test("the whole blobs that recipes need are reached from a tag, which is all that an older gc looks at", async () => {
    const { all, box, run, store, expectOpens } = await versions(3);
    await run("gc", "--keep-last", "1");
    const reached = new Set<string>();
    for (const id of fs.readdirSync(box.store).filter((name) => fs.existsSync(join(box.store, name, "index.json")))) {
      for (const entry of store.layout(id).read()) {
        if (!entry.annotations["org.opencontainers.image.ref.name"]) continue;
        const { config, layers } = JSON.parse(fs.readFileSync(store.blobPath(entry.digest), "utf8"));
        for (const { digest } of [entry, config, ...layers]) reached.add(digest);
      }
    }
    for (const digest of store.digestsIn("whole")) if (!reached.has(digest)) fs.rmSync(store.blobPath(digest));
    await expectOpens(all[2].digest);
  });

  test("a save does not build on damage that nobody has noticed", async () => {
    const { all, store, path, random, save, expectOpens } = await versions(2);
    flipByte(store.blobPath(all[0].shard), 2 * MB);
    overwrite(path("data.bin"), 0, random.bytes(10));
    const { digest, cost } = await save();
    expect(cost).toBeLessThan(300 * KB);
    await expectOpens(digest);
  });

  test("damage to a base hits only the checkpoints that use those bytes, and pulling the base repairs them", async () => {
    const { all, box, cwd, store, run, expectOpens } = await versions(3);
    await run("push", `file://${box.root}/remote`, "--tag", "cp-1");
    // cp-3 has replaced these bytes.
    flipByte(store.blobPath(all[0].shard), MB + 1000);
    const { code, stdout } = await box.bento(["verify", "--json"], { cwd });
    const hit = JSON.parse(stdout).damaged.flatMap(({ neededBy }) => neededBy);
    expect([code, hit.sort()]).toEqual([4, ["cp-1", "cp-2"]]);
    await run("gc", "--keep-last", "10");
    await expectOpens(all[2].digest);

    await run("pull");
    await run("verify");
    await expectOpens();
  });

  test.each(["recipe", "pack"] as const)("a damaged %s is reported, and the next save is whole again", async (form) => {
    const { all, box, cwd, store, save, expectOpens } = await versions(2);
    flipByte(fileOf(box.store, form, store.digestsIn(form)[0]), 60);
    expect((await box.bento(["open", all[1].digest, join(box.root, "other")], { cwd })).code).toBe(4);
    expect((await box.bento(["verify"], { cwd })).code).toBe(4);
    await expectOpens((await save()).digest, all[0].digest);
  });
});

test("dependencies that are installed again cost their times, and those are what opens", async () => {
  const { box, cwd, path, random, save, saved, run, expectOpens, store } = workspace();
  const files = Array.from({ length: 300 }, (_, n) => [`node_modules/p${n % 7}/${n}.js`, random.bytes(10 * KB)]);
  const install = () => {
    removeTree(path("node_modules"));
    writeTree(cwd, { "package.json": "{}", "node_modules/link": { link: "p0" }, ...Object.fromEntries(files) });
    fs.utimesSync(path("node_modules/p0/0.js"), "-5", "-5");
  };
  install();
  const first = await save();
  install();
  const second = await save();
  expect([second.shard, second.cost < 0.05 * first.cost]).toEqual([first.shard, true]);
  await expectOpens();
  expect((await run("save")).created).toBe(false);

  // Without an index nothing is trusted, and still nothing has changed.
  removeTree(store.statePath("cache"));
  expect(await run("save")).toMatchObject({ created: false, bytesAdded: 0 });
  await run("push", `file://${box.root}/remote`);
  const other = scratch();
  await other.json(["open", `file://${box.root}/remote`, "copy"]);
  expectFiles(join(other.root, "copy"), saved.get(second.digest));
  expect((await other.json(["save", "--dir", "copy"])).created).toBe(false);
  for (const { digest } of [first, second]) {
    await run("open", digest, "--keep-times");
    expectFiles(cwd, saved.get(digest));
  }

  // The same size, and other bytes.
  files[150][1] = random.bytes(10 * KB);
  install();
  await expectOpens((await save()).digest);
});

describe.runIf(process.platform === "linux")("a sparse file", () => {
  const MIB = 2 ** 20;
  const token = `ghp_${"aB3dE6gH9jK2mN5pQ8sT1vW4yZ7cF0iL3oR6"}`;
  const marks = (size: number): [number, string][] => [
    [3 * MIB - 2, "across two windows"],
    [size - 50 * MIB, ` ${token} `],
  ];

  function expectSame(path: string, size: number, expected: [number, string][]) {
    const fd = fs.openSync(path, "r");
    for (const [position, text] of expected) {
      const found = Buffer.alloc(text.length + 2, 1);
      fs.readSync(fd, found, 0, found.length, position - 1);
      expect(found.toString()).toBe(`\0${text}\0`);
    }
    fs.closeSync(fd);
    expect(fs.statSync(path).size).toBe(size);
  }

  test.each([
    ["binary", 9000 * MIB + 5],
    ["node", 1030 * MIB],
  ])("opens with its holes, its data and its secret (%s, %d bytes)", async (build, size) => {
    const { box, path, run, store } = workspace(build);
    fs.writeFileSync(path("bento.yaml"), "secrets:\n  mode: scrub\n");
    fs.writeFileSync(path("disk.img"), "");
    fs.truncateSync(path("disk.img"), size);
    for (const [position, text] of marks(size)) overwrite(path("disk.img"), position, Buffer.from(text));
    const { digest, sealed } = await run("save");
    const { manifest, shards } = loadCheckpoint(store, digest);
    expect([manifest.annotations["dev.bento.format.version"], sealed.length]).toEqual(["2.0.0", 1]);

    await run("open", digest, join(box.root, "copy"));
    expectSame(join(box.root, "copy/disk.img"), size, marks(size));
    expect(fs.statSync(join(box.root, "copy/disk.img")).blocks * 512).toBeLessThan(100 * KB);
    execFileSync("tar", ["-xzf", store.blobPath(shards[0].digest)], { cwd: box.dir("tar"), stdio: "ignore" });
    expectSame(join(box.root, "tar/disk.img"), size, marks(size).slice(0, 1));
  });
});

test("a copy of a large file has its secrets found at the same lines, by the rules for its own name", async () => {
  const { box, cwd, path, lines } = workspace();
  const token = `ghp_${"aB3dE6gH9jK2mN5pQ8sT1vW4yZ7cF0iL3oR6"}`;
  // In a lock file, only the token counts.
  fs.writeFileSync(path("a.lock"), `${lines(12_000)}api_key = "${"Zq8Lm2Xw9Rt4Vb7Nk1Hs6Df3"}"\n`);
  await box.json(["save"], { cwd });
  fs.appendFileSync(path("a.lock"), `${token}\n`);
  fs.copyFileSync(path("a.lock"), path("b.txt"));
  const places = async () =>
    (await box.bento(["save"], { cwd })).stderr
      .replace(/:[a-z-]+:/g, ":")
      .match(/\w+\.\w+:\d+/g)
      ?.sort();
  expect(await places()).toEqual(["a.lock:12002", "b.txt:12001", "b.txt:12002"]);
  fs.truncateSync(path("a.lock"), fs.statSync(path("a.lock")).size - token.length - 1);
  fs.copyFileSync(path("a.lock"), path("b.txt"));
  expect(await places()).toEqual(["b.txt:12001"]);
});

test.each(["flipped", "removed"])(
  "a pull repairs an unpushed checkpoint too, when a shared pack is %s",
  async (damage) => {
    const { box, cwd, path, random, run, store } = workspace();
    const remote = `file://${box.root}/remote`;
    fs.writeFileSync(path("data"), random.bytes(3 * MB));
    await run("save");
    overwrite(path("data"), MB, random.bytes(300 * KB));
    await run("save");
    await run("push", remote);
    const [pack] = store.digestsIn("pack").map((digest) => fileOf(store.root, "pack", digest));
    overwrite(path("data"), 2.5 * MB, random.bytes(10));
    const { digest } = await run("save");

    if (damage === "removed") fs.rmSync(pack);
    else overwrite(pack, 150 * KB, random.bytes(10));
    expect((await box.bento(["verify", digest], { cwd })).code).toBe(4);
    await run("pull");
    await run("verify");
    await run("open", digest, join(box.root, "copy"));
    expect(fs.readFileSync(join(box.root, "copy/data")).equals(fs.readFileSync(path("data")))).toBe(true);
  },
);
