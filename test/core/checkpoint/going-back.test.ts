import { execFileSync, spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { mountsByDevice, parseMountTable } from "../../../core/fs/mounts.ts";
import { jsonLines, machines, run } from "../../support/move.ts";
import { scratch } from "../../support/scratch.ts";
import { describeWith } from "../../support/services.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const OLD = 1_600_000_000;
const DAY_S = 86_400;

function workspace(tree = {}) {
  const box = scratch();
  const dir = writeTree(box.dir("app"), tree);
  const notes = [];
  const options = { dir, env: box.env, onNote: (note) => notes.push(note) };
  return {
    box,
    dir,
    notes,
    sh: (script) => run(box, dir, "sh", "-ec", script),
    read: (path) => fs.readFileSync(join(dir, path), "utf8"),
    stat: (path) => fs.lstatSync(join(dir, path)),
    save: () => save(options),
    open: (ref, more = {}) => open({ ...options, ref, ...more }),
  };
}

describe("times", () => {
  test.each([
    ["ignored", "out/app", "echo v2 > src"],
    ["outside", "../app.built", "echo v2 > src"],
    ["outside, and the source comes back from deletion", "../app.built", "rm src"],
  ])("the next build sees a rewind and its undo where the output is %s", async (_name, output, edit) => {
    const { sh, read, save, open } = workspace({
      Makefile: `${output}: $(wildcard src)\n\tmkdir -p out; cat $^ /dev/null > $@\n`,
      ".bentoignore": "out/\n",
      src: { content: "v1\n", mtime: OLD },
    });
    await save();
    sh(`${edit}; make -B`);
    await open("cp-1");
    sh("make");
    expect(read(output)).toBe("v1\n");
    if (edit === "rm src") return;
    await open("undo");
    sh("make");
    expect(read(output)).toBe("v2\n");
  });

  test("an output that was out of date when it was saved is still out of date", async () => {
    const { sh, read, save, open } = workspace({
      Makefile: "app: src\n\tcp src app\n",
      app: { content: "v1", mtime: OLD },
      src: { content: "v2", mtime: OLD + 1 },
    });
    await save();
    sh("make");
    await open("cp-1");
    expect(read("app")).toBe("v1");
    sh("make");
    expect(read("app")).toBe("v2");
  });

  test("only changed content gets a new time, which lasts, and which alone makes no checkpoint", async () => {
    const { box, dir, sh, stat, save, open } = workspace({
      same: { content: "same", mtime: OLD },
      edited: { content: "v1", mtime: OLD },
      ".env": { content: "A=1\n", mtime: OLD },
      second: { hardLink: "edited" },
    });
    const saved = snapshot(dir);
    await save();
    sh("echo v2 > edited; echo A=2 > .env");
    await save();
    await open("cp-1", { verify: true });
    const rewound = snapshot(dir);
    expect([stat("same").mtimeMs, stat("edited").mtimeMs > Date.now() - 60_000]).toEqual([OLD * 1000, true]);
    expect(await open("cp-1")).toMatchObject({ replaced: [] });
    expect(snapshot(dir)).toEqual(rewound);
    for (const _ of [1, 2]) expect(await save()).toMatchObject({ created: false, tag: "cp-1" });
    expect((await open("cp-2")).backup).toMatchObject({ created: false, tag: "cp-1" });

    sh("echo new > other");
    const edited = snapshot(dir);
    await open((await save()).digest, { dir: join(box.root, "copy"), from: dir });
    expect(snapshot(join(box.root, "copy"))).toEqual(edited);
    await open("cp-1", { keepTimes: true });
    expect(snapshot(dir)).toEqual(saved);
  });

  test("old transcripts arrive too young for their agent's clean-up, in their order", async () => {
    const { machine } = machines();
    const [source, target] = [machine("app"), machine("moved")];
    const claude = ({ work }) => `.claude/projects/${work.replace(/[^a-zA-Z0-9]/g, "-")}`;
    const aged = (days, content) => ({ content, mtime: Date.now() / 1000 - days * DAY_S });
    const said = jsonLines({ type: "user", cwd: source.work, message: { role: "user", content: "hi" } });
    const chat = ".gemini/tmp/app/chats/session-1.jsonl";
    writeTree(source.home, {
      [`${claude(source)}/a.jsonl`]: aged(29, said),
      [`${claude(source)}/b.jsonl`]: aged(400, said),
      [`${claude(source)}/b/tool-results/1.txt`]: aged(400, "first"),
      [`${claude(source)}/c.jsonl`]: aged(1, said),
      ".gemini/tmp/app/.project_root": source.work,
      [chat]: aged(40, jsonLines({ sessionId: "1", lastUpdated: "2020-01-01T00:00:00.000Z" })),
    });
    await target.open(await source.save());
    const age = (name) => (Date.now() - fs.statSync(join(target.home, claude(target), name)).mtimeMs) / DAY_S / 1000;
    const ages = ["c.jsonl", "a.jsonl", "b.jsonl"].map(age);
    expect([ages.toSorted(), Math.max(...ages, age("b/tool-results/1.txt")) < 1.1]).toEqual([ages, true]);
    const last = fs
      .readFileSync(join(target.home, chat.replace("app", "moved")), "utf8")
      .trim()
      .split("\n")
      .at(-1);
    expect(Date.now() - Date.parse(JSON.parse(last).$set.lastUpdated)).toBeLessThan(600_000);

    // The new time does not make the old content win over a later checkpoint's.
    writeTree(source.home, { [`${claude(source)}/b/tool-results/1.txt`]: aged(5, "second") });
    await target.open(await source.save());
    expect(fs.readFileSync(join(target.home, claude(target), "b/tool-results/1.txt"), "utf8")).toBe("second");
  });
});

describe("git", () => {
  const START = "git init -qb main; echo 1 > f; git add f; git commit -qm first";
  const WORK = `echo 2 > f; git commit -qam second; git checkout -qb topic; echo 3 > f; git commit -qam third
    git tag -am release v1; echo 4 > f; git stash push -qm idea`;

  test.each([
    ["loose", "true"],
    ["packed", "git gc -q"],
  ])("a rewind names the %s commits, branches, tags and stashes that it takes away", async (_name, pack) => {
    const { box, dir, sh, save, open } = workspace();
    sh(START);
    await save();
    sh(`${WORK}; ${pack}`);
    await save();
    const expected = {
      repository: ".",
      commits: expect.arrayContaining(["third", "second"].map((subject) => ({ id: expect.any(String), subject }))),
      branches: ["topic"],
      tags: ["v1"],
      stashes: [{ id: sh("git rev-parse stash"), message: "On topic: idea" }],
    };
    const { takenAway } = await open("cp-1", { dryRun: true });
    expect([takenAway, takenAway[0].commits.length]).toEqual([[expected], 2]);
    const { stdout } = await box.bento(["open", "cp-1"], { cwd: dir, env: { PATH: "/nowhere" } });
    expect(stdout).toMatch(/commit \w{7} third\n.*branch topic\n.*stash +\w{7} On topic: idea\n/s);
    // Going forward moves `main`, and takes nothing.
    expect((await open("cp-2", { dryRun: true })).takenAway).toEqual([]);
    expect((await open("cp-2")).takenAway).toEqual([]);
  });

  test("a worktree outside keeps its branch and its commits", async () => {
    const { sh, read, notes, save, open } = workspace();
    sh(START);
    await save();
    sh(`git worktree add -qb side/one ../side; echo 2 > f; git commit -qam main
      cd ../side; echo side > g; git add g; git commit -qm side; echo staged > h; git add h; git gc -q`);
    const { takenAway } = await open("cp-1");
    expect(takenAway).toMatchObject([{ branches: [], commits: [{ subject: "main" }] }]);
    expect([read("f"), notes]).toEqual(["1\n", [expect.stringContaining("side keeps its branch")]]);
    expect(sh("git fsck --no-dangling; cd ../side; git log --format=%s; git status --short")).toBe("side\nfirst\nA  h");
  });
});

test("a mount table's escapes are read, and the top mount at a place counts", () => {
  const table = String.raw`1 0 8:1 / / rw - ext4 /dev/a rw
2 1 8:1 /x /w/a\040b rw shared:1 - ext4 /dev/a rw
3 2 8:1 /y /w/a\040b ro - ext4 /dev/a rw
4 1 8:1 /z /work rw - ext4 /dev/a rw`;
  expect(parseMountTable(Buffer.from(table), "/w")).toEqual([{ path: "a b", id: expect.any(String), readOnly: true }]);
});

describeWith(["root"], "as root", () => {
  function mount(...args) {
    execFileSync("mount", args);
    const unmount = () => void spawnSync("umount", [args.at(-1)]);
    onTestFinished(unmount);
    return unmount;
  }

  test("what is mounted later is not emptied, written or undone", async () => {
    const { box, dir, notes, read, save, open } = workspace({ f: "1", "hidden/own": "saved", conf: "saved" });
    await save();
    const shared = writeTree(box.dir("shared"), {
      "a/set.csv": "rows",
      "b/own": "theirs",
      "b/more": "",
      conf: "theirs",
    });
    writeTree(dir, { f: "2", "new/data": { dir: true } });
    for (const [from, to] of Object.entries({ a: "new/data", b: "hidden", conf: "conf" })) {
      mount("--bind", join(shared, from), join(dir, to));
    }
    const before = snapshot(shared);
    expect(await open("cp-1")).toMatchObject({ replaced: ["f"], deleted: [], underMounts: ["conf", "hidden/own"] });
    expect([snapshot(shared), notes]).toEqual([before, expect.arrayContaining([expect.stringContaining("new/data")])]);
    const later = snapshot(writeTree(shared, { "a/set.csv": "more rows", "a/added": "" }));
    await open("undo");
    expect([read("f"), snapshot(shared)]).toEqual(["2", later]);
    await open("cp-1", { includeMounts: true });
    expect(Object.keys(snapshot(shared))).toEqual(["a", "b", "b/own", "conf"]);
  });

  test("a mount that was saved goes back, unless it is read-only or another has taken its place", async () => {
    const { box, dir, read, save, open } = workspace({ data: { dir: true } });
    const [first, second] = ["first", "second"].map((name) => writeTree(box.dir(name), { file: name }));
    const data = join(dir, "data");
    const unmount = mount("--bind", first, data);
    await save();
    writeTree(data, { file: "edited", extra: "" });
    expect(await open("cp-1")).toMatchObject({ replaced: ["data/file"], deleted: ["data/extra"] });
    writeTree(data, { file: "edited" });
    execFileSync("mount", ["-o", "remount,bind,ro", data]);
    expect((await open("cp-1")).underMounts).toEqual(["data/file"]);
    unmount();
    mount("--bind", second, data);
    expect([(await open("cp-1")).underMounts, read("data/file")]).toEqual([["data/file"], "second"]);
  });

  test("an empty volume is filled and then rewound, or refused up front if it is too small", async () => {
    const { dir, sh, read, save, open } = workspace({ f: "1", "data/file": Buffer.alloc(100_000, 1) });
    await save();
    sh("echo 2 > f; rm data/file");
    mount("-t", "tmpfs", "-o", "size=64k", "none", join(dir, "data"));
    expect(mountsByDevice(dir, ["data"])).toMatchObject([{ path: "data" }]);
    await expect(open("cp-1")).rejects.toMatchObject({ code: "DISK_FULL" });
    expect(read("f")).toBe("2\n");
    sh("mount -o remount,size=1m data");
    await open("cp-1");
    sh("touch data/extra");
    await save();
    expect((await open("cp-1")).deleted).toEqual(["data/extra"]);
  });

  test("files keep their owners through a rewind and its undo", async () => {
    const { sh, save, open } = workspace();
    sh("mkdir db; echo 1 | tee db/data db/gone own; chown -R 999:998 db; chown 5:6 own; chmod 4755 own");
    await save();
    sh("echo 2 | tee db/data own; rm db/gone; mkdir -p new/deep; touch new/deep/file; chown -R 7:8 new");
    const owners = () => sh("stat -c '%n %u:%g' own db/* $(find . -path './new*')").split("\n");
    const before = owners();
    await open("cp-1");
    expect([...owners(), sh("stat -c %a own")]).toEqual(["own 5:6", "db/data 999:998", "db/gone 999:998", "4755"]);
    await open("undo");
    expect(owners()).toEqual(before);
  });

  test("a sparse file opens on the disk that it was saved from", async () => {
    const { dir, sh, stat, save, open } = workspace();
    mount("-t", "tmpfs", "-o", "size=4m", "none", dir);
    sh("truncate -s 70M disk; echo middle | dd of=disk bs=1 seek=9000001 conv=notrunc status=none");
    const sum = sh("cksum disk");
    await save();
    sh("rm disk");
    await open("cp-1");
    expect([sh("cksum disk"), stat("disk").blocks < 1000]).toEqual([sum, true]);
  });
});
