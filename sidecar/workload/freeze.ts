import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { checkSandbox } from "./guard.ts";
import { spawnEngine } from "./launch.ts";
import { markReleased, readLaunchRecord } from "./launch-record.ts";
import { claimLease, extendLease, type Lease, leaseExpiry, readLease, writeLease } from "./lease.ts";
import { endWhenAsked } from "./left-frozen.ts";
import { workloadFilter } from "./ownership.ts";
import { isAlive, readProcess } from "./processes.ts";
import { type Signaller, signallerFor } from "./signals.ts";
import { type Exception, stopProcesses } from "./stop-processes.ts";

export const DEFAULT_LEASE_MS = 60_000;
const KEEPER_POLL_MS = 250;

export interface WorkloadOptions extends Operation {
  dir: string;
  /** The scheme of the provider whose sandbox this is, such as "docker". */
  sandbox: string;
}

export interface FreezeResult {
  /** Stays the same for as long as the workload has not run. */
  token: string;
  /** Whether an earlier freeze still held. */
  wasFrozen: boolean;
  frozen: number;
  unfrozen: Exception[];
}

/** Stops the workload and the sidecar's own saves. Both go on by themselves when the lease runs out. */
export async function freezeWorkload(options: WorkloadOptions & { leaseMs?: number }): Promise<FreezeResult> {
  const { dir, sandbox, signal, leaseMs = DEFAULT_LEASE_MS } = options;
  const env = envOf(options);
  checkSandbox(sandbox, env);
  // First, because a save in flight may be waiting for a hook that is about to be frozen.
  await (await connectSidecar(dir, env))?.freeze(leaseMs, options);
  const held = extendLease(env, leaseMs) ? readLease(env) : undefined;
  const lease: Lease = held ?? { version: 1, token: randomUUID(), processes: [] };
  // If this process is held up for longer than the lease, the keeper thaws and ends. Nobody would thaw again.
  const assertHeld = (): void => {
    if (!extendLease(env, leaseMs)) throw leaseRanOut();
  };
  const record = (): void => {
    assertHeld();
    writeLease(env, lease, leaseMs);
  };
  try {
    let keeper: number | undefined;
    if (!held) {
      writeLease(env, lease, leaseMs);
      const args = ["workload", "keep", "--dir", dir, "--sandbox", sandbox, "--token", lease.token];
      keeper = (await spawnEngine(args, env)).pid;
    }
    const isWorkload = workloadFilter(sandbox);
    const { processes } = lease;
    const unfrozen = await stopProcesses({
      // Not even for a moment may the keeper be stopped by mistake: if we died then, nothing would thaw.
      isWorkload: (found) => found.group !== keeper && isWorkload(found),
      sendSignal: signallerFor(sandbox),
      processes,
      record,
      signal,
    });
    assertHeld();
    const frozen = processes.filter((one) => isAlive(one) && !unfrozen.some(({ pid }) => pid === one.pid)).length;
    return { token: lease.token, wasFrozen: held !== undefined, frozen, unfrozen };
  } catch (error) {
    if (!readLease(env)) resume(lease, signallerFor(sandbox));
    await thawWorkload({ dir, sandbox, env });
    throw error;
  }
}

/** Extends the lease. Throws if it has run out, because the workload has run since. */
export async function renewFreeze(options: WorkloadOptions & { token: string; leaseMs?: number }): Promise<void> {
  const { dir, sandbox, token, leaseMs = DEFAULT_LEASE_MS } = options;
  const env = envOf(options);
  checkSandbox(sandbox, env);
  if (readLease(env)?.token !== token || !extendLease(env, leaseMs)) throw leaseRanOut();
  await (await connectSidecar(dir, env))?.freeze(leaseMs, options);
}

/** Lets the workload and the sidecar go on. Does nothing where they are not frozen. */
export async function thawWorkload(options: WorkloadOptions): Promise<{ thawed: number }> {
  const env = envOf(options);
  checkSandbox(options.sandbox, env);
  const thawed = resume(claimLease(env), signallerFor(options.sandbox));
  await (await connectSidecar(options.dir, env))?.thaw(options);
  return { thawed };
}

function resume(lease: Lease | undefined, sendSignal: Signaller): number {
  // Children first, so that no parent finds one stopped.
  const stopped = (lease?.processes ?? []).filter((one) => !one.wasStopped && isAlive(one)).reverse();
  return stopped.filter(({ pid }) => sendSignal(pid, "SIGCONT")).length;
}

/**
 * Retires the sidecar and ends the workload, which gets no chance to write again. With `token`, it ends
 * nothing unless that freeze has held without a break.
 */
export async function releaseWorkload(
  options: WorkloadOptions & { token?: string | undefined },
): Promise<{ ended: number; survivors: Exception[] }> {
  const env = envOf(options);
  if (options.token !== undefined) await renewFreeze({ ...options, token: options.token });
  const { token } = await freezeWorkload(options);
  if (token !== (options.token ?? token)) {
    await thawWorkload(options);
    throw leaseRanOut();
  }
  // Before its workload ends, which a sidecar would answer with a final push.
  await (await connectSidecar(options.dir, env))?.retire({}, options);
  markReleased(options.dir, env);
  const lease = claimLease(env);
  if (!lease) throw leaseRanOut();
  const alive = lease.processes.filter(isAlive);
  const survivors: Exception[] = [];
  for (const { pid } of alive) {
    if (pid !== 1 && signallerFor(options.sandbox)(pid, "SIGKILL")) continue;
    const reason = pid === 1 ? "PID 1 ends only when its sandbox is stopped" : "it belongs to another user";
    survivors.push({ pid, command: readProcess(pid)?.name ?? "", reason });
  }
  return { ended: alive.length - survivors.length, survivors };
}

/** Runs in a process of its own for as long as a freeze holds, and thaws when nobody renews it. */
export async function keepLease(options: WorkloadOptions & { token: string }): Promise<void> {
  const env = envOf(options);
  checkSandbox(options.sandbox, env);
  let lease = readLease(env);
  while (lease?.token === options.token) {
    if ((leaseExpiry(env) ?? Number.POSITIVE_INFINITY) <= Date.now() || options.signal?.aborted) {
      await thawWorkload({ ...options, signal: undefined });
      return;
    }
    await sleep(KEEPER_POLL_MS);
    lease = readLease(env);
  }
  if (readLaunchRecord(options.dir, env)?.released) await endWhenAsked(options.sandbox, options.signal);
}

function leaseRanOut(): BentoError {
  return new BentoError("CONFLICT", "The freeze has ended, and the workload has run since", {
    hint: "The source may have newer changes. Run the migration again.",
  });
}
