import { lstatSync, statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { runJobs } from "../../archive/pool.ts";
import { BentoError } from "../../errors.ts";
import { CLOCK_TICK_MS, type Entry, isRacy, NO_STAMP, sameMetadata, sameTime } from "../../format/entry.ts";
import { hasStamp, stampsFrom } from "../../format/stamps.ts";
import { encodeTimes } from "../../format/times.ts";
import { microseconds } from "../../fs/io.ts";
import { toNative } from "../../fs/names.ts";
import type { Operation } from "../../operation.ts";
import type { FileIndex, IndexedShard } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";
import type { Workspace } from "../../workspace/workspace.ts";

/** A smaller shard is packed again, so that other tools see its times too. */
const LEAST_BYTES = 1024 * 1024;
/** Outside dependencies, fewer files than this were more likely edited than reinstalled. */
const LEAST_FILES = 100;

interface Candidate {
  shard: IndexedShard;
  /** By position. */
  onDisk: Found[];
}

/** The index, with new times and stamps for the shards whose files have only been written again. */
export async function withNewTimes(
  { dir, store }: Workspace,
  scan: Scan,
  index: FileIndex,
  operation: Operation,
): Promise<FileIndex> {
  const candidates = index.shards.flatMap((shard) =>
    scan.unseen.includes(shard) ? [] : (candidateOf(shard, scan) ?? []),
  );
  const usable = candidates.filter(({ shard }) => store.hasBlob(shard));
  if (usable.length === 0) return index;
  // From the next tick on, any write changes a stamp, so what is read then is what the stamp stands for.
  await sleep(CLOCK_TICK_MS);
  const readAt = Date.now();
  const pathOf = ({ path, source }: Found): string => source ?? `${dir}/${path}`;
  const jobs = usable.map(({ shard, onDisk }) => {
    const compare = new Map(onDisk.flatMap((now) => (now.type === "file" ? [[now.path, pathOf(now)] as const] : [])));
    return { job: { blob: store.blob(shard.digest), compare }, bytes: shard.bytes };
  });
  const results = await runJobs("unpack", jobs, operation).catch((error: unknown) => {
    // Packing them again also repairs the damage.
    if (error instanceof BentoError && error.code === "CORRUPT") return [];
    throw error;
  });

  const retimed = new Map<IndexedShard, IndexedShard>();
  for (const [position, { differing, entries: stored }] of results.entries()) {
    const { shard, onDisk } = usable[position] as Candidate;
    if (differing.length > 0 || onDisk.some((now) => now.type === "file" && isRacy(now.ctimeUs, readAt))) continue;
    const entries = shard
      .entries()
      .map((entry, at) => withExactTime(entry, onDisk[at] as Found, pathOf(onDisk[at] as Found)));
    if (!entries.every(({ mtimeUs }) => Number.isSafeInteger(mtimeUs))) continue;
    const isAsStored = entries.every(({ mtimeUs }, at) => mtimeUs === stored[at]?.mtimeUs);
    const stamps = stampsFrom(onDisk.map((now) => (now.type === "directory" ? NO_STAMP : now)));
    retimed.set(shard, {
      ...shard,
      stamps,
      times: isAsStored ? undefined : encodeTimes(entries),
      entries: () => entries,
    });
  }
  return { ...index, shards: index.shards.map((shard) => retimed.get(shard) ?? shard) };
}

function candidateOf(shard: IndexedShard, scan: Scan): Candidate | undefined {
  if (shard.bytes < LEAST_BYTES || shard.sparse) return undefined;
  const onDisk: Found[] = [];
  let [rewritten, unstamped] = [0, 0];
  for (const [position, entry] of shard.entries().entries()) {
    const now = scan.found.get(entry.path);
    if (!now || now.copied || now.described) return undefined;
    const hasNewTime = !sameTime(entry.mtimeUs, now.mtimeUs);
    if (!sameMetadata(hasNewTime ? { ...entry, mtimeUs: now.mtimeUs } : entry, now)) return undefined;
    onDisk.push(now);
    if (now.type !== "file" || hasStamp(shard.stamps, position, now)) continue;
    unstamped++;
    if (hasNewTime) rewritten++;
  }
  // A shard that has such times already would never pack to the same bytes again.
  const isKept = shard.times !== undefined && unstamped > 0;
  const isReinstalled = rewritten >= (shard.layer === "deps" ? Math.max(1, shard.files / 2) : LEAST_FILES);
  return isKept || isReinstalled ? { shard, onDisk } : undefined;
}

/** A walk's time is a float, which may be off by part of a microsecond. */
function withExactTime(entry: Entry, now: Found, path: string): Entry {
  if (entry.type === "directory") return entry;
  try {
    const mtimeUs = microseconds((now.source ? statSync : lstatSync)(toNative(path), { bigint: true }).mtimeNs);
    return { ...entry, mtimeUs };
  } catch {
    // It is gone. With a time that differs from the walk's, it is packed again, and missed there.
    return entry;
  }
}
