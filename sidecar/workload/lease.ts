// The record of a freeze. Its mtime is when the lease runs out, so renewing never recreates a removed
// record. It is claimed by a rename, so only one of a thaw and a release that race succeeds.
import { readFileSync, renameSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { isMissing } from "../../core/errors.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import type { Env } from "../../core/operation.ts";
import { runtimeDir } from "../runtime-dir.ts";
import { type ProcessId, readProcess } from "./processes.ts";

export interface FrozenProcess extends ProcessId {
  /** Already stopped before the freeze, as by Ctrl-Z. A thaw leaves it so. */
  wasStopped: boolean;
}

export interface Lease {
  version: 1;
  token: string;
  /** Parents before their children. */
  processes: FrozenProcess[];
}

/** A sandbox that starts again has a new PID 1, and so no freeze. */
export function leaseName(): string {
  return `freeze-${readProcess(1)?.started ?? 0}.json`;
}

function leasePath(env: Env): string {
  return join(runtimeDir(env), leaseName());
}

export function readLease(env: Env): Lease | undefined {
  const bytes = readIfPresent(leasePath(env));
  return bytes && JSON.parse(bytes.toString());
}

export function writeLease(env: Env, lease: Lease, leaseMs: number): void {
  const path = leasePath(env);
  const temp = `${path}.${process.pid}`;
  writeFileSync(temp, JSON.stringify(lease), { mode: 0o600 });
  utimesSync(temp, new Date(), new Date(Date.now() + leaseMs));
  renameSync(temp, path);
}

export function leaseExpiry(env: Env): number | undefined {
  return statSync(leasePath(env), { throwIfNoEntry: false })?.mtimeMs;
}

/** False if there is no lease any more. */
export function extendLease(env: Env, leaseMs: number): boolean {
  try {
    utimesSync(leasePath(env), new Date(), new Date(Date.now() + leaseMs));
    return true;
  } catch (error) {
    if (isMissing(error)) return false;
    throw error;
  }
}

/** Takes the record away, for the one caller that may now thaw or end its processes. */
export function claimLease(env: Env): Lease | undefined {
  const path = leasePath(env);
  const claimed = `${path}.${process.pid}`;
  try {
    renameSync(path, claimed);
    return JSON.parse(readFileSync(claimed, "utf8"));
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  } finally {
    rmSync(claimed, { force: true });
  }
}
