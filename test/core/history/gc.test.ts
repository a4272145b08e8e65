import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { ancestorsOf } from "../../../core/history/ancestry.ts";
import { gc, prune } from "../../../core/history/gc.ts";
import { automaticPolicy } from "../../../core/history/retention.ts";
import { listCheckpoints } from "../../../core/history/tags.ts";
import { Store } from "../../../core/oci/store.ts";
import { loadWorkspace } from "../../../core/workspace/workspace.ts";
import { scratch } from "../../support/scratch.ts";

function setUp() {
  const machine = scratch();
  const { env } = machine;
  const dir = machine.dir("app");
  const store = new Store(machine.store);
  const files = (folder: string) => readdirSync(folder).sort();
  const history = () => listCheckpoints(store, loadWorkspace(dir, { env }).id);
  return {
    machine,
    env,
    dir,
    store,
    history,
    tags: () => history().map(({ tags }) => tags[0]),
    blobs: () => files(store.blobDir),
    bytes: () => files(store.blobDir).reduce((sum, name) => sum + statSync(join(store.blobDir, name)).size, 0),
    /** Each checkpoint has 20 KB of its own. */
    async edit({ times = 1, tag = undefined as string | undefined, where = dir } = {}) {
      for (let i = 1; ; i++) {
        writeFileSync(join(where, "data"), randomBytes(20_000));
        const saved = await save({ dir: where, env, tag });
        if (i === times) return saved;
      }
    },
  };
}

test("gc keeps the last ones and named ones, reports the bytes that it freed, and a dry run says the same", async () => {
  const { machine, dir, store, edit, tags, bytes, blobs } = setUp();
  const first = await edit({ tag: "release" });
  const head = await edit({ times: 5 });
  const before = bytes();
  const planned = await machine.json(["gc", "--keep-last", "2", "--dry-run"], { cwd: dir });
  expect(bytes()).toBe(before);

  const done = await machine.json(["gc", "--keep-last", "2"], { cwd: dir });
  expect(done).toEqual({ ...planned, dryRun: false });
  expect(tags()).toEqual(["cp-1", "cp-5", "cp-6"]);
  expect(done.bytesFreed).toBe(before - bytes());
  expect(done.bytesFreed).toBeGreaterThan(60_000);
  expect(blobs()).toEqual(expect.arrayContaining(readdirSync(store.statePath("cache", "listings"))));
  expect(ancestorsOf(store, head.workspaceId, head.digest)).toContain(first.digest);

  await machine.json(["gc", "--keep-last", "2", "--no-keep-tagged"], { cwd: dir });
  expect(tags()).toEqual(["cp-5", "cp-6"]);
});

test("another directory's head, an undo backup and another workspace's checkpoints stay whole", async () => {
  const { machine, env, dir, edit, tags } = setUp();
  const [fork, other] = [join(machine.root, "fork"), machine.dir("other")];
  await edit({ times: 2 });
  await open({ env, from: dir, dir: fork, ref: "cp-1" });
  await edit({ times: 2, where: other });
  for (const text of ["first backup", "unsaved"]) {
    writeFileSync(join(dir, "data"), text);
    await open({ env, dir, ref: "cp-2" });
  }
  await edit({ times: 2 });

  await gc({ env, dir, keepLast: 1 });
  expect(tags()).toEqual(["cp-1", "backup-2", "cp-4"]);
  await open({ env, dir, ref: "undo" });
  expect(readFileSync(join(dir, "data"), "utf8")).toBe("unsaved");
  for (const from of [dir, other]) await open({ env, from, dir: `${from}-copy`, ref: "cp-1", verify: true });
});

test.each([
  ["an index is damaged", (index: string) => writeFileSync(index, "{")],
  ["an index is missing", (index: string) => renameSync(index, `${index}.aside`)],
  ["a manifest is damaged", (_: string, manifest: string) => writeFileSync(manifest, "{}")],
])("nothing is deleted when %s in another workspace", async (_, damage) => {
  const { machine, env, dir, store, edit, tags, blobs } = setUp();
  await edit({ times: 3 });
  const other = await edit({ where: machine.dir("other") });
  damage(join(store.root, other.workspaceId, "index.json"), store.blobPath(other.digest));
  const before = [tags(), blobs()];
  await expect(gc({ env, dir, keepLast: 1 })).rejects.toMatchObject({
    code: "CORRUPT",
    message: expect.stringMatching(/^Nothing was deleted/),
  });
  expect([tags(), blobs()]).toEqual(before);
});

