// The two duties around PID 1 that no `node:` API covers.
import { constants } from "node:os";
import { loadLibc } from "../../core/libc.ts";

const PTRACE_ATTACH = 16;
const PTRACE_DETACH = 17;
const WAIT_NO_HANG = 1;
const WAIT_ALL = 0x40000000;

interface Calls {
  ptrace(request: number, pid: number, address: number, data: number): number;
  waitpid(pid: number, status: Int32Array, options: number): number;
}

export interface SystemCalls {
  /** Collects one child that has ended. */
  reap(pid: number): void;
  /** Stops a process as a debugger does, which also works on PID 1. False if that is not permitted. */
  stopByTracing(pid: number): Promise<boolean>;
}

let loaded: Promise<SystemCalls | undefined> | undefined;

/** Undefined on Node. */
export function systemCalls(): Promise<SystemCalls | undefined> {
  loaded ??= loadLibc<Calls>({
    ptrace: { args: ["i32", "i32", "i64", "i64"], returns: "i32" },
    waitpid: { args: ["i32", "ptr", "i32"], returns: "i32" },
  }).then((libc) => libc && wrap(libc.functions));
  return loaded;
}

function wrap(libc: Calls): SystemCalls {
  const status = new Int32Array(1);
  return {
    reap: (pid) => void libc.waitpid(pid, status, WAIT_NO_HANG),
    async stopByTracing(pid) {
      if (libc.ptrace(PTRACE_ATTACH, pid, 0, 0) !== 0) return false;
      // Attaching queues a SIGSTOP that even PID 1 cannot ignore. If the process is slow to take it,
      // we end as its tracer and the signal is delivered all the same.
      for (let tries = 0; tries < 200; tries++) {
        if (libc.waitpid(pid, status, WAIT_ALL | WAIT_NO_HANG) === pid) {
          const pendingSignal = ((status[0] ?? 0) >> 8) & 0xff;
          libc.ptrace(PTRACE_DETACH, pid, 0, pendingSignal || constants.signals.SIGSTOP);
          break;
        }
        await new Promise((resolve) => setTimeout(resolve, 1));
      }
      return true;
    },
  };
}
