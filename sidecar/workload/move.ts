// Where a migration is taking the workload, so that whoever looks at it can follow.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import type { Env } from "../../core/operation.ts";
import { runtimeDirsOf } from "../client.ts";
import { runtimeFile, runtimeName } from "./launch-record.ts";
import { leaseName } from "./lease.ts";

export function announceMove(dir: string, env: Env, address: string): void {
  writeFileAtomic(runtimeFile(dir, env, "move"), address, { mode: 0o600, durable: false });
}

/** An announcement counts while the workload is frozen, and once it has been released. */
export function readMove(dir: string, env: Env): { movingTo: string; released: boolean } | undefined {
  for (const folder of runtimeDirsOf(dir, env)) {
    const read = (suffix: string): string | undefined =>
      readIfPresent(join(folder, runtimeName(dir, suffix)))?.toString();
    const movingTo = read("move");
    if (movingTo === undefined) continue;
    // In this order, because a release is recorded before the lease goes.
    const isFrozen = existsSync(join(folder, leaseName()));
    const released = JSON.parse(read("launch.json") ?? "{}").released === true;
    if (isFrozen || released) return { movingTo, released };
  }
  return undefined;
}
