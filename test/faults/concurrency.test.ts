import { join } from "node:path";
import { expect } from "vitest";
import { removeTree } from "../support/scratch.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { expectFiles, faultTest } from "./world.ts";

const PROCESSES = 8;

faultTest("eight processes save, open and collect in one store", async ({ machine, random, run, saved }) => {
  const [[base, files]] = saved;
  const before = saved.size;
  const tags = await Promise.all(
    Array.from({ length: PROCESSES }, async (_, worker) => {
      const dir = join(machine.root, `worker-${worker}`);
      const name = `kept-${before}-${worker}`;
      const collectsAt = random.below(3);
      const step = async (position: number, args: string[]) => {
        if (position === collectsAt) await run(["gc", "--keep-last", "1"], machine, dir);
        return run(args, machine, dir);
      };
      await run(["open", base, dir]);
      writeTree(dir, { "scratch.txt": `unnamed, so collected ${name}`, "shared.bin": "the same in every worker" });
      const first = await step(0, ["save"]);
      const mine = snapshot(writeTree(dir, { "scratch.txt": name }));
      const second = await step(1, ["save", "--tag", name]);
      saved.set(second.digest, mine);
      await step(2, ["open", base, "--keep-times"]);
      expectFiles(dir, files);
      removeTree(dir);
      return [first.digest, second.digest];
    }),
  );
  expect(new Set(tags.flat()).size).toBe(2 * PROCESSES);
  // No process may have written over another's entry in the index.
  const { checkpoints } = await run(["list"]);
  for (const [worker, [, digest]] of tags.entries()) {
    expect(checkpoints.find((checkpoint) => checkpoint.digest === digest)?.tags).toContain(`kept-${before}-${worker}`);
  }
});
