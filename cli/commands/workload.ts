import { text } from "node:stream/consumers";
import { type Command, Option } from "commander";
import { BentoError } from "../../core/errors.ts";
import { connectSidecar } from "../../sidecar/client.ts";
import { keepReviving, reviveSidecar } from "../../sidecar/revival/revive.ts";
import { readRecords } from "../../sidecar/revival/run-record.ts";
import { parseSeconds, parseTime } from "../../sidecar/values.ts";
import { DEFAULT_LEASE_MS, keepLease } from "../../sidecar/workload/freeze.ts";
import { adoptKeptLaunch } from "../../sidecar/workload/kept-launch.ts";
import { reapOrphans } from "../../sidecar/workload/reaper.ts";
import { standBy } from "../../sidecar/workload/standby.ts";
import type { Exception } from "../../sidecar/workload/stop-processes.ts";
import {
  freezeWorkload,
  releaseWorkload,
  renewFreeze,
  retireSidecar,
  startSidecar,
  thawWorkload,
  workloadStatus,
} from "../../sidecar/workload.ts";
import { type Invocation, invocation } from "../command.ts";
import { defineAccess } from "./workload/access.ts";

export const hidden = true;

interface Flags {
  sandbox: string;
  token: string;
  lease: number;
}

export function define(workload: Command): void {
  workload.description("Control the processes of the sandbox that this command runs in");
  defineFreezing(workload);
  defineLifecycle(workload);
  defineAccess(workload);
}

function action(command: Command, run: (context: Invocation, flags: Flags) => Promise<void>): void {
  command.action(() => run(invocation(command), command.opts<Flags>()));
}

function withExceptions(summary: string, exceptions: Exception[]): string {
  return [summary, ...exceptions.map(({ pid, command, reason }) => `Not ${command} (${pid}): ${reason}`)].join("\n");
}

function defineFreezing(workload: Command): void {
  const guarded = (name: string, description: string): Command =>
    workload
      .command(name, { hidden: name === "keep" })
      .description(description)
      .requiredOption("--sandbox <scheme>", "the provider whose sandbox this is, such as docker");
  const leased = (command: Command): Command =>
    command.option(
      "--lease <seconds>",
      "thaw after this long",
      (text) => parseSeconds(text, "--lease"),
      DEFAULT_LEASE_MS,
    );
  const token = ["--token <token>", "the token that freeze gave"] as const;

  action(leased(guarded("freeze", "Stop the workload")), async ({ dir, operation, print }, { sandbox, lease }) => {
    const result = await freezeWorkload({ ...operation, dir, sandbox, leaseMs: lease });
    print(result, () => withExceptions(`Processes frozen: ${result.frozen}`, result.unfrozen));
  });
  action(leased(guarded("renew", "Extend a freeze").requiredOption(...token)), async (context, flags) => {
    await renewFreeze({ ...context.operation, ...flags, dir: context.dir, leaseMs: flags.lease });
    context.print({ token: flags.token }, () => "Renewed");
  });
  action(guarded("thaw", "Let the workload go on"), async ({ dir, operation, print }, { sandbox }) => {
    const result = await thawWorkload({ ...operation, dir, sandbox });
    print(result, () => `Processes thawed: ${result.thawed}`);
  });
  action(guarded("release", "Retire the sidecar and end the workload").option(...token), async (context, flags) => {
    const result = await releaseWorkload({ ...context.operation, ...flags, dir: context.dir });
    context.print(result, () => withExceptions(`Processes ended: ${result.ended}`, result.survivors));
  });
  action(guarded("keep", "Thaw when the lease runs out").requiredOption(...token), ({ dir, operation }, flags) =>
    keepLease({ ...operation, ...flags, dir }),
  );
}

function defineLifecycle(workload: Command): void {
  const start = workload.command("start [command...]").description("Start a sidecar in the background");
  action(start, async ({ dir, operation, print }) => {
    const result = await startSidecar({ ...operation, dir, launch: { command: start.args } });
    print(result, () => `Started the sidecar (process ${result.pid}). Its log is ${result.logFile}`);
  });
  action(workload.command("status").description("Show the sidecar and the workload"), async (context) => {
    const status = await workloadStatus({ ...context.operation, dir: context.dir });
    context.print(status, () => JSON.stringify(status, undefined, 2));
  });
  action(workload.command("retire").description("Make the sidecar stop saving for good"), async (context) => {
    const retired = await retireSidecar({ ...context.operation, dir: context.dir });
    context.print({ retired }, () => (retired ? "Retired the sidecar" : "No sidecar runs here"));
  });
  action(workload.command("stop").description("End the sidecar with a final save and push"), async (context) => {
    const sidecar = await connectSidecar(context.dir, process.env);
    await sidecar?.stop(context.operation);
    context.print({ stopped: sidecar !== undefined }, () => (sidecar ? "Stopped the sidecar" : "No sidecar runs here"));
  });
  const revive = workload.command("revive").description("Start a sidecar in place of one that was killed");
  action(revive.addOption(new Option("--from-watchdog").hideHelp()), async ({ dir, operation, print }) => {
    if (revive.opts().fromWatchdog) {
      return keepReviving({ ...operation, records: JSON.parse(await text(process.stdin)), heldLog: "/proc/self/fd/2" });
    }
    const records = readRecords(dir, process.env);
    const revived = records !== undefined && (await reviveSidecar({ ...operation, records }));
    print({ revived }, () => (revived ? "Started the sidecar again" : "No sidecar has been killed here"));
  });
  const deadline = workload.command("deadline <time>").description("Tell the sidecar when the sandbox will end");
  action(deadline, async ({ dir, operation, print }) => {
    const at = parseTime(deadline.args[0] ?? "", "The deadline");
    const sidecar = await connectSidecar(dir, process.env);
    if (!sidecar) throw new BentoError("NOT_FOUND", `No sidecar runs in ${dir}`);
    await sidecar.setDeadline(at, operation);
    print({ deadline: at }, () => `The deadline is ${at.toISOString()}`);
  });
  const init = workload.command("init").description("Idle as a sandbox's main process, or run BENTO_LAUNCH_FILE");
  action(init, async ({ dir, operation }) => {
    adoptKeptLaunch(dir, process.env);
    if (process.pid === 1) await reapOrphans();
    const signal = operation.signal ?? new AbortController().signal;
    await standBy({ ...operation, signal, restarted: true, onOutput: (bytes) => process.stdout.write(bytes) });
  });
}
