// Enough folders and files that worker threads list and check them.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { builds, scratch } from "../../support/scratch.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

function wideTree(packages, filesEach) {
  const tree = { "package.json": "{}", "src/main.ts": "main" };
  for (let number = 100; number < 100 + packages; number++) {
    const folder = `node_modules/p${number}`;
    for (let file = 0; file < filesEach; file++) tree[`${folder}/f${file}.js`] = `${number} ${file}`;
    // In path order these come between a folder and its files.
    Object.assign(tree, { [`${folder}/lib/x.js`]: "x", [`${folder}/lib.js`]: "y", [`${folder}/lib.d/z.js`]: "z" });
    tree[`${folder}/link`] = { link: "lib.js" };
  }
  return tree;
}

const notUtf8 = (path) => Buffer.concat([Buffer.from(path), Buffer.of(0xff)]);

const CHANGES = {
  "a new file": (at) => fs.writeFileSync(at("lib/new.js"), "new"),
  "a new empty folder": (at) => fs.mkdirSync(at("lib.d/empty")),
  "a deleted file": (at) => fs.rmSync(at("lib.js")),
  "a file moved to a folder whose name is as long": (at) => fs.renameSync(at("f0.js"), at("../p100/moved.js")),
  "other bytes with the same size and time": (at) => {
    execFileSync("sh", [
      "-c",
      'cp -p "$0" "$0.old"; printf Y > "$0"; touch -r "$0.old" "$0"; rm "$0.old"',
      at("lib.js"),
    ]);
  },
  "a folder's mode": (at) => fs.chmodSync(at("lib"), 0o700),
  "a file's mode": (at) => fs.chmodSync(at("lib/x.js"), 0o600),
  "a symlink's target": (at) => execFileSync("ln", ["-sfn", "lib.d", at("link")]),
  "a name that is not UTF-8": (at) => fs.writeFileSync(notUtf8(at("lib/odd")), "odd"),
};

test("each change deep in a wide tree is saved, and nothing else passes for one", { timeout: 120_000 }, async () => {
  const box = scratch();
  const app = writeTree(box.dir("app"), wideTree(130, 36));
  const copy = join(box.root, "copy");
  expect((await box.json(["save"], { cwd: app })).files).toBe(2 + 130 * 40);
  for (const [position, [name, change]] of Object.entries(CHANGES).entries()) {
    // A stamp is trusted only once the clock has moved on.
    await sleep(20);
    expect((await box.json(["save"], { cwd: app })).created, `before ${name}`).toBe(false);
    change((path) => join(app, `node_modules/p${110 + 13 * position}`, path));
    expect((await box.json(["save"], { cwd: app })).created, name).toBe(true);
  }
  await box.json(["open", "latest", copy], { cwd: app });
  expect(snapshot(copy)).toEqual(snapshot(app));
});

test.each(["022", "077", "002"])("folders get their modes under the umask %s, also in a set-group-id one", (umask) => {
  const box = scratch();
  const modes = [0o755, 0o700, 0o775, 0o2755, 0o2775, 0o555];
  const tree = modes.flatMap((mode) => [
    [`d${mode}/inner/file`, "x"],
    [`d${mode}/empty`, { dir: true, mode }],
    [`d${mode}`, { dir: true, mode }],
  ]);
  const app = writeTree(box.dir("app"), Object.fromEntries(tree));
  const bento = (...args) =>
    execFileSync("sh", ["-c", `umask ${umask}; exec "$@"`, "sh", ...builds.binary, ...args], {
      cwd: app,
      env: box.env,
    });
  bento("save");
  for (const [name, mode] of Object.entries({ plain: 0o755, shared: 0o2775 })) {
    fs.chmodSync(box.dir(name), mode);
    bento("open", "cp-1", join(box.root, name));
    expect(snapshot(join(box.root, name))).toEqual(snapshot(app));
  }
});
