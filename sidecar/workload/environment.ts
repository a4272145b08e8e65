import type { Env } from "../../core/operation.ts";
import { readLaunchRecord } from "./launch-record.ts";
import { OWN_PROCESS_VARIABLE } from "./ownership.ts";

/** The workload's environment, for a command that a user runs beside it. The sidecar's key stays out of it. */
export function workloadEnvironment(dir: string, env: Env): Env {
  const { [OWN_PROCESS_VARIABLE]: _own, BENTO_SECRET_KEY: _key, ...inherited } = env;
  return { ...inherited, ...readLaunchRecord(dir, env)?.launch.env };
}
