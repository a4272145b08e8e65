// Rewinds, merges and power cuts. The workspaces are tiny and what need not be killed runs in this process, so that
// long runs stay cheap.
import { execFileSync, spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { open, openMerging } from "../../core/checkpoint/open/open.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import { run } from "../support/move.ts";
import { removeTree, scratch } from "../support/scratch.ts";
import { describeWith } from "../support/services.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { differences, leftovers, ROUNDS, randomSource, SEED } from "./world.ts";

const ROUNDS_PER_TEST = 10;
const PATHS = ["a", "b", "c", "d/a", "d/b", "d/e/a", "f/a", "f/b"];

/** `setUp` gets a scratch machine and a random source, and returns the round. */
function roundsTest(name: string, setUp): void {
  for (let first = 0; first < ROUNDS; first += ROUNDS_PER_TEST) {
    test(`${name} (seed ${SEED}, from round ${first})`, { timeout: 900_000 }, async () => {
      const box = scratch();
      const round = await setUp(box, randomSource(`${SEED} ${name} ${first}`));
      for (let done = first; done < Math.min(ROUNDS, first + ROUNDS_PER_TEST); done++) await round(done);
      expect(leftovers(box.root)).toEqual([]);
    });
  }
}

/** Writes and deletes some files. Some contents repeat, so that two sides can make the same change. */
function edit(dir: string, { below, pick }): void {
  for (let left = 1 + below(4); left > 0; left--) {
    const path = pick(PATHS);
    if (below(4) === 0)
      fs.rmSync(join(dir, below(4) === 0 ? path.split("/")[0] : path), { recursive: true, force: true });
    else writeTree(dir, { [path]: `${below(4)}`.repeat(1 + below(2)) });
  }
}

function contents(dir: string): Record<string, string> {
  const present = PATHS.filter((path) => fs.existsSync(join(dir, path)));
  return Object.fromEntries(present.map((path) => [path, fs.readFileSync(join(dir, path), "utf8")]));
}

/** The three-way rule for plain files, written out. */
function expectedMerge(base, ours, theirs) {
  const conflicts = PATHS.filter((path) => new Set([base[path], ours[path], theirs[path]]).size === 3).sort();
  const merged = PATHS.map((path) => [path, theirs[path] === base[path] ? ours[path] : theirs[path]]);
  return { conflicts, files: Object.fromEntries(merged.filter(([, content]) => content !== undefined)) };
}

function mount(...args: string[]): () => void {
  execFileSync("mount", args);
  const unmount = () => void spawnSync("umount", [args.at(-1)]);
  onTestFinished(unmount);
  return unmount;
}

roundsTest("work is taken back while both sides use git", async (box, random) => {
  const { env } = box;
  const [home, away] = [writeTree(box.dir("home-side"), { keep: "" }), join(box.root, "away")];
  const sh = (dir, script) => run(box, dir, "sh", "-ec", script);
  sh(home, "git init -qb main --template=; git add -A; git commit -qm first");
  const work = (dir, name) => {
    edit(dir, random);
    const commit = `git add -A -- . ':!bento.yaml'; git commit -q --allow-empty -m ${name}`;
    const commands = [
      commit,
      commit,
      "git status",
      "git add -u",
      `git checkout -qb ${name}; ${commit}`,
      `${commit}; git repack -qad; git pack-refs --all`,
      `git tag ${name}`,
    ];
    return sh(dir, `(${random.pick(commands)}) > /dev/null; git rev-parse HEAD`);
  };
  return async (round) => {
    const base = await save({ dir: home, env });
    await open({ ref: base.digest, dir: away, from: home, env });
    const start = contents(home);
    const tips = [work(home, `mine${round}`), work(away, `theirs${round}`)];
    const expected = expectedMerge(start, contents(home), contents(away));
    const { digest } = await save({ dir: away, env });
    const merging = { ancestors: [digest, base.digest], mayPostpone: false };
    const { merged } = await openMerging({ ref: digest, dir: home, env, verify: true }, merging);
    const conflicts = merged?.conflicts.filter((path) => path !== ".git/index") ?? [];
    expect({ files: contents(home), conflicts }).toEqual(expected);
    expect(sh(home, `git fsck --no-dangling 2>&1; git rev-list ${tips.join(" ")} --not --all`)).toBe("");
  };
});

roundsTest("SIGKILL while work is taken back", async (box, random) => {
  const { env } = box;
  const [home, away] = [writeTree(box.dir("home-side"), { keep: "", "d/a": "" }), join(box.root, "away")];
  return async (round) => {
    await open({ ref: (await save({ dir: home, env })).digest, dir: away, from: home, env });
    const start = contents(home);
    for (const dir of [home, away]) edit(dir, random);
    writeTree(home, { [`note${round}`]: "" });
    writeTree(away, { keep: `${round}` });
    const before = contents(home);
    const expected = expectedMerge(start, before, contents(away));

    // The engine that changes the files is the controller's child, so the whole group is killed.
    const { child, done } = box.start(["--json", "migrate", away, home], { detached: true });
    let changesLeft = 1 + random.below(random.pick([8, 30]));
    const killAtZero = () => --changesLeft === 0 && child.exitCode === null && process.kill(-child.pid, "SIGKILL");
    const watchers = [home, join(box.store, ".directories")].map((dir) => fs.watch(dir, killAtZero));
    const first = await done;
    for (const watcher of watchers) watcher.close();
    if (!first.signal) expect(first.code, first.stderr).toBe(0);
    const { backups } = first.signal ? await box.json(["migrate", away, home]) : JSON.parse(first.stdout);

    expect([contents(home), fs.existsSync(join(home, `note${round}`))]).toEqual([expected.files, true]);
    // A run that was killed after closing its journal has nothing left to report.
    const ref = backups[0] ?? "pre-open";
    const held = join(box.root, "held");
    await open({ ref, dir: held, from: home, env });
    expect(contents(held)).toEqual(before);
    removeTree(held);
  };
});

describeWith(["root"], "as root", () => {
  roundsTest("a rewind among mounts, owners and builds", async (box, random) => {
    const options = { dir: box.dir("app"), env: box.env };
    const { dir } = options;
    const shared = writeTree(box.dir("shared"), { a: "not ours", other: "not ours" });
    const untouched = snapshot(shared);
    const saved = [];
    return async () => {
      writeTree(dir, { keep: "" });
      edit(dir, random);
      saved.push([(await save(options)).digest, contents(dir)]);
      edit(dir, random);
      const before = contents(dir);
      for (const path of Object.keys(before)) fs.chownSync(join(dir, path), 1000 + PATHS.indexOf(path), 7);
      const point = random.pick(["d", "d/e", "f", "new/data"]);
      const unmount = mount(
        "--bind",
        "-o",
        random.pick(["ro", "rw"]),
        shared,
        writeTree(join(dir, point), { ".": { dir: true } }),
      );
      const builtAt = Date.now();
      const [digest, files] = random.pick(saved);
      const { underMounts } = await open({ ...options, ref: digest, verify: true });
      unmount();

      const isHidden = (path) => path.startsWith(`${point}/`);
      expect([differences(snapshot(shared), untouched), underMounts]).toEqual([
        [],
        Object.keys(files).filter(isHidden).sort(),
      ]);
      const after = contents(dir);
      for (const path of PATHS) {
        expect(after[path], path).toBe(isHidden(path) ? before[path] : files[path]);
        if (after[path] === undefined || after[path] === before[path]) continue;
        const { mtimeMs, uid } = fs.statSync(join(dir, path));
        expect(mtimeMs, path).toBeGreaterThanOrEqual(builtAt);
        if (before[path] !== undefined) expect(uid, path).toBe(1000 + PATHS.indexOf(path));
      }
    };
  });
});

describeWith(["root", "mkfs.ext4"], "a power cut", () => {
  /** A disk whose image can be copied as it is at one instant, without what the kernel has not written yet. */
  function disk(box) {
    const [image, at] = [join(box.root, "image"), box.dir("disk")];
    execFileSync("sh", ["-ec", 'truncate -s 16M "$0"; mkfs.ext4 -q -b 4096 -J size=4 "$0"', image]);
    mount("-o", "loop", image, at);
    const cut = () =>
      execFileSync("sh", [
        "-ec",
        'cp "$0" "$0.cut"; umount "$1"; mv "$0.cut" "$0"; mount -o loop "$0" "$1"',
        image,
        at,
      ]);
    return { dir: join(at, "app"), cut };
  }

  roundsTest("after an open is never saved as work", async (box, random) => {
    const { env } = box;
    const { dir, cut } = disk(box);
    const from = writeTree(box.dir("origin"), { keep: "" });
    return async (round) => {
      edit(from, random);
      writeTree(from, { [`new${round}`]: random.bytes(1 + random.below(20_000)) });
      const { digest } = await save({ dir: from, env });
      if (random.below(3) === 0) removeTree(dir);
      await open({ ref: digest, dir, from, env });
      fs.writeFileSync(join(dir, "later"), "work", { flush: true });
      cut();
      const expected = { ...snapshot(from, { mtimes: false }), later: snapshot(dir, { mtimes: false }).later };
      if (differences(snapshot(dir, { mtimes: false }), expected).length > 0) {
        await expect(save({ dir, env })).rejects.toMatchObject({ hint: expect.stringContaining(`${digest} --repair`) });
        await open({ ref: digest, dir, env, repair: true });
      }
      expect(differences(snapshot(dir, { mtimes: false }), expected)).toEqual([]);
      expect((await save({ dir, env })).parent).toBe(digest);
    };
  });

  test.each(["kept", "lost"])(
    "is repaired by a sidecar before its workload starts, with the store %s",
    async (store) => {
      const box = scratch();
      const { dir, cut } = disk(box);
      const from = writeTree(box.dir("origin"), { file: "content" });
      const remote = `file://${box.root}/remote`;
      await box.json(["save", "--dir", from]);
      await box.json(["push", remote, "--dir", from]);
      const env = { BENTO_STORE: join(box.root, "other-store") };
      // Another process's `sync` can get the file to the disk first.
      for (let tries = 0; tries === 0 || fs.statSync(join(dir, "file")).size > 0; tries++) {
        expect(tries).toBeLessThan(5);
        removeTree(dir);
        await box.json(["open", remote, dir], { env });
        cut();
      }
      if (store === "lost") removeTree(env.BENTO_STORE);
      const { stdout } = await box.bento(["sidecar", "--dir", dir, "--remote", remote, "--", "cat", "file"], { env });
      expect([stdout, (await box.bento(["cat", remote, "file"])).stdout]).toEqual(["content", "content"]);
    },
  );
});
