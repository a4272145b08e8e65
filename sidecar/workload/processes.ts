// Linux's process table. Any process can end between two reads, so a failed read is no error.
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { errno } from "../../core/errors.ts";

const KERNEL_THREAD_FLAG = 0x200000;

/** Names one process, and never a later one with the same id. */
export interface ProcessId {
  pid: number;
  started: number;
}

export interface ProcessInfo extends ProcessId {
  name: string;
  /** R, S, D, T, t, Z and so on. */
  state: string;
  parent: number;
  group: number;
  /** The foreground group of its terminal, or -1. */
  foregroundGroup: number;
  threads: number;
  kernel: boolean;
  /** For a zombie, its status as `waitpid` gives it. */
  waitStatus: number;
}

export function readProc(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, "utf8");
  } catch {
    return "";
  }
}

export function readProcLink(path: string): string | undefined {
  try {
    return readlinkSync(`/proc/${path}`);
  } catch {
    return undefined;
  }
}

function numberedEntries(path: string): string[] {
  try {
    return readdirSync(path).filter((name) => /^\d+$/.test(name));
  } catch {
    return [];
  }
}

export function readProcess(id: number | string): ProcessInfo | undefined {
  const stat = readProc(`${id}/stat`);
  const nameEnd = stat.lastIndexOf(")");
  if (nameEnd < 0) return undefined;
  const fields = stat.slice(nameEnd + 2).split(" ");
  return {
    pid: Number.parseInt(stat, 10),
    name: stat.slice(stat.indexOf("(") + 1, nameEnd),
    state: fields[0] ?? "",
    parent: Number(fields[1]),
    group: Number(fields[2]),
    foregroundGroup: Number(fields[5]),
    kernel: (Number(fields[6]) & KERNEL_THREAD_FLAG) !== 0,
    threads: Number(fields[17]),
    started: Number(fields[19]),
    waitStatus: Number(fields[49]) || 0,
  };
}

export function listProcesses(): ProcessInfo[] {
  return numberedEntries("/proc").flatMap((pid) => readProcess(pid) ?? []);
}

/** A process whose first thread has ended looks like a zombie while its other threads run. */
export function hasEnded({ state, threads }: ProcessInfo): boolean {
  return "ZX".includes(state) && threads <= 1;
}

export function isAlive({ pid, started }: ProcessId): boolean {
  const found = readProcess(pid);
  return found?.started === started && !hasEnded(found);
}

/** One letter per thread. */
export function threadStates({ pid, state, threads }: ProcessInfo): string {
  if (threads <= 1) return state;
  return numberedEntries(`/proc/${pid}/task`)
    .map((thread) => readProcess(`${pid}/task/${thread}`)?.state ?? "")
    .join("");
}

/** The files that other processes have open, as far as this user may see. */
export function openFiles(): Set<string> {
  const others = numberedEntries("/proc").filter((pid) => Number(pid) !== process.pid);
  return new Set(
    others.flatMap((pid) => numberedEntries(`/proc/${pid}/fd`).flatMap((fd) => readProcLink(`${pid}/fd/${fd}`) ?? [])),
  );
}

export function argumentsOf(pid: number): string[] {
  return readProc(`${pid}/cmdline`).split("\0").slice(0, -1);
}

/** Changes whenever a process or thread is created in this PID namespace. */
export function lastCreatedPid(): string | undefined {
  return readProc("loadavg").split(" ")[4];
}

/** False if we may not signal it. A process that has gone needs no signal. */
export function sendSignal(pid: number, signal: NodeJS.Signals): boolean {
  try {
    process.kill(pid, signal);
    return true;
  } catch (error) {
    return errno(error) === "ESRCH";
  }
}
