// What a migration last did to a workspace's sidecar, so that a sandbox that restarts carries on from there.
import { readdirSync, rmSync } from "node:fs";
import { constants, hostname } from "node:os";
import { join } from "node:path";
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { parseJson } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { directoryKey } from "../../core/workspace/directory-record.ts";
import { realDir } from "../../core/workspace/workspace.ts";
import { existingRuntimeDirs, runtimeDir } from "../runtime-dir.ts";

/** How a sandbox runs once it has its files. All but `command` may hold secrets. */
export interface Launch {
  command?: readonly string[] | undefined;
  /** Added to the workload's environment. */
  env?: Readonly<Record<string, string>> | undefined;
  /** `BENTO_*` variables, for the sidecar only. */
  sidecarEnv?: Readonly<Record<string, string>> | undefined;
  /** The text of a Docker `config.json`, for the sidecar only. */
  dockerConfig?: string | undefined;
}

export interface LaunchRecord {
  version: 1;
  dir: string;
  /** The runtime directory may be on a volume that outlives this sandbox. */
  host: string;
  launch: Launch;
  /** The work has moved away, and must not start here again. */
  released: boolean;
  /** The workload has finished, with this status, and must not run again. */
  exitCode?: number | undefined;
}

const variables = z.optional(z.record(z.string(), z.string()));
const recordSchema = z.object({
  version: z.literal(1),
  dir: z.string(),
  host: z.string(),
  launch: z.object({
    command: z.optional(z.array(z.string())),
    env: variables,
    sidecarEnv: variables,
    dockerConfig: z.optional(z.string()),
  }),
  released: z.boolean(),
  exitCode: z.optional(z.int()),
});

export function launchRecords(env: Env): LaunchRecord[] {
  return existingRuntimeDirs(env)
    .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)))
    .filter((path) => path.endsWith(".launch.json"))
    .flatMap((path) => {
      const bytes = readIfPresent(path);
      return bytes ? [parseJson(bytes, recordSchema, path)] : [];
    })
    .filter(({ host }) => host === hostname());
}

export function readLaunchRecord(dir: string, env: Env): LaunchRecord | undefined {
  const real = realDir(dir);
  return launchRecords(env).find((record) => record.dir === real);
}

/** A file of this workspace's sidecar in the runtime directory. */
export function runtimeFile(dir: string, env: Env, suffix: string): string {
  return join(runtimeDir(env), runtimeName(dir, suffix));
}

export function runtimeName(dir: string, suffix: string): string {
  return `${directoryKey(realDir(dir)).slice(0, 16)}.${suffix}`;
}

export function writeLaunchRecord(
  dir: string,
  env: Env,
  launch: Launch,
  { released = false, exitCode }: Partial<Pick<LaunchRecord, "released" | "exitCode">> = {},
): void {
  const record: LaunchRecord = { version: 1, dir: realDir(dir), host: hostname(), launch, released, exitCode };
  writeFileAtomic(runtimeFile(dir, env, "launch.json"), JSON.stringify(record), { mode: 0o600, durable: false });
}

/** Where a sidecar keeps the registry login of its launch. */
export function handedLoginFile(dir: string, env: Env): string {
  return join(runtimeFile(dir, env, "docker"), "config.json");
}

/** Also forgets the keys and credentials of the last launch. */
export function markReleased(dir: string, env: Env): void {
  rmSync(handedLoginFile(dir, env), { force: true });
  writeLaunchRecord(dir, env, { command: readLaunchRecord(dir, env)?.launch.command }, { released: true });
}

/** A workload that was killed outright, as for want of memory or with its machine, has not finished. */
export function hasFinished(exitCode: number | undefined): exitCode is number {
  return exitCode !== undefined && exitCode !== 128 + constants.signals.SIGKILL;
}

/** Notes that the workload has exited by itself. */
export function recordExit(dir: string, env: Env, exitCode: number): void {
  const record = readLaunchRecord(dir, env);
  if (record && !record.released && hasFinished(exitCode)) writeLaunchRecord(dir, env, record.launch, { exitCode });
}
