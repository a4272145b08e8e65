import { fromTarName, toTarName } from "../../archive/tar-names.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { assertEntryCount, directoryEntry, type Entry, isOutside, unsafeArchive } from "../../format/entry.ts";
import type { SealedFile } from "../../format/label.ts";
import { TEMP_PREFIX } from "../../fs/atomic.ts";
import { parentOf } from "../../fs/names.ts";
import type { ListedShard } from "../read/contents.ts";

/** One path that the checkpoint holds. */
export interface Wanted {
  entry: Entry;
  /** None for a file that is sealed whole, or a directory that only its content implies. */
  shard: ListedShard | undefined;
  position: number;
  /** The saved time of a file that is sealed whole. That of `entry` may be a new one. */
  sealedMtimeUs?: number;
}

/** The tree that a checkpoint describes, by path. */
export type Goal = Map<string, Wanted>;

/**
 * Joins the shards into one tree, and refuses anything that is not one: a path held twice, or a path under a
 * symlink or file. That is what keeps an archive from writing outside its target.
 */
export function buildGoal(shards: ListedShard[], sealedFiles: SealedFile[]): Goal {
  const goal: Goal = new Map();
  const add = (entry: Entry, shard: ListedShard | undefined, position: number): void => {
    const { path } = entry;
    // Settings come from the label, where they pass the trust rules.
    if (path === SETTINGS_FILE) return;
    if (path.includes(TEMP_PREFIX) && `/${path}`.includes(`/${TEMP_PREFIX}`))
      throw unsafeArchive(path, "has a reserved name");
    const other = goal.get(path);
    if (!other) goal.set(path, { entry, shard, position });
    else if (other.entry.type !== "directory" || entry.type !== "directory")
      throw unsafeArchive(path, "is there twice");
  };
  for (const shard of shards) {
    const { entries } = shard;
    for (let position = 0; position < entries.length; position++) add(entries[position] as Entry, shard, position);
    assertEntryCount(goal.size);
  }
  for (const { path } of sealedFiles) {
    if (fromTarName(toTarName(path)) !== path) throw unsafeArchive(path, "is not a plain path");
    add({ path, type: "file", mode: 0o600, size: 0, mtimeUs: 0 }, undefined, 0);
  }

  let checked = "";
  // Directories added on the way are visited too.
  for (const path of goal.keys()) {
    const parent = parentOf(path);
    if (parent === checked || parent === "" || isOutside(path)) continue;
    checked = parent;
    const holder = goal.get(parent);
    if (parent === SETTINGS_FILE || (holder && holder.entry.type !== "directory")) {
      throw unsafeArchive(path, "lies under a symlink or file");
    }
    if (!holder) add(directoryEntry(parent, 0o755), undefined, 0);
  }
  return goal;
}
