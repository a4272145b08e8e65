import { expect, test } from "vitest";
import { useCluster } from "../support/cluster.ts";
import { expectContinues, WRITER } from "../support/containers.ts";
import { setUp } from "../support/kubernetes/sandboxes.ts";
import { describeWith } from "../support/services.ts";

const COUNT = process.env.BENTO_TEST_SLOW ? 20 : 3;
/** Five lines a second. Each starts a process, and all the sandboxes share one machine. */
const SLOWER_WRITER = WRITER.map((word) => word.replace("sleep 0.02", "sleep 0.2"));

describeWith(["kubernetes"], "a fleet of pods", () => {
  test(`${COUNT} of them move with one drain under live writers, and lose no write`, {
    timeout: 1_800_000,
  }, async () => {
    const { cluster, machine, app, at, logOf, expectWriting, fromImages } = await setUp();
    const target = await useCluster({ user: cluster });
    const names = Array.from({ length: COUNT }, (_, index) => `box-${index}`);
    await machine.json(["save"], { cwd: app });
    await machine.json(["open", "latest", ...names.map(at), ...fromImages, "--", ...SLOWER_WRITER], { cwd: app });
    for (const name of names) await expectWriting(name);

    const began = performance.now();
    const { sandboxes } = await machine.json(["drain", at(), "--to", target.address()]);
    const seconds = Math.round((performance.now() - began) / 1000);
    expect(sandboxes.map(({ status }) => status)).toEqual(names.map(() => "moved"));
    let written = 0;
    for (const name of names) {
      const left = await logOf(name);
      const moved = () => target.sh(name, "cat log");
      await expect.poll(moved, { timeout: 60_000 }).not.toBe(left);
      expectContinues(await moved(), left);
      expect(await logOf(name), "a source wrote on").toBe(left);
      written += left.split("\n").length;
    }
    const pauses = sandboxes.map(({ result }) => result.pauseMs).sort((a, b) => a - b);
    console.log(`${COUNT} sandboxes in ${seconds} s, with all ${written} writes. Pauses in ms: ${pauses.join(" ")}`);
  });
});
