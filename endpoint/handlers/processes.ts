import { markReleased } from "../../sidecar/workload/launch-record.ts";
import { claimLease } from "../../sidecar/workload/lease.ts";
import { initIsWorkload, isEngine, workloadFilter } from "../../sidecar/workload/ownership.ts";
import { readProcess, sendSignal } from "../../sidecar/workload/processes.ts";
import {
  freezeWorkload,
  releaseWorkload,
  renewFreeze,
  retireSidecar,
  thawWorkload,
  type WorkloadOptions,
} from "../../sidecar/workload.ts";
import { LEASE_MS, MAX_LISTED, type Replies, type Requests } from "../protocol.ts";
import type { End } from "../side.ts";
import { removeParcels } from "./bundle.ts";

function optionsOf(end: End): WorkloadOptions & { leaseMs: number } {
  return { ...end, sandbox: end.sandbox ?? "local", leaseMs: LEASE_MS };
}

/** An init such as tini is the provider's, but exits with its child. */
export function initIdles(sandbox: string): boolean {
  const init = readProcess(1);
  return (
    isEngine(1) || init?.name === "pause" || (init !== undefined && !initIsWorkload() && workloadFilter(sandbox)(init))
  );
}

export async function freeze(end: End): Promise<Replies["freeze"]> {
  const { token, unfrozen } = await freezeWorkload(optionsOf(end));
  return { token, unfrozen: exceptIdleInit(unfrozen, end) };
}

export function renew(end: End, { token }: Requests["renew"]): Promise<void> {
  return renewFreeze({ ...optionsOf(end), token });
}

export async function release(end: End, { token, keepFrozen }: Requests["release"]): Promise<Replies["release"]> {
  if (keepFrozen) return abandon(end, token);
  const { survivors } = await releaseWorkload({ ...optionsOf(end), token });
  // A `sleep infinity` does no harm, and stopped it would ignore even a request to end.
  if (initIdles(end.sandbox ?? "")) sendSignal(1, "SIGCONT");
  removeParcels(end);
  return { survivors: exceptIdleInit(survivors, end) };
}

/** Without its lease, nothing thaws the workload. */
async function abandon(end: End, token: string): Promise<Replies["release"]> {
  await renew(end, { token });
  await retireSidecar(end);
  markReleased(end.dir, end.env);
  claimLease(end.env);
  removeParcels(end);
  return { survivors: [] };
}

export async function finish(end: End): Promise<void> {
  if (end.sandbox) await thawWorkload(optionsOf(end));
  removeParcels(end);
}

function exceptIdleInit<Process extends { pid: number }>(processes: Process[], { sandbox = "" }: End): Process[] {
  return processes.filter(({ pid }) => pid !== 1 || !initIdles(sandbox)).slice(0, MAX_LISTED);
}
