import { markReleased } from "../../sidecar/workload/launch-record.ts";
import { claimLease } from "../../sidecar/workload/lease.ts";
import { announceMove } from "../../sidecar/workload/move.ts";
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
import { LEASE_MS, MAX_LISTED, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import type { OwnSide } from "../side.ts";
import { removeBundles } from "./bundle.ts";
import { giveUpLock } from "./lock.ts";

function optionsOf(side: OwnSide): WorkloadOptions & { leaseMs: number } {
  return { ...side, sandbox: side.sandbox ?? "local", leaseMs: LEASE_MS };
}

/** Whether PID 1 stays up when the workload ends. An init such as tini does not: it exits with its child. */
export function initIdles(sandbox: string): boolean {
  const init = readProcess(1);
  return (
    isEngine(1) || init?.name === "pause" || (init !== undefined && !initIsWorkload() && workloadFilter(sandbox)(init))
  );
}

export async function freeze(side: OwnSide): Promise<Replies["freeze"]> {
  if (side.movingTo) announceMove(side.dir, side.env, side.movingTo);
  const { token, unfrozen } = await freezeWorkload(optionsOf(side));
  return { token, unfrozen: exceptIdleInit(unfrozen, side) };
}

export function renew(side: OwnSide, { token }: Requests["renew"]): Promise<void> {
  return renewFreeze({ ...optionsOf(side), token });
}

export async function release(side: OwnSide, { token, keepFrozen }: Requests["release"]): Promise<Replies["release"]> {
  if (keepFrozen) return abandon(side, token);
  const { survivors } = await releaseWorkload({ ...optionsOf(side), token });
  // An idle PID 1, such as `sleep infinity`, is continued: while stopped, it would ignore `docker stop`.
  if (initIdles(side.sandbox ?? "")) sendSignal(1, "SIGCONT");
  removeBundles(side);
  await giveUpLock(side);
  return { survivors: exceptIdleInit(survivors, side) };
}

/** Leaves the workload frozen for good: without its lease, nothing thaws it. */
async function abandon(side: OwnSide, token: string): Promise<Replies["release"]> {
  await renew(side, { token });
  await retireSidecar(side);
  markReleased(side.dir, side.env);
  claimLease(side.env);
  removeBundles(side);
  await giveUpLock(side);
  return { survivors: [] };
}

export async function finish(side: OwnSide): Promise<void> {
  if (side.sandbox) await thawWorkload(optionsOf(side));
  removeBundles(side);
  await giveUpLock(side);
}

function exceptIdleInit<Process extends { pid: number }>(processes: Process[], { sandbox = "" }: OwnSide): Process[] {
  return processes.filter(({ pid }) => pid !== 1 || !initIdles(sandbox)).slice(0, MAX_LISTED);
}
