// A short freeze of one database server, while a save copies what it has just written.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { isWithin } from "../../core/fs/paths.ts";
import type { FrozenProcess } from "./lease.ts";
import { isEngine } from "./ownership.ts";
import {
  isAlive,
  listProcesses,
  type ProcessInfo,
  readProc,
  readProcess,
  readProcLink,
  sendSignal,
} from "./processes.ts";
import { stopProcesses } from "./stop-processes.ts";

/** Answers each line of process ids, and thaws those of the last when its input ends, as it does if we are killed. */
const THAW_SCRIPT = 'trap "" HUP INT TERM PIPE; while read -r pids; do all=$pids; echo; done; kill -CONT $all';

function hasFileOpenIn(dir: string, pid: number): boolean {
  try {
    return readdirSync(`/proc/${pid}/fd`).some((fd) => isWithin(readProcLink(`${pid}/fd/${fd}`) ?? "", dir));
  } catch {
    // It has ended, or is another user's.
    return false;
  }
}

/** Root in a container may signal another user's processes, but not see their files. Then the directory's owner tells. */
function isHiddenOwner({ pid, kernel }: ProcessInfo, owner: number): boolean {
  if (kernel || owner === process.getuid?.() || readProcLink(`${pid}/cwd`) !== undefined) return false;
  return Number(/^Uid:\s+\d+\s+(\d+)/m.exec(readProc(`${pid}/status`))?.[1]) === owner;
}

/** A test for the processes that hold files of `dir` open, and for those that could start more of them. */
function writersOf(dir: string): (found: ProcessInfo) => boolean {
  const ours = new Set<number>();
  for (let pid = process.pid; pid > 0; pid = readProcess(pid)?.parent ?? 0) ours.add(pid);
  const mayStop = ({ pid }: ProcessInfo): boolean => !ours.has(pid) && pid !== 1 && !isEngine(pid);
  const holders = listProcesses().filter((found) => mayStop(found) && hasFileOpenIn(dir, found.pid));
  const programs = new Set(holders.map(({ name }) => name));
  const { uid } = statSync(dir);
  const isWriter = (found: ProcessInfo): boolean =>
    isHiddenOwner(found, uid) ||
    holders.some(({ pid }) => pid === found.pid) ||
    (programs.has(found.name) && isWithin(readProcLink(`${found.pid}/cwd`) ?? "", dir));
  // An interactive shell would take a job that stops for one that was suspended, and leave it in the background.
  const shells = listProcesses().flatMap((found) => (found.foregroundGroup > 0 && isWriter(found) ? found.parent : []));
  return (found) => mayStop(found) && (isWriter(found) || shells.includes(found.pid));
}

/** Stops the processes that write to `dir`. Returns what thaws them, or undefined if they cannot all be stopped. */
export async function freezeWriters(dir: string): Promise<(() => void) | undefined> {
  if (process.platform !== "linux") return undefined;
  const guard = spawn("/bin/sh", ["-c", THAW_SCRIPT], {
    cwd: "/",
    stdio: ["pipe", "pipe", "ignore"],
    detached: true,
  });
  guard.stdin.on("error", () => {});
  const processes: FrozenProcess[] = [];
  const running = (): FrozenProcess[] => processes.filter(({ wasStopped }) => !wasStopped);
  const thaw = (): void => {
    // Children first, so that no parent finds one stopped.
    for (const { pid } of running().filter(isAlive).reverse()) sendSignal(pid, "SIGCONT");
    guard.kill("SIGKILL");
  };
  // Only its answer shows that the guard knows: a write can still be queued here when its callback has run.
  const answers = guard.stdout[Symbol.asyncIterator]();
  const record = async (): Promise<void> => {
    const pids = running().map(({ pid }) => pid);
    guard.stdin.write(`${pids.reverse().join(" ")}\n`);
    if ((await answers.next()).done) throw new Error("The guard has ended");
  };
  try {
    await once(guard, "spawn");
    const unfrozen = await stopProcesses({ isWorkload: writersOf(dir), processes, record });
    if (unfrozen.length === 0 && processes.length > 0) return thaw;
  } catch {
    // The save says that it could not copy the database at one instant.
  }
  thaw();
  return undefined;
}
