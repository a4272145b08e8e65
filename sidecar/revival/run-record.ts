// Which processes run a launch at present, so that a sidecar that was killed can be told from one that was stopped.
import { join } from "node:path";
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import type { Env } from "../../core/operation.ts";
import { existingRuntimeDirs } from "../runtime-dir.ts";
import {
  type LaunchRecord,
  readLaunchRecord,
  runtimeFile,
  runtimeName,
  writeLaunchRecord,
} from "../workload/launch-record.ts";
import { isAlive } from "../workload/processes.ts";

const processId = { pid: z.int(), started: z.number() };
const runSchema = z.object({
  /** Absent once it has been stopped or retired on purpose. */
  sidecar: z.optional(z.object({ ...processId, since: z.number() })),
  workload: z.optional(
    z.object({
      ...processId,
      command: z.array(z.string()),
      tty: z.optional(z.boolean()),
      exitCode: z.optional(z.int()),
    }),
  ),
  /** It has not finished its restore, so its successor begins again. */
  isStarting: z.optional(z.boolean()),
  /** How many sidecars in a row were killed soon after their start. */
  earlyDeaths: z.optional(z.int()),
});
export type RunRecord = z.infer<typeof runSchema>;

/** All that is needed to start a sidecar again. */
export interface Records {
  launch: LaunchRecord;
  run: RunRecord | undefined;
}

export function readRunRecord(dir: string, env: Env): RunRecord | undefined {
  for (const folder of existingRuntimeDirs(env)) {
    try {
      const bytes = readIfPresent(join(folder, runtimeName(dir, "run.json")));
      if (bytes) return runSchema.parse(JSON.parse(bytes.toString()));
    } catch {
      // Whoever has a copy writes it again.
    }
  }
  return undefined;
}

export function writeRunRecord(dir: string, env: Env, run: RunRecord): void {
  writeFileAtomic(runtimeFile(dir, env, "run.json"), JSON.stringify(run), { mode: 0o600, durable: false });
}

/** The records as they are now. Those that a workload has deleted with /tmp are written again from `known`. */
export function refreshRecords(known: Records, env: Env): Records {
  const { dir } = known.launch;
  const records = { ...known };
  try {
    const [launch, run] = [readLaunchRecord(dir, env), readRunRecord(dir, env)];
    Object.assign(records, launch && { launch }, run && { run });
    if (!launch) writeLaunchRecord(dir, env, known.launch.launch, known.launch);
    if (!run && known.run) writeRunRecord(dir, env, known.run);
  } catch {
    // The disk is full, or the folder is being emptied right now. The next call tries again.
  }
  return records;
}

export function wasKilled({ launch, run }: Records): boolean {
  return !launch.released && run?.sidecar !== undefined && !isAlive(run.sidecar);
}

export function readRecords(dir: string, env: Env): Records | undefined {
  const launch = readLaunchRecord(dir, env);
  return launch && { launch, run: readRunRecord(dir, env) };
}
