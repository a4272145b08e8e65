// What `bento sandbox attach`, `exec`, `logs` and `restart` run inside the sandbox.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeSync } from "node:fs";
import { constants } from "node:os";
import { PassThrough } from "node:stream";
import type { Command } from "commander";
import { BentoError, errno } from "../../../core/errors.ts";
import { connectSidecar } from "../../../sidecar/client.ts";
import { cannotRun } from "../../../sidecar/workload/child.ts";
import { workloadEnvironment } from "../../../sidecar/workload/environment.ts";
import { readLaunchRecord } from "../../../sidecar/workload/launch-record.ts";
import { readLog, requireLog } from "../../../sidecar/workload/output.ts";
import { workloadStatus } from "../../../sidecar/workload.ts";
import { invocation, wholeNumber } from "../../command.ts";
import { exitSoon } from "../../options/sidecar.ts";
import { note } from "../../output/notes.ts";

export function defineAccess(workload: Command): void {
  const define = (usage: string, description: string, run: (command: Command) => Promise<void>): Command =>
    workload
      .command(usage)
      .description(description)
      .action((...args: unknown[]) => run(args.at(-1) as Command));

  define("terminal <command...>", "Run a command on a terminal that viewers can attach to", terminal);
  define("attach", "Show the workload's terminal on this one", attach);
  define("exec <command...>", "Run a command with the workload's environment", exec);
  define("streams", "Serve terminals, the log and ports on standard input and output", streams);
  define("log", "Print a piece of the log as JSON", log).option("--start <byte>", "read on from here", wholeNumber);
  define("restart [command...]", "End the workload and start it again", restart)
    .option("--tty", "on a terminal")
    .option("--no-tty", "without a terminal");
}

async function terminal(command: Command): Promise<void> {
  const { holdTerminal } = await import("../../../sidecar/terminal/terminal.ts");
  const onText = (text: string): void => {
    try {
      writeSync(process.stdout.fd, text);
    } catch {
      // A log that is full or gone must not end the workload.
    }
  };
  exitSoon(await holdTerminal({ dir: invocation(command).dir, env: process.env, command: command.args, onText }));
}

async function attach(command: Command): Promise<void> {
  const [{ multiplex }, { serveStreams }, { showTerminal }, { onLocalTerminal }] = await Promise.all([
    import("../../../core/channels.ts"),
    import("../../../endpoint/streams.ts"),
    import("../../../controller/streams/terminal.ts"),
    import("../../terminal/local.ts"),
  ]);
  const [requests, replies] = [new PassThrough(), new PassThrough()];
  void serveStreams(requests, replies, { dir: invocation(command).dir, env: process.env });
  const channels = multiplex(replies, requests);
  const exitCode = await onLocalTerminal({}, (viewer) => showTerminal(channels, { kind: "attach" }, viewer));
  exitSoon(exitCode ?? 0);
}

async function exec(command: Command): Promise<void> {
  const { dir } = invocation(command);
  const [program = "", ...args] = command.args;
  const child = spawn(program, args, { cwd: dir, env: workloadEnvironment(dir, process.env), stdio: "inherit" });
  for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"] as const) process.on(signal, () => child.kill(signal));
  try {
    const [code, signal] = (await once(child, "exit")) as [number | null, NodeJS.Signals];
    process.exitCode = code ?? 128 + constants.signals[signal];
  } catch (cause) {
    note(cannotRun(program, cause).message);
    // As a shell reports it.
    process.exitCode = errno(cause) === "ENOENT" ? 127 : 126;
  }
}

async function streams(command: Command): Promise<void> {
  const { serveStreams } = await import("../../../endpoint/streams.ts");
  const { dir, operation } = invocation(command);
  operation.signal?.addEventListener("abort", () => process.stdin.destroy());
  await serveStreams(process.stdin, process.stdout, { dir, env: process.env });
  exitSoon(0);
}

async function log(command: Command): Promise<void> {
  const { dir, print } = invocation(command);
  const { bytes, next } = readLog(await requireLog(dir, process.env), command.opts<{ start?: number }>().start);
  print({ base64: bytes.toString("base64"), next }, () => bytes.toString());
}

async function restart(command: Command): Promise<void> {
  const { dir, operation, print } = invocation(command);
  const sidecar = await connectSidecar(dir, process.env);
  if (!sidecar) {
    throw new BentoError("NOT_FOUND", `No sidecar runs in ${dir}`, {
      hint: readLaunchRecord(dir, process.env)?.released
        ? "Its workload has been migrated away. Restart it where it is now, or migrate it back."
        : "A workload that bento did not start is restarted by its provider.",
    });
  }
  const program = command.args.length > 0 ? command.args : (await workloadStatus({ ...operation, dir })).command;
  const { tty } = command.opts<{ tty?: boolean }>();
  const state = await sidecar.restart({ command: program && [...program], tty }, operation);
  print(state, () => `Started the workload (process ${state.pid})`);
}