test("sealed values, attachments and abandoned temporary files go with their checkpoint", async () => {
  const { machine, env, dir, store, edit, blobs } = setUp();
  const report = join(machine.root, "report.txt");
  for (const value of ["one", "two"]) {
    writeFileSync(join(dir, ".env"), `PASSWORD=${value}\n`);
    writeFileSync(report, value);
    await machine.json(["attach", (await edit()).tag, report, "--type", "text/plain"], { cwd: dir });
  }
  const [space] = store.tempPath().split("/").at(-1)?.split("-") ?? [];
  mkdirSync(store.statePath("tmp", `${space}-${process.pid}-1-abandoned`));

  await gc({ env, dir, keepLast: 1 });
  const contents = blobs().map((name) => readFileSync(join(store.blobDir, name), "utf8"));
  expect(["one", "two"].filter((value) => contents.includes(value))).toEqual(["two"]);
  expect(readdirSync(store.statePath("sealed"))).toHaveLength(1);
  expect(readdirSync(store.statePath("tmp"))).toEqual([]);
  rmSync(join(dir, ".env"));
  await open({ env, dir, ref: "cp-2" });
  expect(readFileSync(join(dir, ".env"), "utf8")).toBe("PASSWORD=two\n");
});

test("gc beside saves in another workspace breaks none of them", async () => {
  const { machine, env, dir, store, edit } = setUp();
  const other = machine.dir("other");
  await edit();
  let saving = true;
  const collecting = (async () => {
    while (saving) await new Promise((resolve) => gc({ env, dir, keepLast: 1 }).then(() => setTimeout(resolve, 3)));
  })();
  for (let i = 0; i < 8; i++) {
    writeFileSync(join(other, "data"), randomBytes(200_000));
    const { digest } = await machine.json(["save"], { cwd: other });
    expect(loadCheckpoint(store, digest).shards.filter((shard) => !store.hasBlob(shard))).toEqual([]);
  }
  saving = false;
  await collecting;
});

test("on a simulated clock, steady saving leaves only the blobs of the checkpoints that the tiers keep", async () => {
  const { env, dir, store, edit, history, blobs } = setUp();
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => void vi.useRealTimers());
  const days = Array.from({ length: 27 }, (_, i) => Date.UTC(2030, 0, 1, 8 * i));
  const hours = Array.from({ length: 10 }, (_, i) => Date.UTC(2030, 0, 10, 0, 20 * i));
  for (const now of [...days, ...hours]) {
    vi.setSystemTime(now);
    await edit();
    await prune(loadWorkspace(dir, { env }), { policy: automaticPolicy({}), now });
  }
  expect(history().map(({ created }) => created.slice(8, 16))).toEqual([
    ...["03T16:00", "04T16:00", "05T16:00", "06T16:00", "07T16:00", "08T16:00"],
    ...["09T08:00", "09T16:00", "10T00:40", "10T01:40"],
    ...["10T02:00", "10T02:20", "10T02:40", "10T03:00"],
  ]);
  const needed = history().flatMap(({ digest }) => {
    const { config, layers } = loadCheckpoint(store, digest).manifest;
    return [digest, config.digest, ...layers.map((layer) => layer.digest)];
  });
  expect(blobs().map((hex) => `sha256:${hex}`)).toEqual([...new Set(needed)].sort());
});

test("a size cap removes the oldest first, and never the head or a named checkpoint", async () => {
  const { env, dir, edit, tags, bytes } = setUp();
  await edit({ tag: "release" });
  await edit({ times: 7 });
  const cap = (maxBytes: number) =>
    prune(loadWorkspace(dir, { env }), { policy: automaticPolicy({}), now: Date.now(), maxBytes });
  await cap(100_000);
  expect(tags()).toEqual(["cp-1", "cp-6", "cp-7", "cp-8"]);
  expect(bytes()).toBeLessThanOrEqual(100_000);
  await cap(1);
  expect(tags()).toEqual(["cp-1", "cp-8"]);
});
