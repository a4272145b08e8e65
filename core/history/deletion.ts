// Tells a mass deletion from everyday work, by the file lists of two checkpoints.
import { withListings } from "../archive/listing.ts";
import { type Entry, isOutside } from "../format/entry.ts";
import type { Checkpoint, Shard } from "../format/manifest.ts";
import type { Store } from "../oci/store.ts";
import { matcherFor } from "../workspace/rules.ts";

/** An install or a build brings these back. */
const REBUILT_LAYERS = new Set(["deps", "build-cache"]);
/** Git packs and deletes its own files all the time, so a repository counts as one file: its HEAD. */
const IN_GIT = /(^|\/)\.git\/|^\/__BENTO_GIT_/;
const GIT_HEAD = /(^|\/)\.git\/HEAD$/;
/** Any one of these makes a deletion a mass deletion. */
const LIMITS = [
  { files: 1, share: 0.5 },
  { files: 20, share: 0.1 },
  { files: 200, share: 0 },
];
const MANY_BYTES = 1e6;

export interface Loss {
  /** Files that were deleted or emptied. Those that were moved, or are now ignored, do not count. */
  paths: string[];
  isMass: boolean;
  /** Whether any file is new or changed. */
  hasGains: boolean;
}

export async function lossBetween(store: Store, before: Checkpoint, after: Checkpoint): Promise<Loss> {
  const own = (one: Checkpoint, other: Checkpoint): Shard[] =>
    one.shards.filter(({ digest }) => !other.shards.some((shard) => shard.digest === digest));
  const [old, fresh] = [await workFiles(store, own(before, after)), await workFiles(store, own(after, before))];
  const gained = [...fresh.values()].filter((file) => file.size > 0 && !isSame(file, old.get(file.path)));
  const movedHere = new Set(gained.map(identity));
  const rules = after.label.rules && matcherFor(after.label.rules);
  const lost = [...old.values()].filter((file) => {
    const now = fresh.get(file.path);
    if (now) return now.type === "file" && now.size === 0 && file.size > 0;
    return !movedHere.has(identity(file)) && (isOutside(file.path) || !rules?.isIgnored(file.path, false));
  });
  const isMass = lost.length > 0 && isMassLoss(lost, [...(await workFiles(store, before.shards)).values()]);
  return { paths: lost.map(({ path }) => path), isMass, hasGains: gained.length > 0 };
}

async function workFiles(store: Store, shards: Shard[]): Promise<Map<string, Entry>> {
  const work = shards.filter(({ layer }) => !REBUILT_LAYERS.has(layer));
  const files = new Map<string, Entry>();
  for (const { entries } of await withListings(store, work, {})) {
    for (const entry of entries) {
      if (entry.type !== "directory" && (!IN_GIT.test(entry.path) || GIT_HEAD.test(entry.path)))
        files.set(entry.path, entry);
    }
  }
  return files;
}

/** A move keeps the size and the time. */
function identity({ size, mtimeUs }: Entry): string {
  return `${size} ${Math.round(mtimeUs)}`;
}

function isSame(file: Entry, other: Entry | undefined): boolean {
  return other !== undefined && identity(file) === identity(other);
}

/** `rm -rf *` spares hidden files and `rm -rf ~` the workspace, so each kind is also judged by itself. */
const KINDS: ((path: string) => boolean)[] = [() => true, (path) => !/^[./]/.test(path), isOutside];

function isMassLoss(lost: Entry[], all: Entry[]): boolean {
  if (lost.some(({ path }) => path === ".git/HEAD")) return true;
  const bytes = (files: Entry[]): number => files.reduce((sum, { size }) => sum + size, 0);
  return KINDS.some((isOfKind) => {
    const [gone = [], there = []] = [lost, all].map((files) => files.filter(({ path }) => isOfKind(path)));
    if (bytes(gone) > Math.max(MANY_BYTES, bytes(there) / 2)) return true;
    return LIMITS.some(({ files, share }) => gone.length >= files && gone.length > share * there.length);
  });
}
