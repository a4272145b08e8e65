// One migration of a sandbox at a time. The lock is kept in the source, which controllers on different machines share
// under whatever name they know it. It is a lease, since some providers run a new engine process for each request.
import { join } from "node:path";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { withLock } from "../../core/fs/lock.ts";
import { runtimeDir } from "../../sidecar/runtime-dir.ts";
import { isAlive, type ProcessId, readProcess } from "../../sidecar/workload/processes.ts";
import { LEASE_MS, type MigrationLock } from "../protocol.ts";
import type { OwnSide } from "../side.ts";

/** It stays when it is given up, so that a controller which was suspended learns that another has had its turn. */
interface LockRecord extends MigrationLock {
  /** In milliseconds since 1970. */
  until: number;
  /** An engine that lasts as long as its controller's connection. The lock ends with it. */
  holder?: ProcessId | undefined;
}

function lockFile({ env }: OwnSide): string {
  return join(runtimeDir(env), "migration.json");
}

function readLock(side: OwnSide): LockRecord | undefined {
  try {
    return JSON.parse(readIfPresent(lockFile(side))?.toString() ?? "");
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

function writeLock(side: OwnSide, until: number, check: (side: OwnSide) => void): Promise<void> | undefined {
  if (!side.lock) return undefined;
  const self = side.persistent ? readProcess(process.pid) : undefined;
  const record: LockRecord = { ...side.lock, until, holder: self && { pid: self.pid, started: self.started } };
  return withLock(`${lockFile(side)}.lock`, { timeoutMs: LEASE_MS }, () => {
    check(side);
    writeFileAtomic(lockFile(side), JSON.stringify(record), { mode: 0o600, durable: false });
  });
}

/** Throws while another migration has this sandbox for its source. */
export function assertUnlocked(side: OwnSide): void {
  const record = readLock(side);
  if (!record || record.owner === side.lock?.owner) return;
  if (record.until <= Date.now() || (record.holder && !isAlive(record.holder))) return;
  throw new BentoError("LOCKED", `Its migration to ${record.target} is still running`, {
    hint: "Let that finish. If its controller has died, the lock ends within a minute.",
  });
}

/** Throws if another migration has taken the lock since this one did. */
export function assertLockKept(side: OwnSide): void {
  const record = side.lock && readLock(side);
  if (!record || record.owner === side.lock?.owner) return;
  throw new BentoError("LOCKED", `A migration to ${record.target} has taken over from this one, which had stalled`);
}

export async function takeLock(side: OwnSide): Promise<void> {
  await writeLock(side, Date.now() + LEASE_MS, assertUnlocked);
}

export async function renewLock(side: OwnSide): Promise<void> {
  await writeLock(side, Date.now() + LEASE_MS, assertLockKept);
}

export async function giveUpLock(side: OwnSide): Promise<void> {
  await writeLock(side, 0, assertLockKept);
}
