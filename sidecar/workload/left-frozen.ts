// A workload that a migration has left frozen cannot act on a request to end, so stopping its sandbox would take the
// whole grace period. Thawed, it would write again. So it is killed as soon as it is asked to end.
import { constants } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { workloadFilter } from "./ownership.ts";
import { isAlive, listProcesses, type ProcessId, readProc, readProcess, sendSignal } from "./processes.ts";

const POLL_MS = 500;
const { SIGTERM, SIGINT, SIGQUIT } = constants.signals;
const END_SIGNALS = [SIGTERM, SIGINT, SIGQUIT].reduce((mask, signal) => mask | (1n << BigInt(signal - 1)), 0n);

function isAskedToEnd({ pid }: ProcessId): boolean {
  const pending = /^ShdPnd:\s*([0-9a-f]+)$/m.exec(readProc(`${pid}/status`))?.[1] ?? "0";
  return (BigInt(`0x${pending}`) & END_SIGNALS) !== 0n;
}

/** Resolves when nothing that is frozen now still is. */
export async function endWhenAsked(sandbox: string, signal: AbortSignal | undefined): Promise<void> {
  const isFrozen = (found: ProcessId): boolean => isAlive(found) && readProcess(found.pid)?.state === "T";
  // Nothing inside a sandbox can kill its PID 1.
  let frozen = listProcesses()
    .filter(workloadFilter(sandbox))
    .filter((found) => found.pid !== 1 && isFrozen(found));
  for (; frozen.length > 0 && !signal?.aborted; frozen = frozen.filter(isFrozen)) {
    if (frozen.some(isAskedToEnd)) for (const { pid } of frozen) sendSignal(pid, "SIGKILL");
    await sleep(POLL_MS);
  }
}
