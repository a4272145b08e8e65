import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { isatty } from "node:tty";
import { BentoError, errno, messageOf } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";
import { selfCommand } from "../../core/self.ts";
import type { WorkloadState } from "../control/protocol.ts";
import { hasEnded, listProcesses, sendSignal } from "./processes.ts";

/** The command that a sidecar runs, with the processes that it starts in turn. */
export interface Child {
  readonly state: WorkloadState;
  /** It shares our terminal, which sends it Ctrl-C and the like directly. */
  readonly onTerminal: boolean;
  /** The command's exit status. */
  readonly exited: Promise<number>;
  signal(signal: NodeJS.Signals): void;
  /** Sends `signal`, and SIGKILL to whatever is left after `patienceMs`. Resolves to whether that was needed. */
  end(signal: NodeJS.Signals, patienceMs: number): Promise<boolean>;
}

export interface Workload {
  /** Empty when there is none. */
  command: readonly string[];
  env: Env;
  /** Runs it on a terminal of its own. */
  tty: boolean;
}

export function cannotRun(program: string, cause: unknown): BentoError {
  const reason = errno(cause) === "ENOENT" ? "no such command" : messageOf(cause);
  return new BentoError("USAGE", `Cannot run ${JSON.stringify(program)}: ${reason}`, { cause });
}

export async function startChild({ command, env, tty }: Workload, cwd: string): Promise<Child> {
  const [program = "", ...args] = tty ? [...selfCommand(env), "workload", "terminal", "--", ...command] : command;
  // A process group of its own lets a signal reach what a shell wrapper started. It would cost the terminal.
  const onTerminal = !tty && [0, 1, 2].some(isatty);
  const grouped = !onTerminal && process.platform !== "win32";
  const child = spawn(program, args, { cwd, env: { ...env, PWD: cwd }, stdio: "inherit", detached: grouped });
  await once(child, "spawn").catch((cause) => Promise.reject(cannotRun(program, cause)));
  const state: WorkloadState = { command: [...command], pid: child.pid as number, ...(tty && { tty }) };
  const exited = new Promise<number>((resolve) => {
    child.on("exit", (code, signal) => {
      state.exitCode = code ?? 128 + (signal ? constants.signals[signal] : 0);
      resolve(state.exitCode);
    });
  });
  let gone = false;

  const send = (signal: NodeJS.Signals | 0): boolean => {
    // The terminal's process passes on every signal but these.
    if (tty && state.exitCode === undefined && (signal === "SIGKILL" || signal === "SIGCONT")) {
      for (const { pid, parent } of listProcesses()) if (parent === state.pid) sendSignal(-pid, signal);
    }
    try {
      // Once it is gone, its id can be another's.
      return !gone && (grouped ? process.kill(-state.pid, signal) : child.kill(signal));
    } catch {
      return false;
    }
  };
  const isLeft = (): boolean => {
    if (state.exitCode === undefined) return true;
    if (!grouped || !send(0)) return false;
    return process.platform !== "linux" || listProcesses().some((one) => one.group === state.pid && !hasEnded(one));
  };
  void exited.then(() => (gone = !isLeft()));

  return {
    state,
    onTerminal,
    exited,
    signal: (signal) => void send(signal),
    async end(signal, patienceMs) {
      send(signal);
      // It may be frozen or suspended.
      if (process.platform !== "win32") send("SIGCONT");
      for (const limit = performance.now() + patienceMs; isLeft() && performance.now() < limit; ) await sleep(10);
      const stubborn = isLeft();
      if (stubborn) send("SIGKILL");
      // A process stuck in the kernel must not hold up the final save.
      await Promise.race([exited, sleep(250, undefined, { ref: false })]);
      return stubborn;
    },
  };
}
