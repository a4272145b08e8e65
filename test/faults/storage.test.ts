import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, rmSync, statfsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished } from "vitest";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { BLOB_FORMS, fileOf } from "../../core/oci/blob-files.ts";
import { Store } from "../../core/oci/store.ts";
import { scratch } from "../support/scratch.ts";
import { describeWith } from "../support/services.ts";
import { snapshot } from "../support/tree.ts";
import { createWorld, expectFiles, faultTest, type World } from "./world.ts";

const DISK_FULL = 8;
const CORRUPT = 4;

/** The workspace and the store share one small file system. */
function onSmallDisk(seed: string): World {
  const machine = scratch();
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=96m", "tmpfs", machine.home]);
  onTestFinished(() => void execFileSync("umount", [machine.home]));
  return createWorld(seed, machine, machine.dir("home/app"));
}

/** Runs a command with little or no room left. It must work or say that the disk is full. */
async function whileFull({ machine, cwd, random }: World, args: string[]) {
  const ballast = join(machine.home, "ballast");
  const { bavail, bsize } = statfsSync(machine.home);
  const room = random.pick([0, random.below(40_000), random.below(500_000), random.below(4_000_000)]);
  execFileSync("fallocate", ["--length", String(Math.max(1, bavail * bsize - room)), ballast]);
  const result = await machine.bento(["--json", ...args], { cwd });
  rmSync(ballast);
  expect([0, DISK_FULL], `${args[0]} with ${room} bytes free: ${result.stderr}`).toContain(result.code);
  return result;
}

describeWith(["root"], "a full disk", () => {
  faultTest(
    "during save, open, gc and pull",
    async (world) => {
      const { machine, cwd, random, edit, run, save, saved } = world;
      const [digest, files] = random.pick([...saved]);
      edit();
      const unsaved = snapshot(cwd);
      const attempt = await whileFull(world, ["save"]);
      if (attempt.code === 0) saved.set(JSON.parse(attempt.stdout).digest, unsaved);
      expectFiles(cwd, unsaved);

      const opened = await whileFull(world, ["open", digest, "--keep-times"]);
      if (opened.code === 0) expectFiles(cwd, files);
      await run(["open", digest, "--keep-times"]);
      expectFiles(cwd, files);
      await run(["open", "undo", "--keep-times"]);
      expectFiles(cwd, unsaved);
      const newest = await save();
      await whileFull(world, ["gc", "--keep-last", "1000"]);

      const remote = `file://${machine.root}/remote`;
      await run(["push", remote]);
      const store = new Store(machine.store);
      store.removeBlobs(loadCheckpoint(store, newest).shards.map((shard) => shard.digest));
      await whileFull(world, ["pull"]);
      await run(["pull"]);
    },
    onSmallDisk,
  );
});

describe("a damaged store", () => {
  faultTest("with a blob flipped, cut short or removed", async (world) => {
    const { machine, cwd, random, edit, run, save, saved, expectOpens } = world;
    edit();
    const digest = await save();
    await run(["push", `file://${machine.root}/remote`]);
    const store = new Store(machine.store);
    const { manifest } = loadCheckpoint(store, digest);
    const blobs = [{ digest }, manifest.config, ...manifest.layers].map((blob) => blob.digest);
    const parts = blobs.flatMap((blob) => store.sourcesOf(blob).flatMap((source) => [blob, source]));
    const victim = random.pick(parts.length > 0 && random.below(2) === 0 ? parts : blobs);
    const path = BLOB_FORMS.map((form) => fileOf(store.root, form, victim)).find(existsSync);
    const bytes = readFileSync(path);
    const damage = random.pick(["flip", "cut", "remove"]);
    bytes[random.below(bytes.length)] ^= 1 << random.below(8);
    if (damage === "remove") rmSync(path);
    else writeFileSync(path, damage === "cut" ? bytes.subarray(0, random.below(bytes.length)) : bytes);

    edit();
    const unsaved = snapshot(cwd);
    const opened = await machine.bento(["--json", "open", "latest", "--keep-times"], { cwd });
    expect([0, CORRUPT], opened.stderr).toContain(opened.code);
    expectFiles(cwd, opened.code === 0 ? saved.get(digest) : unsaved);
    // A backup is pushed only if it has a name, and bytes that only it holds could not be repaired.
    const { backup } = opened.code === 0 ? JSON.parse(opened.stdout) : {};
    if (backup) await run(["tag", backup.digest, `kept-${saved.size}`]);

    if (random.below(2) === 0) {
      // Work goes on without a remote: once the damage is known, a save must not depend on the damaged blob.
      await machine.bento(["verify"], { cwd });
      edit(3);
      const next = await save();
      await expectOpens(next, saved.get(next));
    }
    await run(["pull"]);
    await expectOpens(digest, saved.get(digest));
  });
});
