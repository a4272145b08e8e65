import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import tar from "tar-stream";
import { expect, test } from "vitest";
import { toMember } from "../../../core/archive/gzip-members.ts";
import { readShard } from "../../../core/archive/shard-reader.ts";
import { encodeHeader } from "../../../core/archive/tar-header.ts";
import { TarReader } from "../../../core/archive/tar-reader.ts";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { BentoError } from "../../../core/errors.ts";
import { entryTally } from "../../../core/format/entry.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { readIfPresent } from "../../../core/fs/atomic.ts";
import { mediaTypes } from "../../../core/oci/spec.ts";
import { Store } from "../../../core/oci/store.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

function tarOf(headers) {
  const archive = tar.pack();
  for (const header of headers) archive.entry(header, header.type ? "" : "content");
  archive.finalize();
  return buffer(archive);
}

/** Puts a checkpoint with these tar archives as its layers into the machine's store. */
async function storeCheckpoint(box, archives, label = {}) {
  const store = new Store(box.store);
  const json = (value, type) => store.putBlob(Buffer.from(JSON.stringify(value)), type);
  const manifest = {
    schemaVersion: 2,
    artifactType: mediaTypes.workspace,
    config: await json({ workspaceId: "ws-test", ...label }, mediaTypes.config),
    layers: await Promise.all(
      archives.map(async (archive) => store.putBlob(gzipSync(await archive), mediaTypes.layer)),
    ),
    annotations: { "dev.bento.format.version": "1.0.0" },
  };
  return (await json(manifest, mediaTypes.manifest)).digest;
}

const escapes = (victim) => ({
  "a name with ..": [[{ name: "a/../../victim/new" }]],
  "an absolute name": [[{ name: `${victim}/new` }]],
  "an outside name with ..": [[{ name: "__external__/~/../victim/new" }]],
  "an escaped name that hides ..": [[{ name: "__bento_escaped__../victim/new" }]],
  "a file under a symlink": [[{ name: "a", type: "symlink", linkname: victim }, { name: "a/new" }]],
  "a file under another layer's symlink": [[{ name: "a/new" }], [{ name: "a", type: "symlink", linkname: victim }]],
  "a symlink under a symlink": [
    [
      { name: "a", type: "symlink", linkname: victim },
      { name: "a/new", type: "symlink", linkname: "x" },
    ],
  ],
  "a file in place of a symlink": [[{ name: "a", type: "symlink", linkname: `${victim}/file` }, { name: "a" }]],
  "a hard link to an outside file": [[{ name: "a", type: "link", linkname: `${victim}/file` }]],
  "a hard link through a symlink": [
    [
      { name: "a", type: "symlink", linkname: victim },
      { name: "b", type: "link", linkname: "a/file" },
    ],
  ],
  "a device": [[{ name: "a", type: "block-device" }]],
  "a name of our temporary files": [[{ name: ".bento-tmp-open/in/x" }]],
});

test.each(Object.keys(escapes("")))("%s is refused, in an empty directory and in a used one", async (name) => {
  const box = scratch();
  const victim = writeTree(box.dir("victim"), { file: "theirs" });
  const used = writeTree(box.dir("used"), { mine: "mine" });
  const ref = await storeCheckpoint(box, escapes(victim)[name].map(tarOf));
  const before = [snapshot(victim), snapshot(used)];
  for (const dir of [join(box.root, "empty"), used]) {
    await expect(open({ ref, dir, env: box.env, allowExternal: true })).rejects.toMatchObject({
      code: "UNSAFE_ARCHIVE",
    });
  }
  expect([snapshot(victim), snapshot(used)]).toEqual(before);
  expect(fs.readdirSync(box.root).sort()).toEqual(["home", "used", "victim"]);
});

test.each([
  ["UNSAFE_ARCHIVE", "is there twice", [[{ name: "a" }, { name: "a" }]]],
  ["UNSAFE_ARCHIVE", "is there twice", [[{ name: "a" }], [{ name: "./a" }]]],
  ["UNSAFE_ARCHIVE", "lies under a symlink or file", [[{ name: "a" }, { name: "a/b" }]]],
  ["LIMIT", "longer than the 255 bytes", [[{ name: "n".repeat(256) }]]],
  ["LIMIT", "longer than the 255 bytes", [[{ name: `${"é".repeat(128)}/a` }]]],
  ["LIMIT", "longer than the 255 bytes", [[{ name: "n".repeat(256), type: "symlink", linkname: "x" }]]],
])("a bad name gets %s and its true cause: %s (%#)", async (code, cause, layers) => {
  const box = scratch();
  const ref = await storeCheckpoint(box, layers.map(tarOf));
  for (const dir of [join(box.root, "empty"), writeTree(box.dir("used"), { mine: "mine" })]) {
    const opening = open({ ref, dir, env: box.env });
    await expect(opening).rejects.toMatchObject({ code, message: expect.stringContaining(cause) });
  }
});

