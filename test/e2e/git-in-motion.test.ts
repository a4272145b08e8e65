// BENTO_GIT_CHECKPOINTS sets how many checkpoints are made and checked, and BENTO_FAULT_SEED the git commands.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../core/checkpoint/open/open.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { Store } from "../../core/oci/store.ts";
import { randomSource, SEED } from "../faults/world.ts";
import { GIT_ENV, git } from "../support/git.ts";
import { gitSteps, makeRepositories, repositoryErrors } from "../support/git-workload.ts";
import { removeTree } from "../support/scratch.ts";
import { sandbox } from "../support/sidecar.ts";

const CHECKPOINTS = Number(process.env.BENTO_GIT_CHECKPOINTS ?? 20);

test("every checkpoint that a sidecar makes while git works passes fsck", { timeout: 3_600_000 }, async () => {
  const { machine, dir, env, start, history, write } = sandbox({ env: GIT_ENV });
  makeRepositories(dir, machine.dir("elsewhere"));
  write("bento.yaml", `retention: {keep_last: ${2 * CHECKPOINTS}}\n`);
  const script = join(machine.root, "loop.sh");
  const steps = gitSteps(randomSource(SEED), 500).join("\n");
  writeFileSync(script, `exec >/dev/null 2>&1; N=0; while :; do\n${steps}\ndone\n`);

  // The sidecar has no git on its PATH.
  const workload = ["/usr/bin/env", `PATH=${env.PATH}`, "sh", script];
  const flags = ["--debounce", "0.05", "--max-wait", "0.1"];
  const sidecar = start(["sidecar", ...flags, "--", ...workload], { env: { PATH: "/nonexistent" } });
  for (let saved = 1; saved <= CHECKPOINTS; saved++) await sidecar.logs("Saved cp-", saved);
  await sidecar.stop();

  // A clone that still borrowed from here would pass unnoticed.
  removeTree(join(machine.root, "elsewhere"));
  const checkpoints = history();
  expect(checkpoints.length).toBeGreaterThanOrEqual(CHECKPOINTS);
  const failures = sidecar.output.stderr.split("\n").filter((line) => line.includes("Could not save"));
  for (const { digest, tags } of checkpoints) {
    const copy = join(machine.root, "copy");
    await open({ ref: digest, dir: copy, from: dir, env });
    failures.push(...repositoryErrors(copy).map((error) => `${tags[0]} ${error}`));
    const { label } = loadCheckpoint(new Store(machine.store), digest);
    const described = label.repos.find(({ path }) => path === ".").sha;
    if (described !== git(copy, "rev-parse", "HEAD")) failures.push(`${tags[0]} is labelled with ${described}`);
    removeTree(copy);
  }
  expect(failures).toEqual([]);
});
