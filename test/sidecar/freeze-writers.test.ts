import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { readProcess } from "../../sidecar/workload/processes.ts";
import { repoRoot, scratch } from "../support/scratch.ts";
import { until } from "../support/sidecar.ts";

test("only the writers are frozen, and they go on when whoever froze them is killed", async () => {
  const machine = scratch();
  const dir = machine.dir("db");
  const start = (program: string, args: string[]) => {
    const child = spawn(program, args, { cwd: dir, env: machine.env, detached: true });
    onTestFinished(() => void child.kill("SIGKILL"));
    return child;
  };
  const writer = start("sh", ["-c", "exec 3>log; read line"]);
  const bystander = start("sleep", ["600"]);
  await until(() => existsSync(join(dir, "log")));

  const script = `const { freezeWriters } = await import("${repoRoot}/sidecar/workload/freeze-writers.ts");
    require("node:fs").writeSync(1, typeof (await freezeWriters(process.cwd())));
    // As busy as a save that copies the database, so nothing that is only queued gets done.
    Bun.sleepSync(600_000);`;
  const freezer = start(join(repoRoot, "node_modules/.bin/bun"), ["-e", script]);
  expect(String(await once(freezer.stdout, "data"))).toBe("function");
  expect([writer, bystander].map(({ pid }) => readProcess(pid).state === "T")).toEqual([true, false]);
  freezer.kill("SIGKILL");
  await until(() => readProcess(writer.pid).state !== "T");
});
