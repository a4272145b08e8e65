import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { Store } from "../../../core/oci/store.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const noise = (size, seed = 1) =>
  Buffer.from(Uint8Array.from({ length: size }, (_, at) => (at * seed * 2654435761) >>> 13));

const trees = {
  "modes and times": {
    "run.sh": { content: "#!/bin/sh\n", mode: 0o755, mtime: 1234567890.123456 },
    private: { content: "x", mode: 0o600, mtime: 1 },
    "wide-open": { content: "x", mode: 0o777, mtime: 0 },
    setgid: { content: "x", mode: 0o2755 },
    "before-1970": { content: "x", mtime: "-86400.5" },
    "far-future": { content: "x", mtime: 4102444800.000001 },
    shared: { dir: true, mode: 0o1777 },
  },
  symlinks: {
    "a/file": "content",
    relative: { link: "a/file", mtime: 1500000000.25 },
    absolute: { link: "/etc/hostname" },
    dangling: { link: "../nowhere" },
    folder: { link: "a" },
    loop: { link: "loop" },
    long: { link: "x/".repeat(300) },
  },
  "hard links, also across layers": {
    "package.json": "{}",
    "a/first": "shared",
    "b/second": { hardLink: "a/first" },
    "node_modules/third": { hardLink: "a/first" },
    "node_modules/fourth": { hardLink: "a/first" },
  },
  "empty and read-only directories": {
    "empty/nested": { dir: true, mode: 0o700 },
    "locked/file": { content: "x", mode: 0o444 },
    locked: { dir: true, mode: 0o555 },
    "empty-file": "",
  },
  "long and non-ASCII names": {
    [`${"d".repeat(200)}/${"e".repeat(200)}/${"f".repeat(255)}`]: "deep",
    "naïve/日本語 🍱.txt": "x",
    "e\u0301": "decomposed",
    "\u00e9": "composed",
    "new\nline\t*?[x]\\ ": "x",
    "\ufffd": "a real replacement character",
    ["__proto__"]: "x",
    "...": "x",
  },
  "names that OCI or bento treat specially": {
    ".wh.x": "x",
    "dir/.wh..wh..opq": "x",
    "__external__/~/.bashrc": "x",
    "__bento_escaped__.wh.x": "y",
    "sub/bento.yaml": "not: settings",
    "bin/tool": "x",
    "backup~": "x",
  },
  "files larger than a gzip member": { big: noise(3_500_000), "exactly-one": noise(1024 * 1024, 3), after: "x" },
};

describe.each(["binary", "node"])("with the %s build", (build) => {
  test.each(Object.entries(trees))("%s", async (_name, tree) => {
    const box = scratch({ build });
    const app = writeTree(box.dir("app"), tree);
    await box.json(["save"], { cwd: app });
    await box.json(["open", "cp-1", "../copy"], { cwd: app });
    expect(snapshot(join(box.root, "copy"))).toEqual(snapshot(app));
    expect((await box.json(["save", "--dir", "copy"])).created).toBe(false);
  });

  test("names that are not UTF-8", async () => {
    const box = scratch({ build });
    const app = box.dir("app");
    const raw = (path) => Buffer.from(`${app}/${path}`, "latin1");
    fs.mkdirSync(raw("caf\xe9"));
    fs.writeFileSync(raw("caf\xe9/\xff\xfe\xed\xb2\x80"), "one");
    fs.writeFileSync(raw("caf\xe8"), "two");
    fs.symlinkSync(Buffer.from("caf\xe8", "latin1"), raw("link\x80"));
    const before = snapshot(app);
    await box.json(["save"], { cwd: app });
    await box.json(["open", "cp-1", "../copy"], { cwd: app });
    expect(snapshot(join(box.root, "copy"))).toEqual(before);
    fs.writeFileSync(raw("caf\xe8"), "changed");
    fs.writeFileSync(raw("extra\xe7"), "extra");
    await box.json(["open", "cp-1", "--keep-times"], { cwd: app });
    expect(snapshot(app)).toEqual(before);
  });
});

