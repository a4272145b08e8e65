import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import type { FrozenProcess } from "./lease.ts";
import {
  hasEnded,
  lastCreatedPid,
  listProcesses,
  type ProcessInfo,
  sendSignal as sendOwnSignal,
  threadStates,
} from "./processes.ts";
import type { Signaller } from "./signals.ts";
import { systemCalls } from "./system-calls.ts";

const TIMEOUT_MS = 5_000;
/** A thread deep in a system call, such as `vfork`, gets this long. It runs none of its own code afterwards. */
const SYSTEM_CALL_MS = 250;

export interface Exception {
  pid: number;
  command: string;
  reason: string;
}

export interface StopOptions {
  /** Asked again until the process has stopped: in the middle of an exec, it shows neither arguments nor variables. */
  isWorkload(found: ProcessInfo): boolean;
  sendSignal?: Signaller;
  /** Those of an earlier call. More are added to it. */
  processes: FrozenProcess[];
  /** Called before any signal goes to a new process, so that a crash leaves none stopped and unrecorded. */
  record(): Promise<void> | void;
  signal?: AbortSignal | undefined;
}

/** Stops the workload, and returns the processes that could not be stopped. */
export async function stopProcesses(options: StopOptions): Promise<Exception[]> {
  const { isWorkload, sendSignal = sendOwnSignal, processes, record, signal } = options;
  const key = ({ pid, started }: FrozenProcess | ProcessInfo): string => `${pid}:${started}`;
  const earlier = new Set(processes.map(key));
  const known = new Set(earlier);
  const spared = new Set<string>();
  const exceptions = new Map<number, Exception>();
  const signalled = new Set<string>();
  const begun = performance.now();
  for (;;) {
    signal?.throwIfAborted();
    const elapsed = performance.now() - begun;
    const lastPid = lastCreatedPid();
    const live = listProcesses().filter(
      (found) => !hasEnded(found) && !exceptions.has(found.pid) && !spared.has(key(found)),
    );
    // A shell that sees its child stop takes the job into the background, so parents go first.
    const workload = live
      .filter((found) => earlier.has(key(found)) || isWorkload(found))
      .sort((a, b) => a.started - b.started || a.pid - b.pid);
    const mistaken = live.filter((found) => known.has(key(found)) && !workload.includes(found));
    for (const found of mistaken) {
      spared.add(key(found));
      const [dropped] = processes.splice(processes.map(key).indexOf(key(found)), 1);
      if (!dropped?.wasStopped) sendSignal(found.pid, "SIGCONT");
    }
    const running = workload.filter((found) => {
      const stuck = elapsed > SYSTEM_CALL_MS && signalled.has(key(found));
      return !(stuck ? /^[TtZXD]*$/ : /^[TtZX]*$/).test(threadStates(found));
    });
    const fresh = workload.filter((found) => !known.has(key(found)));
    for (const found of fresh) {
      known.add(key(found));
      processes.push({ pid: found.pid, started: found.started, wasStopped: found.state === "T" });
    }
    if (fresh.length > 0 || mistaken.length > 0) await record();
    // The scan can miss a child forked meanwhile, so it counts only if no process was created during it.
    if (running.length === 0 && lastPid === lastCreatedPid()) return [...exceptions.values()];
    if (elapsed > TIMEOUT_MS) {
      const names = running.map(({ pid, name }) => `${name} (${pid})`).join(", ") || "new processes keep appearing";
      throw new BentoError("CONFLICT", `The workload did not come to a stop: ${names}`);
    }
    for (const found of running) {
      if (found.pid === 1 && signalled.has(key(found))) continue;
      signalled.add(key(found));
      const reason = await stop(found.pid, sendSignal);
      if (reason) exceptions.set(found.pid, { pid: found.pid, command: found.name, reason });
    }
    if (fresh.length === 0) await sleep(1);
  }
}

/** Stops a process, or returns why it cannot be stopped. */
async function stop(pid: number, sendSignal: Signaller): Promise<string | undefined> {
  if (pid !== 1) return sendSignal(pid, "SIGSTOP") ? undefined : "it belongs to another user";
  if (await (await systemCalls())?.stopByTracing(pid)) return undefined;
  return "PID 1 ignores SIGSTOP from inside its container, and may not be traced here";
}
