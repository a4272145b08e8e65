import { closeSync, constants, existsSync, openSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../core/backoff.ts";
import { BentoError, messageOf } from "../../core/errors.ts";
import { withLock } from "../../core/fs/lock.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { retireSidecar, spawnSidecar } from "../workload/launch.ts";
import { runtimeFile } from "../workload/launch-record.ts";
import { type Records, refreshRecords, wasKilled, writeRunRecord } from "./run-record.ts";
import { SCRIPT_VARIABLE } from "./watchdog.ts";

/** A sidecar that dies sooner may die again at once, as for want of memory. */
const EARLY_DEATH_MS = 60_000;
const IMMEDIATE_REVIVALS = 5;

export interface ReviveOptions extends Operation {
  records: Records;
  /** A path to the log that the workload still writes to, for when its name has been deleted. */
  heldLog?: string | undefined;
}

/** Starts a sidecar in place of one that was killed. It takes over the workload, and never starts it. */
export async function reviveSidecar({ records: known, heldLog, ...operation }: ReviveOptions): Promise<boolean> {
  const { [SCRIPT_VARIABLE]: _, ...env } = envOf(operation);
  const { dir } = known.launch;
  if (!existsSync(dir)) throw new BentoError("NOT_FOUND", `The workspace ${dir} has been deleted`);
  // The watchdog and the sandbox's main process both come here.
  return withLock(runtimeFile(dir, env, "revival"), {}, async () => {
    const records = refreshRecords(known, env);
    if (!wasKilled(records) || (await connectSidecar(dir, env))) return false;
    writeRunRecord(dir, env, { ...records.run, earlyDeaths: earlyDeaths(records) });
    const named = runtimeFile(dir, env, "log");
    const logFile = heldLog && !existsSync(named) ? heldLog : named;
    const log = openSync(logFile, constants.O_RDWR | constants.O_CREAT | constants.O_APPEND, 0o600);
    await spawnSidecar({
      dir,
      env,
      log,
      logFile,
      flags: ["--revived"],
      restores: records.run?.isStarting === true,
    }).finally(() => closeSync(log));
    // A migration that found no sidecar has taken the work away meanwhile.
    if (refreshRecords(records, env).launch.released) await retireSidecar({ dir, env });
    return true;
  });
}

/** Tries until a sidecar runs again, `signal` aborts or the workspace is gone. */
export async function keepReviving(options: ReviveOptions): Promise<void> {
  const { signal, onNote, records } = options;
  for (let failures = Math.max(0, earlyDeaths(records) - IMMEDIATE_REVIVALS); !signal?.aborted; failures++) {
    if (failures > 0) await sleep(backoffMs(failures), undefined, { signal }).catch(() => {});
    try {
      if (!signal?.aborted) await reviveSidecar(options);
      return;
    } catch (error) {
      onNote?.(`WORK MAY BE LOST: the sidecar was killed, and nothing is saved until it starts. ${messageOf(error)}`);
      if (!existsSync(records.launch.dir)) return;
    }
  }
}

function earlyDeaths({ run }: Records): number {
  return Date.now() - (run?.sidecar?.since ?? 0) < EARLY_DEATH_MS ? (run?.earlyDeaths ?? 0) + 1 : 0;
}