test("a path that changes type reopens as each type", async () => {
  const box = scratch();
  const app = box.dir("app");
  const forms = [
    { x: "file" },
    { "x/inner/deep": "in a folder" },
    { x: { link: box.dir("elsewhere") } },
    { x: { dir: true } },
  ];
  const states = [];
  for (const form of forms) {
    fs.rmSync(join(app, "x"), { recursive: true, force: true });
    states.push(snapshot(writeTree(app, form)));
    await box.json(["save"], { cwd: app });
  }
  for (const number of [1, 2, 3, 2, 1, 3, 1, 4, 2, 4, 3, 4, 1]) {
    await box.json(["open", `cp-${number}`, "--keep-times"], { cwd: app });
    expect(snapshot(app)).toEqual(states[number - 1]);
  }
  expect(fs.readdirSync(join(box.root, "elsewhere"))).toEqual([]);
});

test.each(["itself", "another folder"])("a symlink to %s that replaces a folder is never followed", async (to) => {
  const box = scratch();
  const elsewhere = writeTree(box.dir("elsewhere"), { locked: { dir: true, mode: 0o700 } });
  const app = writeTree(box.dir("app"), { x: { link: to === "itself" ? "x" : elsewhere } });
  const before = [snapshot(app), snapshot(elsewhere)];
  await box.json(["save"], { cwd: app });
  fs.unlinkSync(join(app, "x"));
  writeTree(app, { "x/locked/file": "content", "x/locked": { dir: true, mode: 0o555 } });
  await box.json(["open", "cp-1", "--keep-times"], { cwd: app });
  expect([snapshot(app), snapshot(elsewhere)]).toEqual(before);
});

test("a hard link from unchanged dependencies follows its first name through an open and a move", async () => {
  const box = scratch();
  const files = { "package.json": "{}", "a/first": "shared", "node_modules/second": { hardLink: "a/first" } };
  const app = writeTree(box.dir("app"), { ...files, third: { hardLink: "a/first" } });
  const withThree = snapshot(app);
  await box.json(["save"], { cwd: app });
  fs.unlinkSync(join(app, "third"));
  await box.json(["save"], { cwd: app });
  await box.json(["open", "cp-1", "--keep-times"], { cwd: app });
  expect(snapshot(app)).toEqual(withThree);

  // Moving a folder leaves the change times of its files as they are.
  fs.unlinkSync(join(app, "third"));
  await box.json(["save"], { cwd: app });
  fs.renameSync(join(app, "a"), join(app, "b"));
  await box.json(["save"], { cwd: app });
  await box.json(["open", "latest", "../copy"], { cwd: app });
  expect(snapshot(join(box.root, "copy"))).toEqual(snapshot(app));
});

test("FIFOs and sockets are skipped with a note, and an open leaves them", async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), { file: "x" });
  execFileSync("mkfifo", [join(app, "pipe")]);
  const server = createServer().listen(join(app, "socket"));
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const saved = await box.bento(["save", "--json"], { cwd: app });
  expect(JSON.parse(saved.stdout)).toMatchObject({ files: 1, skipped: ["pipe", "socket"] });
  expect(saved.stderr).toContain("Skipped pipe");
  await box.json(["open", "cp-1", "--keep-times"], { cwd: app });
  expect(fs.lstatSync(join(app, "pipe")).isFIFO()).toBe(true);
});

test("a same-size edit with its time set back is saved, and undone by an open", async () => {
  const box = scratch();
  const app = box.dir("app");
  const write = (content) => writeTree(app, { file: { content, mtime: 1600000000 } });
  write("aaaa");
  await box.json(["save"], { cwd: app });
  write("bbbb");
  expect(await box.json(["save"], { cwd: app })).toMatchObject({ created: true, tag: "cp-2" });
  write("cccc");
  await box.json(["open", "cp-2", "--keep-times"], { cwd: app });
  expect(fs.readFileSync(join(app, "file"), "utf8")).toBe("bbbb");
  await box.json(["open", "undo", "--keep-times"], { cwd: app });
  expect(fs.readFileSync(join(app, "file"), "utf8")).toBe("cccc");
});

