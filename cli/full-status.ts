import { summarizeWorkload } from "../controller/fleet/workload-summary.ts";
import { type StatusOptions, status } from "../core/checkpoint/diff/status.ts";
import { envOf } from "../core/operation.ts";
import { connectSidecar } from "../sidecar/client.ts";
import { readRecords, wasKilled } from "../sidecar/revival/run-record.ts";
import { readLaunchRecord } from "../sidecar/workload/launch-record.ts";
import type { FullStatus } from "./output/views/status.ts";

/** The engine's status, and that of the workspace's sidecar. */
export async function fullStatus(options: StatusOptions): Promise<FullStatus> {
  const workspace = await status(options);
  const sidecar = await connectSidecar(workspace.dir, envOf(options));
  const records = sidecar ? undefined : readRecords(workspace.dir, envOf(options));
  const killed = records && wasKilled(records) && { sidecarKilled: true };
  const running = (await sidecar?.status(options)) ?? null;
  const launched = running?.workload ? undefined : readLaunchRecord(workspace.dir, envOf(options));
  const { command, exitCode } = running?.workload ?? { ...launched, command: launched?.launch.command };
  return {
    ...workspace,
    sidecar: running,
    ...killed,
    workload: summarizeWorkload({ command, exitCode, sidecar: running }),
  };
}
