import { type Group, type Inherited, planShards } from "../../archive/plan.ts";
import { byPath, type Entry, sameMetadata, sameStamp, sameTime } from "../../format/entry.ts";
import { hasStamp } from "../../format/stamps.ts";
import { parentOf } from "../../fs/names.ts";
import type { Store } from "../../oci/store.ts";
import type { FileIndex, IndexedSeal, IndexedShard } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";
import type { SecretPolicy } from "./secret-policy.ts";

export interface Repack {
  layer: string;
  /** Files with their parent directories, in path order. */
  items: Found[];
  base: IndexedShard | undefined;
}

export interface SnapshotPlan {
  reused: IndexedShard[];
  repacks: Repack[];
  /** Credential files that are as they were when they were sealed. */
  stillSealed: IndexedSeal[];
}

export interface PlanInput {
  store: Store;
  scan: Scan;
  index: FileIndex;
  policy: SecretPolicy;
  /** Whether the vault still has this value. */
  isSealed(id: string): boolean;
  /** Files to pack again even if they are unchanged. */
  stale?: ReadonlySet<string>;
}

/** Compares the disk with the index, and decides which shards are reused and what the others hold. */
export function planSnapshot(input: PlanInput): SnapshotPlan {
  const plan = planWith(input, sameMetadata);
  // An open gives changed files the current time. That alone is no reason for another checkpoint.
  if (plan.repacks.length === 0 || !hasOpenedTimes(input)) return plan;
  const asOpened = planWith(input, (entry, now) =>
    sameMetadata({ ...entry, mtimeUs: entry.type === "file" ? now.mtimeUs : entry.mtimeUs }, now),
  );
  const { shards, sealed } = input.index;
  const keepsAll =
    asOpened.reused.length === shards.length &&
    asOpened.stillSealed.length === sealed.filter(({ seen }) => seen).length;
  return keepsAll && asOpened.repacks.length === 0 ? asOpened : plan;
}

/** Whether the first file with another time than its entry's still has its stamp, as only an open leaves it. */
function hasOpenedTimes({ scan, index }: PlanInput): boolean {
  for (const shard of index.shards.filter((each) => !scan.unseen.includes(each))) {
    const entries = shard.entries();
    for (let position = 0; position < entries.length; position++) {
      const entry = entries[position] as Entry;
      const now = scan.found.get(entry.path);
      if (now && !sameTime(entry.mtimeUs, now.mtimeUs)) return hasStamp(shard.stamps, position, now);
    }
  }
  return index.sealed.some(({ path, seen }) => {
    const now = scan.found.get(path);
    return seen && now && sameStamp(seen, now) && !sameTime(seen.mtimeUs, now.mtimeUs);
  });
}

type Likeness = (entry: Entry, now: Found) => boolean;

function planWith(
  { store, scan, index, policy, isSealed, stale = new Set() }: PlanInput,
  isAlike: Likeness,
): SnapshotPlan {
  const placed = new Set<Found>();
  const stillSealed = index.sealed.filter(({ path, layer, seen, id }) => {
    const now = scan.found.get(path);
    const same = seen && now?.layer === layer && sameStamp(seen, now) && isAlike(seen, now);
    return same && policy.guards(layer) && isSealed(id) && !stale.has(path) && placed.add(now);
  });
  const lostValues = index.sealed.flatMap((seal) => (seal.withheld || isSealed(seal.id) ? [] : seal.path));
  const toSealAgain = new Set([...lostValues, ...stale]);

  const inherited = index.shards
    .filter((shard) => !scan.unseen.includes(shard))
    .map((shard) => {
      const group = inherit(shard, scan, placed, isAlike);
      const needsScan = policy.rules && policy.guards(shard.layer) && shard.scannedWith !== policy.rules.fingerprint;
      const needsValues = toSealAgain.size > 0 && shard.entries().some(({ path }) => toSealAgain.has(path));
      if (needsScan || needsValues || !store.hasBlob(shard)) group.reusable = false;
      return group;
    });

  const covered = new Set<string>();
  const cover = (path: string): void => {
    for (let folder = path; folder !== "" && !covered.has(folder); folder = parentOf(folder)) covered.add(folder);
  };
  const added: Found[] = [];
  const folders: Found[] = [];
  for (const found of scan.found.values()) {
    if (!placed.has(found)) (found.type === "directory" ? folders : added).push(found);
  }
  // A new folder needs an entry of its own only if no file brings it along as a parent.
  if (folders.length > 0) {
    for (const { path } of added) cover(parentOf(path));
    for (const folder of folders.sort(byPath).reverse()) {
      if (!covered.has(folder.path) && !scan.unseenFolders.has(folder.path)) added.push(folder);
      cover(folder.path);
    }
  }

  const timesLayers = index.shards.some(({ times }) => times !== undefined) ? 1 : 0;
  const groups = planShards(inherited, added, scan.unseen.length + timesLayers);
  return {
    reused: [...scan.unseen, ...groups.flatMap(({ reusable, base }) => (reusable && base ? [base] : []))],
    repacks: groups.filter(({ reusable }) => !reusable).map((group) => toRepack(group, scan)),
    stillSealed,
  };
}

/** The files of an indexed shard that still exist, and whether it can be reused. Adds them to `placed`. */
function inherit(
  shard: IndexedShard,
  scan: Scan,
  placed: Set<Found>,
  isAlike: Likeness,
): Inherited<Found, IndexedShard> {
  const { layer } = shard;
  const files: Found[] = [];
  const folders: Found[] = [];
  const edited = new Set<Found>();
  let reusable = true;
  let lostAny = false;
  shard.entries().forEach((entry, position) => {
    const now = scan.found.get(entry.path);
    if (entry.type === "directory" && now?.type === "directory") {
      folders.push(now);
      if (now.mode !== entry.mode) reusable = false;
    } else if (entry.type === "directory" || now?.layer !== layer || now.type === "directory" || placed.has(now)) {
      lostAny = true;
    } else {
      files.push(now);
      placed.add(now);
      if (!isAlike(entry, now)) edited.add(now);
      else if (now.type === "file" && (now.copied || !hasStamp(shard.stamps, position, now))) reusable = false;
    }
  });
  // With the same members, a shard whose files were only touched packs to the same bytes again.
  const keepsFolders = !lostAny && edited.size === 0;
  if (keepsFolders) for (const folder of folders) placed.add(folder);
  else for (const file of files) placeParents(file, scan, placed);
  const members = keepsFolders ? files.concat(folders) : files;
  return { layer, members, base: shard, reusable: reusable && keepsFolders, edited };
}

function placeParents({ path }: Found, scan: Scan, into: Set<Found>): void {
  for (let parent = scan.found.get(parentOf(path)); parent && !into.has(parent); ) {
    into.add(parent);
    parent = scan.found.get(parentOf(parent.path));
  }
}

function toRepack({ layer, members, base }: Group<Found, IndexedShard>, scan: Scan): Repack {
  const items = new Set<Found>();
  let folder = "";
  for (const member of members) {
    const { path } = member;
    // Neighbours mostly share their folder.
    if (path.lastIndexOf("/") !== folder.length || !path.startsWith(folder)) {
      placeParents(member, scan, items);
      folder = parentOf(path);
    }
    items.add(member);
  }
  return { layer, items: [...items].sort(byPath), base };
}