test("files that grow, shrink and vanish during saves never fail one or corrupt a shard", async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), { steady: "steady", log: "a".repeat(3_000_000) });
  const churn = `const fs = require("fs");
    for (let round = 0; ; round++) {
      fs.appendFileSync("log", "a".repeat(100));
      fs.writeFileSync("accordion", "b".repeat(round % 2 ? 10 : 2_500_000));
      fs.mkdirSync("brief", { recursive: true });
      for (let n = 0; n < 20; n++) fs.writeFileSync("brief/" + n, "c");
      fs.rmSync("brief", { recursive: true });
      if (round === 0) console.log("started");
    }`;
  const writer = spawn(process.execPath, ["-e", churn], { cwd: app, env: box.env });
  onTestFinished(() => void writer.kill());
  await once(writer.stdout, "data");
  for (let round = 0; round < 4; round++) {
    const { digest } = await box.json(["save"], { cwd: app });
    const copy = join(box.root, `copy-${round}`);
    await box.json(["open", digest, copy], { cwd: app });
    expect(fs.readFileSync(join(copy, "steady"), "utf8")).toBe("steady");
    expect(fs.readFileSync(join(copy, "log"), "utf8")).toMatch(/^a{3000000}/);
    expect(fs.readFileSync(join(copy, "log"), "utf8")).not.toMatch(/[^a]/);
    expect(fs.readFileSync(join(copy, "accordion"), "utf8")).not.toMatch(/[^b]/);
  }
  writer.kill();
  await once(writer, "exit");
  await box.json(["save"], { cwd: app });
  await box.json(["open", "latest", "../settled"], { cwd: app });
  expect(snapshot(join(box.root, "settled"))).toEqual(snapshot(app));
});

test("nested git repositories work after an open, and are recorded without credentials", async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), { "a.txt": "a", ".gitignore": "built\n", built: "x", "vendor/lib/b.txt": "b" });
  const git = (cwd, ...args) =>
    execFileSync("git", ["-c", "user.name=t", "-c", "user.email=t@example.com", ...args], {
      cwd,
      env: box.env,
      stdio: "pipe",
    })
      .toString()
      .trim();
  for (const repo of [join(app, "vendor/lib"), app]) {
    git(repo, "init", "-b", "trunk");
    git(repo, "add", "*.txt");
    git(repo, "commit", "-m", "first");
  }
  git(app, "remote", "add", "origin", "https://someone@git.example.com/team/app.git");
  git(app, "pack-refs", "--all");
  const { digest } = await box.json(["save"], { cwd: app });
  await box.json(["open", "cp-1", "../copy"], { cwd: app });
  expect(snapshot(join(box.root, "copy"))).toEqual(snapshot(app));
  expect(git(join(box.root, "copy/vendor/lib"), "log", "--format=%s")).toBe("first");
  expect(loadCheckpoint(new Store(box.store), digest).label.repos).toEqual([
    { path: ".", branch: "trunk", sha: git(app, "rev-parse", "HEAD"), remote: "https://git.example.com/team/app.git" },
    { path: "vendor/lib", branch: "trunk", sha: git(join(app, "vendor/lib"), "rev-parse", "HEAD") },
  ]);
});

test.runIf(process.env.BENTO_TEST_SLOW)("a file past 8 GiB", { timeout: 900_000 }, async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), { huge: "start", later: "x" });
  fs.truncateSync(join(app, "huge"), 2 ** 33 + 5);
  fs.appendFileSync(join(app, "huge"), "end");
  await box.json(["save"], { cwd: app });
  await box.json(["open", "cp-1", "../copy"], { cwd: app });
  expect(fs.statSync(join(box.root, "copy/huge")).size).toBe(2 ** 33 + 8);
  expect(() => execFileSync("diff", ["-r", app, join(box.root, "copy")])).not.toThrow();
});