test("a checkpoint with too many entries is refused without holding them", { timeout: 300_000 }, async () => {
  const box = scratch();
  const store = new Store(box.store);
  const links = Array.from({ length: 1000 }, (_, n) =>
    encodeHeader({ path: `${n}`, type: "symlink", mode: 0o777, size: 0, mtimeUs: 0, target: "x" }),
  );
  const member = gzipSync(Buffer.concat(links));
  const layer = await store.putBlob(Buffer.concat(Array(2001).fill(member)), mediaTypes.layer);
  const json = (value, type) => store.putBlob(Buffer.from(JSON.stringify(value)), type);
  const config = await json({ workspaceId: "ws-test" }, mediaTypes.config);
  const annotations = { "dev.bento.format.version": "1.0.0" };
  const { digest } = await json({ schemaVersion: 2, config, layers: [layer], annotations }, mediaTypes.manifest);

  const { child, done } = box.start(["open", digest], { cwd: box.dir("app") });
  let peakKb = 0;
  const sampler = setInterval(() => {
    const status = readIfPresent(`/proc/${child.pid}/status`)?.toString() ?? "";
    peakKb = Number(/VmHWM:\s+(\d+)/.exec(status)?.[1] ?? peakKb);
  }, 50);
  child.on("exit", () => clearInterval(sampler));
  expect(await done).toMatchObject({ code: 4, stderr: expect.stringContaining("at most 2000000 files") });
  expect(peakKb).toBeGreaterThan(0);
  expect(peakKb).toBeLessThan(400_000);
});

test("a label cannot name a path or a workspace outside its place", async () => {
  const box = scratch();
  const sealed = [{ path: "../victim", layer: "project", kind: "file", id: "x" }];
  for (const [label, code] of [
    [{ sealed }, "UNSAFE_ARCHIVE"],
    [{ workspaceId: "../../escape" }, "CONFIG"],
  ]) {
    const ref = await storeCheckpoint(box, [tarOf([{ name: "a" }])], label);
    await expect(open({ ref, dir: join(box.root, "app"), env: box.env })).rejects.toMatchObject({ code });
    expect(fs.readdirSync(box.root)).toEqual(["home"]);
  }
});

test("a bento.yaml inside a layer is not unpacked, since it would pass by the trust rules", async () => {
  const box = scratch();
  const ref = await storeCheckpoint(box, [tarOf([{ name: "bento.yaml" }, { name: "a" }])]);
  await open({ ref, dir: box.dir("app"), env: box.env });
  expect(fs.readFileSync(join(box.root, "app/bento.yaml"), "utf8")).toBe(`id: ws-test\nhead: ${ref}\n`);
});

const tree = {
  [`${"long/".repeat(40)}naïve`]: { content: "x", mode: 0o640, mtime: 1500000000 },
  link: { link: "t".repeat(150), mtime: 1500000000 },
  a: { content: Buffer.alloc(2_500_000, "ab"), mtime: 1500000000 },
  b: { hardLink: "a" },
  empty: { dir: true, mode: 0o700 },
};

test.each(["gnu", "posix"])("we read what GNU tar writes in its %s format", async (format) => {
  const box = scratch();
  const app = writeTree(box.dir("app"), tree);
  const archive = execFileSync("tar", ["-c", `--format=${format}`, "."], { cwd: app, maxBuffer: 1e8 });
  await open({ ref: await storeCheckpoint(box, [archive]), dir: box.dir("copy"), env: box.env });
  expect(snapshot(join(box.root, "copy"))).toEqual(snapshot(app));
});

test("GNU tar reads what we write", async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), { ...tree, precise: { content: "x", mtime: 1500000000.123456 } });
  const store = new Store(box.store);
  for (const { digest } of loadCheckpoint(store, (await save({ dir: app, env: box.env })).digest).shards) {
    execFileSync("tar", ["-xzpf", store.blobPath(digest)], { cwd: box.dir("copy") });
  }
  expect(snapshot(join(box.root, "copy"))).toEqual(snapshot(app));
});

