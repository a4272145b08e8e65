import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { isatty } from "node:tty";
import type { Env } from "../../core/operation.ts";
import { selfCommand } from "../../core/self.ts";
import type { WorkloadState } from "../control/protocol.ts";
import { cannotRun, requireProgram } from "./find-program.ts";
import { hasEnded, listProcesses, type ProcessId, readProcess, sendSignal } from "./processes.ts";

const ADOPTED_POLL_MS = 200;
const UNKNOWN_STATUS = 255;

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

export { cannotRun };

export async function startChild({ command, env, tty }: Workload, cwd: string): Promise<Child> {
  // The terminal's process would start, and only its log would say what is wrong.
  if (tty) requireProgram(command[0] ?? "", env, cwd);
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
  return controlled(state, exited, { onTerminal, kill: grouped ? undefined : (signal) => child.kill(signal) });
}

/** Takes over the workload of a sidecar that was killed. */
export function adoptChild({ started, ...state }: WorkloadState & ProcessId): Child {
  // Only a parent is told the status. Others can read it for as long as the process is a zombie.
  const status = (ifGone: number): number | undefined => {
    const found = readProcess(state.pid);
    if (found?.started !== started) return ifGone;
    if (!hasEnded(found)) return undefined;
    return found.waitStatus & 0x7f ? 128 + (found.waitStatus & 0x7f) : found.waitStatus >> 8;
  };
  state.exitCode ??= status(128 + constants.signals.SIGKILL);
  const wait = async (): Promise<number> => {
    while (state.exitCode === undefined) {
      await sleep(ADOPTED_POLL_MS, undefined, { ref: false });
      state.exitCode = status(UNKNOWN_STATUS);
    }
    return state.exitCode;
  };
  const isReused = (readProcess(state.pid)?.started ?? started) !== started;
  return controlled(state, wait(), { onTerminal: false, kill: isReused ? () => false : undefined });
}

/** Without `kill`, signals go to the process group. */
function controlled(
  state: WorkloadState,
  exited: Promise<number>,
  { onTerminal, kill }: { onTerminal: boolean; kill: ((signal: NodeJS.Signals | 0) => boolean) | undefined },
): Child {
  const { tty } = state;
  const grouped = kill === undefined;
  let gone = false;

  const send = (signal: NodeJS.Signals | 0): boolean => {
    // The terminal's process passes on every signal but these.
    if (tty && state.exitCode === undefined && (signal === "SIGKILL" || signal === "SIGCONT")) {
      for (const { pid, parent } of listProcesses()) if (parent === state.pid) sendSignal(-pid, signal);
    }
    try {
      // Once it is gone, its id can be another's.
      return !gone && (kill ? kill(signal) : process.kill(-state.pid, signal));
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
