import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { runIn, useE2b } from "../support/clouds.ts";
import { PATIENTLY, useCluster } from "../support/cluster.ts";
import { shellAt } from "../support/journeys.ts";
import { scratch } from "../support/scratch.ts";
import { debianImage, describeWith, services } from "../support/services.ts";

const LIMIT_MB = 300;
/** Data that does not compress: one file that is larger than the limit, and many that fill ordinary shards. */
const [LARGE_MIB, PARTS_MIB] = process.env.BENTO_TEST_SLOW ? [1024, 1024] : [300, 20];
const FILL = `mkdir -p app/parts; cd app; head -c ${LARGE_MIB}M /dev/urandom > large
head -c ${PARTS_MIB}M /dev/urandom | split -b 1M -a 4 - parts/`;
const CHECKSUM = "cat large parts/* | cksum";

/** The most memory that a process has held, read until it ends. */
async function peakMegabytes({ child, done }): Promise<number> {
  let peak = 0;
  const timer = setInterval(() => {
    const status = child.exitCode === null ? readFileSync(`/proc/${child.pid}/status`, "utf8") : "";
    peak = Math.max(peak, (Number(/VmHWM:\s+(\d+)/.exec(status)?.[1] ?? 0) * 1024) / 1e6);
  }, 50);
  await done.finally(() => clearInterval(timer));
  return Math.round(peak);
}

describe(`relaying ${LARGE_MIB + PARTS_MIB} MiB`, () => {
  describeWith(["docker"], "between two E2B sandboxes", () => {
    const e2b = useE2b();

    test.for(["binary", "node"])(`keeps the %s build under ${LIMIT_MB} MB`, { timeout: 1_800_000 }, async (build) => {
      const machine = scratch({ build, env: { ...services.env, ...e2b.env } });
      const source = await e2b.create({ templateID: "base", timeout: 3600 });
      const filled = await runIn(source.container, ["sh", "-ec", `${FILL}; ${CHECKSUM}`], {
        user: "user",
        cwd: "/home/user",
      });

      const run = machine.start(["--json", "migrate", `e2b://${source.id}/home/user/app`, "e2b://target"]);
      const peak = await peakMegabytes(run);
      const { code, stdout, stderr } = await run.done;
      expect(code, stderr).toBe(0);
      expect(JSON.parse(stdout).bytesSent).toBeGreaterThan((LARGE_MIB + PARTS_MIB) * 2 ** 20);
      expect(await shellAt(machine, "e2b://target", CHECKSUM)).toBe(filled.stdout);
      await Promise.all([...e2b.sandboxes.values()].map(e2b.kill));

      console.log(`${build}: the controller's peak was ${peak} MB`);
      expect(peak).toBeGreaterThan(0);
      expect(peak).toBeLessThan(LIMIT_MB);
    });
  });

  describeWith(["kubernetes"], "between two pods", () => {
    test.for(["binary", "node"])(`keeps the %s build under ${LIMIT_MB} MB`, { timeout: 1_800_000 }, async (build) => {
      const cluster = await useCluster({ restricted: false });
      const machine = scratch({ build, env: cluster.env });
      const containers = [
        { name: "workload", image: await cluster.image(debianImage()), command: ["sleep", "infinity"] },
      ];
      await cluster.create({ kind: "Pod", metadata: { name: "source" }, spec: { containers } });
      await expect.poll(() => cluster.sh("source", "echo up"), PATIENTLY).toBe("up");
      const filled = await cluster.sh("source", `set -e; ${FILL}; ${CHECKSUM}`);

      const run = machine.start(["--json", "migrate", cluster.address("source/app"), cluster.address("target")]);
      const peak = await peakMegabytes(run);
      const { code, stderr } = await run.done;
      expect(code, stderr).toBe(0);
      expect(await shellAt(machine, cluster.address("target"), CHECKSUM)).toBe(`${filled}\n`);

      console.log(`${build}: the controller's peak was ${peak} MB`);
      expect(peak).toBeGreaterThan(0);
      expect(peak).toBeLessThan(LIMIT_MB);
    });
  });
});
