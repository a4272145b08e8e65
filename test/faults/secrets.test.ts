import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { commit, git } from "../support/git.ts";
import { leaksUnder } from "../support/leaks.ts";
import { removeTree, scratch } from "../support/scratch.ts";
import { githubToken } from "../support/tokens.ts";
import { writeTree } from "../support/tree.ts";
import { createWorld, faultTest } from "./world.ts";

const FILES = ["a.js", "b.js", "lib/c.js", "lib/d.py"];

function repositoryWorld(seed: string) {
  const machine = scratch();
  const world = createWorld(seed, machine);
  writeTree(world.cwd, { ".gitignore": "/*/\n!/lib/\nbento.yaml\n", "bento.yaml": "secrets:\n  mode: scrub\n" });
  commit(world.cwd, Object.fromEntries(FILES.map((path) => [path, `${githubToken()}\n`])));
  return world;
}

// Git is the judge: a token is masked on a machine without the key exactly if no object there holds it.
faultTest(
  "secrets come and go in git, and saves are killed",
  async ({ machine, cwd, random, kill, save }) => {
    const steps = [
      () => appendFileSync(join(cwd, random.pick(FILES)), `${githubToken()}\n`),
      () => appendFileSync(join(cwd, random.pick(FILES)), "plain\n"),
      () => git(cwd, "add", random.pick(FILES)),
      () => git(cwd, "commit", "-q", "--allow-empty", "-m", "staged"),
      () => git(cwd, "gc", "-q"),
      () => {
        git(cwd, "reset", "-q", git(cwd, "rev-list", "--max-parents=0", "HEAD"));
        git(cwd, "reflog", "expire", "--expire=now", "--all");
        git(cwd, "gc", "-q", "--prune=now");
      },
    ];
    const fresh = githubToken();
    for (let left = 6; left > 0; left--) random.pick(steps)();
    appendFileSync(join(cwd, random.pick(FILES)), `${fresh}\n`);
    await kill(["save"]);
    const digest = await save();
    expect(leaksUnder(machine.store, [fresh])).toEqual([]);

    const copy = join(machine.root, "keyless");
    const env = { BENTO_KEYS_DIR: join(machine.root, "no-keys") };
    await machine.json(["open", digest, copy, "--allow-missing-secrets"], { cwd, env });
    const blobs = git(copy, "cat-file", "--batch-all-objects", "--batch");
    for (const path of FILES) {
      const [original, arrived] = [cwd, copy].map((dir) => readFileSync(join(dir, path), "utf8"));
      const masked = `SCRUBBED${"x".repeat(32)}`;
      expect(arrived, path).toBe(original.replace(/ghp_\w+/g, (token) => (blobs.includes(token) ? token : masked)));
    }
    removeTree(copy);
  },
  repositoryWorld,
);
