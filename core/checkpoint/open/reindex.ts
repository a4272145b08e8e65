import { lstatSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Staging } from "../../archive/unpack.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { CLOCK_TICK_MS, isOutside, NO_STAMP, type Stamp, sameMetadata } from "../../format/entry.ts";
import type { Label } from "../../format/label.ts";
import { dropRacyStamps, putStamp, type Stamps } from "../../format/stamps.ts";
import { toNative } from "../../fs/names.ts";
import { type FileIndex, type IndexedSeal, indexShard } from "../../workspace/file-index.ts";
import { rulesFingerprint } from "../../workspace/rules.ts";
import { describe, type Found, readTarget } from "../../workspace/walk.ts";
import { BACKUP_STATUS } from "../save/record.ts";
import type { Contents, Existing } from "./context.ts";
import type { Wanted } from "./goal.ts";

/** Stats a path that was just written. Undefined unless it is as its entry says. */
function statIfAsWanted(dir: string, staging: Staging, { entry }: Wanted): Found | undefined {
  const path = toNative(`${dir}/${entry.path}`);
  try {
    const stat = lstatSync(path);
    const now = describe(entry.path, "", stat, stat.isSymbolicLink() ? readTarget(path) : undefined);
    const expected = { ...entry, hardLinkTo: undefined, mtimeUs: staging.keepTimes ? entry.mtimeUs : now.mtimeUs };
    if (process.platform === "win32")
      return entry.type === "symlink" || sameMetadata({ ...expected, mode: now.mode }, now) ? now : undefined;
    return sameMetadata(expected, now) ? now : undefined;
  } catch (error) {
    if (error instanceof Error && "syscall" in error) return undefined;
    throw error;
  }
}

export function setStamp({ stamps }: Contents, { shard, position }: Wanted, stamp: Stamp = NO_STAMP): void {
  const ofShard = shard && stamps.get(shard);
  if (ofShard) putStamp(ofShard, position, stamp);
}

/** Takes new stamps of files that were renamed, linked or patched after they were staged. */
export function restamp(contents: Contents, dir: string, staging: Staging, touched: Iterable<Wanted>): void {
  for (const wanted of touched)
    if (!isOutside(wanted.entry.path)) setStamp(contents, wanted, statIfAsWanted(dir, staging, wanted));
}

/** Checks the paths that were written. The others were checked by the scan. */
export function verifyChanges(dir: string, staging: Staging, changed: Iterable<Wanted>): void {
  const wrong = [...changed].filter((wanted) => !isOutside(wanted.entry.path) && !statIfAsWanted(dir, staging, wanted));
  const paths = wrong.map(({ entry }) => entry.path);
  if (paths.length === 0) return;
  throw new BentoError(
    "CONFLICT",
    `After opening, ${paths.length} paths differ from the checkpoint, such as ${paths[0]}`,
    {
      hint: "Another process is writing here, or this file system does not keep modes or microsecond times.",
    },
  );
}

/** The index of a directory that now equals the checkpoint. */
export async function indexAfterOpen(
  label: Label,
  { shards, stamps, goal }: Contents,
  { dir, index, scan }: Existing,
  staging: Staging,
  { missingSecrets, wroteAt }: { missingSecrets: string[]; wroteAt: number },
): Promise<FileIndex> {
  const missing = new Set(missingSecrets);
  const sealed = (label.sealed ?? [])
    .filter(({ path }) => path !== SETTINGS_FILE)
    .map((seal): IndexedSeal => {
      if (missing.has(seal.path)) return { ...seal, withheld: true };
      const wanted = goal.get(seal.path);
      const seen =
        seal.kind === "file" && wanted && !isOutside(seal.path) ? statIfAsWanted(dir, staging, wanted) : undefined;
      const earlier = index.sealed.find(({ path, id }) => path === seal.path && id === seal.id);
      return { ...seal, seen: seen ? { ...seen, mtimeUs: wanted?.sealedMtimeUs ?? seen.mtimeUs } : earlier?.seen };
    });

  // Once the clock has moved on, any write gives a new change time, so fresh stamps can be trusted.
  await sleep(Math.max(0, wroteAt + CLOCK_TICK_MS - Date.now()));
  const now = Date.now();
  for (const ofShard of stamps.values()) dropRacyStamps(ofShard, now);
  return {
    // A backup can hold ignored files.
    rules: label.rules && label.status !== BACKUP_STATUS ? rulesFingerprint(label.rules) : undefined,
    shards: [
      ...scan.unseen,
      ...shards.map((shard) => indexShard(shard, stamps.get(shard) as Stamps, label.scannedWith)),
    ],
    ignored: scan.ignored,
    folderCounts: scan.folderCounts,
    sealed,
    inGit: label.inGit,
    scans: index.scans,
  };
}
