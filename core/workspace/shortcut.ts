import type { FolderCounts } from "../archive/folder-counts.ts";
import { parentOf } from "../fs/names.ts";
import type { FileIndex, IndexedShard } from "./file-index.ts";
import type { Rules } from "./rules.ts";
import type { Walk } from "./walk.ts";

/** Layers that a walk skips, taking their files from the index instead. */
export interface Shortcut {
  skips(layer: string): boolean;
  /** The folders in the skipped layers' shards. */
  folders: Pick<Set<string>, "has">;
  /** For the next index, if the skipped layers' folders were counted. */
  folderCounts?: FolderCounts;
  /** What the walk would have found in the folders that it did not enter. */
  unwalked(walk: Walk): Pick<Walk, "ignored" | "repositories">;
  /** Whether the walked files agree with what the index says of the skipped layers. If not, everything is walked. */
  holds(walk: Walk): boolean;
}

export const NO_SHORTCUT: Shortcut = {
  skips: () => false,
  folders: new Set(),
  unwalked: () => ({ ignored: [], repositories: [] }),
  holds: () => true,
};

/** A skipped layer's folder need not be entered, unless an earlier layer that is walked may claim files in it. */
export function prunableLayers(rules: Rules, skips: Shortcut["skips"]): Set<string> {
  const pruned = new Set<string>();
  for (const { name, patterns } of rules.layers) {
    if (!skips(name) && patterns.length > 0) break;
    if (skips(name) && name !== rules.catchAll) pruned.add(name);
  }
  return pruned;
}

/** Skips all layers but `only`, assuming that they have not changed since the index was written. */
export function lastSeenShortcut(index: FileIndex, rules: Rules, only: string[]): Shortcut {
  const skips = (layer: string): boolean => !only.includes(layer);
  const shards = index.shards.filter(({ layer }) => skips(layer));
  const pruned = prunableLayers(rules, skips);
  const folders = new Set<string>();
  const dotGits = new Set<string>();
  for (const shard of shards) {
    for (const { path, type } of shard.entries()) {
      if (type === "directory") folders.add(path);
      if (path.endsWith("/.git") && !path.startsWith("/")) dotGits.add(path);
    }
  }

  const isUnwalked = ({ found }: Walk, path: string): boolean => {
    const parent = found.get(parentOf(path));
    return path.includes("/") && (parent === undefined || pruned.has(parent.layer));
  };
  // The old shards and the new files must still make one tree.
  const fits = (walk: Walk, { entries, layer }: IndexedShard): boolean =>
    entries().every(({ path, type, mode }) => {
      const now = walk.found.get(path);
      if (type !== "directory") return now === undefined || (now.type !== "directory" && now.layer === layer);
      return now ? now.type === "directory" && now.mode === mode : isUnwalked(walk, path);
    });
  return {
    skips,
    folders,
    holds: (walk) => shards.every((shard) => fits(walk, shard)),
    unwalked: (walk) => ({
      ignored: index.ignored.filter((path) => folders.has(parentOf(path)) && isUnwalked(walk, path)),
      repositories: [...dotGits].filter((path) => isUnwalked(walk, path)).map(parentOf),
    }),
  };
}
