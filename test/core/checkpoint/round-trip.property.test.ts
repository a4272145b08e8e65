import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { scratch } from "../../support/scratch.ts";
import { snapshot } from "../../support/tree.ts";

// Few names, so that edits meet: a file becomes a folder, a link's first name goes, a layer empties.
const segment = fc.constantFrom(
  "a",
  "b",
  "a.b",
  "node_modules",
  ".git",
  ".wh.x",
  "__external__",
  "é",
  "\xff",
  "l".repeat(120),
);
const plainPath = fc.array(segment, { minLength: 1, maxLength: 3 }).map((segments) => segments.join("/"));
const path = fc.oneof(
  { weight: 3, arbitrary: plainPath },
  plainPath.map((inner) => `node_modules/${inner}`),
);
const size = fc.constantFrom(0, 1, 5, 511, 512, 150_000, 300_000, 1_100_000);
// Only root can go on editing inside a read-only folder.
const modes = [0o700, 0o755, 0o777, 0o2750, ...(process.getuid?.() === 0 ? [0o555] : [])];
const edit = fc.oneof(
  { weight: 4, arbitrary: fc.record({ kind: fc.constant("write"), path, size, fill: fc.nat(3) }) },
  fc.record({ kind: fc.constant("folder"), path }),
  fc.record({ kind: fc.constant("symlink"), path, target: path }),
  { weight: 2, arbitrary: fc.record({ kind: fc.constant("hard link"), path, pick: fc.nat() }) },
  fc.record({ kind: fc.constant("rename"), path, pick: fc.nat() }),
  fc.record({ kind: fc.constant("chmod"), pick: fc.nat(), mode: fc.constantFrom(...modes) }),
  fc.record({ kind: fc.constant("touch"), pick: fc.nat(), time: fc.nat(2e9) }),
  fc.record({ kind: fc.constant("hidden edit"), pick: fc.nat() }),
  { weight: 2, arbitrary: fc.record({ kind: fc.constant("delete"), pick: fc.nat() }) },
  fc.record({ kind: fc.constant("lose caches") }),
);

function applyEdit(box, root, change) {
  const native = (relative) => Buffer.from(join(root, relative), "latin1");
  const stat = (relative) => fs.lstatSync(native(relative), { throwIfNoEntry: false });
  const remove = (relative) => {
    if (!stat(relative)) return;
    if (!stat(relative).isDirectory()) return fs.unlinkSync(native(relative));
    for (const name of fs.readdirSync(native(relative), "latin1")) remove(`${relative}/${name}`);
    fs.rmdirSync(native(relative));
  };
  const makeFolder = (relative) => {
    if (relative === ".") return;
    makeFolder(dirname(relative));
    if (stat(relative)?.isDirectory()) return;
    remove(relative);
    fs.mkdirSync(native(relative));
  };
  const makeRoom = () => {
    makeFolder(dirname(change.path));
    remove(change.path);
    return native(change.path);
  };
  const existing = Object.keys(snapshot(root)).filter((name) => name !== "package.json");
  const picked = existing[change.pick % existing.length];
  const isApart = picked && !`${picked}/`.startsWith(`${change.path}/`) && !`${change.path}/`.startsWith(`${picked}/`);

  if (change.kind === "write") fs.writeFileSync(makeRoom(), Buffer.alloc(change.size, 97 + change.fill));
  else if (change.kind === "folder") makeFolder(change.path);
  else if (change.kind === "symlink") fs.symlinkSync(Buffer.from(change.target, "latin1"), makeRoom());
  else if (change.kind === "lose caches") fs.rmSync(join(box.store, ".cache"), { recursive: true, force: true });
  else if (!picked) return;
  else if (change.kind === "hard link" && isApart && stat(picked).isFile()) fs.linkSync(native(picked), makeRoom());
  else if (change.kind === "rename" && isApart) fs.renameSync(native(picked), makeRoom());
  else if (change.kind === "chmod" && !stat(picked).isSymbolicLink()) fs.chmodSync(native(picked), change.mode);
  else if (change.kind === "touch") fs.lutimesSync(native(picked), change.time, change.time);
  else if (change.kind === "delete") remove(picked);
  else if (change.kind === "hidden edit" && stat(picked).isFile()) {
    fs.writeFileSync(
      native(picked),
      fs.readFileSync(native(picked)).map((byte) => byte ^ 1),
    );
    fs.utimesSync(native(picked), 1e9, 1e9);
  }
}

test("every checkpoint of a random history reopens exactly, over the edited tree and into an empty one", {
  timeout: 600_000,
}, async () => {
  const edits = fc.array(edit, { minLength: 1, maxLength: 10, size: "max" });
  const history = fc.array(edits, { minLength: 2, maxLength: 5 });
  const property = fc.asyncProperty(history, edits, async (rounds, unsaved) => {
    const box = scratch({ keep: true });
    try {
      const [dir, env] = [box.dir("app"), box.env];
      fs.writeFileSync(join(dir, "package.json"), "{}");
      const saved = [];
      for (const round of rounds) {
        for (const change of round) applyEdit(box, dir, change);
        saved.push({ state: snapshot(dir), digest: (await save({ dir, env })).digest });
        // Past the clock's tick, this save can trust its stamps, and the next ones take the quick way.
        await sleep(15);
        expect((await save({ dir, env })).created).toBe(false);
      }
      for (const [number, { state, digest }] of saved.entries()) {
        const fresh = join(box.root, `fresh-${number}`);
        await open({ ref: digest, dir: fresh, from: dir, env, verify: true });
        expect(snapshot(fresh)).toEqual(state);

        if (number % 2 === 0) for (const change of unsaved) applyEdit(box, dir, change);
        const before = snapshot(dir);
        const { backup } = await open({ ref: digest, dir, env, verify: true, keepTimes: true });
        expect(snapshot(dir)).toEqual(state);
        expect((await save({ dir, env })).created).toBe(false);
        if (!backup) continue;
        await open({ ref: "undo", dir, env, keepTimes: true });
        expect(snapshot(dir)).toEqual(before);
      }
    } finally {
      box.remove();
    }
  });
  const seed = Number(process.env.BENTO_TEST_SEED ?? 1);
  await fc.assert(property, { seed, numRuns: process.env.BENTO_TEST_SLOW ? 400 : 25, endOnFailure: true });
});
