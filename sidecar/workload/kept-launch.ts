// A sandbox that replaces another has no files and no launch record, only a launch that its provider has kept for it.
import { mkdirSync } from "node:fs";
import * as z from "zod/mini";
import { readIfPresent } from "../../core/fs/atomic.ts";
import { parseJson } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { type Launch, readLaunchRecord, writeLaunchRecord } from "./launch-record.ts";

/** Among a launch's sidecar variables: its files are not in place, so its sidecar restores them first. */
const RESTORE_VARIABLE = "BENTO_RESTORE";

/** The rest is checked when the record is read. */
const launchSchema = z.looseObject({ sidecarEnv: z.optional(z.record(z.string(), z.string())) });

export function restoresFirst(launch: Launch): boolean {
  return launch.sidecarEnv?.[RESTORE_VARIABLE] === "1";
}

/** Makes the launch in BENTO_LAUNCH_FILE this sandbox's own, unless it has had one. */
export function adoptKeptLaunch(dir: string, env: Env): void {
  const file = env.BENTO_LAUNCH_FILE;
  const bytes = file && readIfPresent(file);
  if (!bytes || readLaunchRecord(dir, env)) return;
  const launch = parseJson(bytes, launchSchema, file);
  mkdirSync(dir, { recursive: true });
  writeLaunchRecord(dir, env, { ...launch, sidecarEnv: { ...launch.sidecarEnv, [RESTORE_VARIABLE]: "1" } });
}
