import { execFileSync, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { builds, scratch } from "../../support/scratch.ts";
import { describeWith } from "../../support/services.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const USER = { uid: 12345, gid: 12345 };

/** A scratch machine on which bento runs as an ordinary user. */
function asUser(tree) {
  const box = scratch();
  const app = writeTree(box.dir("app"), tree);
  // The checkout may be in a folder that only root can enter.
  const bento = join(box.root, "bento");
  fs.copyFileSync(builds.binary[0], bento, fs.constants.COPYFILE_FICLONE);
  const giveAway = () => execFileSync("chown", ["-R", `${USER.uid}:${USER.gid}`, box.root]);
  giveAway();
  const run = (...args) => {
    const { status, stdout, stderr } = spawnSync(bento, ["--json", ...args], {
      cwd: app,
      env: box.env,
      encoding: "utf8",
      ...USER,
    });
    return { code: status, result: JSON.parse(stdout), stderr };
  };
  return { box, app, run, giveAway };
}

function mountSmallDisk(path, size) {
  fs.mkdirSync(path, { recursive: true });
  execFileSync("mount", ["-t", "tmpfs", "-o", `size=${size}`, "tmpfs", path]);
  onTestFinished(() => void execFileSync("umount", [path]));
  return path;
}

describeWith(["root"], "users and disks", () => {
  test("an ordinary user reopens read-only files and folders over an edited tree", () => {
    const { app, run, giveAway } = asUser({
      "locked/in/file": { content: "saved", mode: 0o400 },
      "locked/in": { dir: true, mode: 0o500 },
      locked: { dir: true, mode: 0o555 },
    });
    const before = snapshot(app);
    expect(run("save").code).toBe(0);
    writeTree(app, {
      "locked/in/file": "edited",
      "locked/extra/file": "x",
      "locked/extra": { dir: true, mode: 0o500 },
    });
    giveAway();
    expect(run("open", "cp-1", "--keep-times").code).toBe(0);
    expect(snapshot(app)).toEqual(before);
    expect(run("open", "cp-1", "../copy").code).toBe(0);
    expect(snapshot(join(app, "../copy"))).toEqual(before);
  });

  test("what cannot be read is named, has its own exit code, and is never destroyed by an open", () => {
    const { app, run } = asUser({
      fine: "x",
      closed: { content: "x", mode: 0 },
      "shut/file": "x",
      shut: { dir: true, mode: 0 },
    });
    const saved = run("save");
    expect(saved).toMatchObject({ code: 9, result: { created: true, unreadable: ["closed", "shut"] } });
    expect(saved.stderr).toContain("closed\n  shut");
    expect(run("save").code).toBe(9);
    fs.chmodSync(join(app, "fine"), 0);
    const before = snapshot(app);
    expect(run("open", "cp-1")).toMatchObject({
      code: 9,
      stderr: expect.stringContaining("cannot be backed up: fine"),
    });
    expect(snapshot(app)).toEqual(before);
    expect(run("open", "cp-1", "--no-backup").result).toMatchObject({ replaced: ["fine"], deleted: [] });
  });

  test("a read-only workspace can be saved", () => {
    const { app, run } = asUser({ a: "x" });
    fs.chmodSync(app, 0o555);
    expect(run("save").result).toMatchObject({ created: true, tag: "cp-1" });
    expect(run("save").result).toMatchObject({ created: false, tag: "cp-1" });
  });

  test("root gives files to the owner of the target", async () => {
    const box = scratch();
    const app = writeTree(box.dir("app"), { "a/b": { content: "x", mode: 0o4755 }, link: { link: "a" } });
    await box.json(["save"], { cwd: app });
    const target = box.dir("theirs");
    fs.chownSync(target, USER.uid, USER.gid);
    await box.json(["open", "cp-1", target], { cwd: app });
    for (const path of ["a", "a/b", "link", "bento.yaml"]) expect(fs.lstatSync(join(target, path))).toMatchObject(USER);
    expect(snapshot(target)).toEqual(snapshot(app));
    writeTree(target, { more: "x" });
    await box.json(["save"], { cwd: target });
    expect(fs.lstatSync(join(target, "bento.yaml"))).toMatchObject(USER);
  });

  test("a full disk gives one message, and leaves the workspace and the store as they were", async () => {
    const box = scratch();
    const app = writeTree(box.dir("app"), { big: randomBytes(3_000_000) });
    const env = { BENTO_STORE: mountSmallDisk(join(box.root, "small-store"), "1m") };
    expect(await box.bento(["save"], { cwd: app, env })).toMatchObject({
      code: 8,
      stderr: expect.stringContaining("disk is full"),
    });
    expect(execFileSync("find", [env.BENTO_STORE, "-type", "f"]).toString()).toBe("");

    await box.json(["save"], { cwd: app });
    const target = writeTree(mountSmallDisk(join(box.root, "small-target"), "1m"), { big: "mine" });
    const before = snapshot(target);
    expect((await box.bento(["open", "cp-1", target], { cwd: app })).code).toBe(8);
    expect(snapshot(target)).toEqual(before);
  });

  test("an open crosses a mount point inside the workspace", async () => {
    const box = scratch();
    const app = box.dir("app");
    const volume = mountSmallDisk(join(app, "volume"), "1m");
    const before = snapshot(
      writeTree(app, { "volume/a/b": { content: "x", mode: 0o640 }, "volume/link": { link: "a" } }),
    );
    await box.json(["save"], { cwd: app });
    for (const name of ["a", "link"]) fs.rmSync(join(volume, name), { recursive: true });
    await box.json(["open", "cp-1"], { cwd: app });
    expect(snapshot(app)).toEqual(before);
  });
});