const file = { path: "a", type: "file", mode: 0o644, size: 0, mtimeUs: 0 };
const read = (bytes) => {
  const reader = new TarReader(() => undefined);
  reader.write(bytes);
  return reader;
};

test("a size past 8 GiB survives, and input past a limit is refused at its header", () => {
  expect(read(encodeHeader({ ...file, size: 2 ** 33 + 1 })).entries[0].size).toBe(2 ** 33 + 1);
  expect(() => read(encodeHeader({ ...file, size: 2 ** 41 }))).toThrow("limit of 1 TiB");
  expect(() => read(encodeHeader({ ...file, path: `${"a/".repeat(2100)}a` }))).toThrow("longer than 4096");
  expect(() => read(encodeHeader({ ...file, path: "a".repeat(2_000_000) }))).toThrow("larger than 1 MiB");
  expect(() => read(Buffer.alloc(10_000_000))).toThrow("without entries");
});

test("a file that cannot fit on the disk is refused at its header", async ({ skip }) => {
  const box = scratch();
  const { bfree, bsize } = fs.statfsSync(box.root);
  const size = bfree * bsize + 2 ** 34;
  skip(size > 2 ** 40, "the limit of 1 TiB comes first on this disk");
  const ref = await storeCheckpoint(box, [encodeHeader({ ...file, path: "huge", size })]);
  await expect(open({ ref, dir: join(box.root, "empty"), env: box.env })).rejects.toMatchObject({
    code: "DISK_FULL",
    message: expect.stringContaining(`huge needs ${size} bytes`),
  });
  expect(fs.readdirSync(box.root)).toEqual(["home"]);
});

test("shards that are past the limit of entries only together are refused before the last is read", () => {
  const tally = entryTally();
  const shard = new Array(1_500_000);
  tally(shard);
  tally(shard);
  expect(() => tally(shard)).toThrow("at most 2000000 files");
});

test("a mangled archive gives safe paths or a clear error, however it is cut into chunks", async () => {
  const archive = await tarOf([
    { name: `${"d/".repeat(90)}é` },
    { name: "b", type: "symlink", linkname: "é" },
    { name: "c/d" },
  ]);
  const change = fc.tuple(fc.nat(archive.length - 1), fc.constantFrom(0, 10, 32, 46, 47, 48, 49, 57, 61, 76, 120, 255));
  const property = fc.property(
    fc.array(change, { maxLength: 6 }),
    fc.integer({ min: 1, max: 700 }),
    (changes, step) => {
      const bytes = Buffer.from(archive);
      for (const [at, byte] of changes) bytes[at] = byte;
      // Right checksums let the damage reach the parser proper.
      for (let at = 0; at < bytes.length; at += 512) {
        if (archive.toString("latin1", at + 257, at + 262) !== "ustar") continue;
        const sum = bytes
          .subarray(at, at + 512)
          .fill(32, 148, 156)
          .reduce((total, byte) => total + byte, 0);
        bytes.write(`${sum.toString(8).padStart(6, "0")}\0`, at + 148);
      }
      const reader = new TarReader(() => undefined);
      try {
        for (let at = 0; at < bytes.length; at += step) reader.write(bytes.subarray(at, at + step));
        reader.end();
      } catch (error) {
        expect(error).toBeInstanceOf(BentoError);
      }
      if (changes.length === 0) expect(reader.entries).toHaveLength(3);
      for (const { path } of reader.entries)
        expect(path.split("/").filter((name) => /^\.{0,2}$/.test(name))).toEqual([]);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 3000 });
});

test("a gzip member that hides a second one is refused, since a listing goes by its size", async () => {
  const store = new Store(scratch().store);
  const archive = await tarOf([{ name: "a" }]);
  const twoInOne = Buffer.concat([gzipSync(archive.subarray(0, 600)), gzipSync(archive.subarray(600))]);
  const read = async (gzipped) =>
    readShard(store.blob((await store.putBlob(toMember(gzipped), mediaTypes.layer)).digest), () => undefined);
  expect(await read(gzipSync(archive))).toMatchObject([{ path: "a" }]);
  await expect(read(twoInOne)).rejects.toMatchObject({ code: "CORRUPT" });
});
