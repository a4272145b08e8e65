import type { Entry } from "../../format/entry.ts";
import { parentOf } from "../../fs/names.ts";
import type { ListedShard } from "../read/contents.ts";

/** A path on one side of a comparison, and where its content is. */
export interface Version {
  entry: Entry;
  shard?: ListedShard | undefined;
  /** A file on disk. */
  source?: string | undefined;
  text?: string | undefined;
}

/** Two versions of a path. Either may be absent. */
export interface Pair {
  path: string;
  layer: string;
  before: Version | undefined;
  after: Version | undefined;
  sameContent: boolean;
  /** A credential file, whose content is never shown. */
  sealed: boolean;
}

export type FileState = Pick<Entry, "type" | "mode" | "size" | "target">;

export interface Change {
  path: string;
  layer: string;
  status: "added" | "modified" | "deleted";
  before?: FileState | undefined;
  after?: FileState | undefined;
  /** False when only the mode differs. */
  contentChanged: boolean;
}

export type LayerSummary = { layer: string } & Record<Change["status"], number>;

/** Whether only times or hard links differ, which a checkpoint keeps and a diff does not show. */
export function isOnlyTouched({ before, after, sameContent }: Pair): boolean {
  return sameContent && (before?.entry.mode === after?.entry.mode || after?.entry.type === "symlink");
}

/** Leaves out added and deleted folders whose files are listed anyway. */
export function withoutImpliedFolders(pairs: Pair[], neighbours: Iterable<string> = []): Pair[] {
  const parents = new Set([...pairs.map(({ path }) => path), ...neighbours].map(parentOf));
  return pairs.filter(
    ({ path, before, after }) =>
      (before && after) || (before ?? after)?.entry.type !== "directory" || !parents.has(path),
  );
}

function stateOf(version: Version | undefined): FileState | undefined {
  if (!version) return undefined;
  const { type, mode, size, target } = version.entry;
  return { type, mode, size, target };
}

export function toChange({ path, layer, before, after, sameContent }: Pair): Change {
  const status = before && after ? "modified" : after ? "added" : "deleted";
  return { path, layer, status, before: stateOf(before), after: stateOf(after), contentChanged: !sameContent };
}

export function summarizeLayers(changes: Change[]): LayerSummary[] {
  const layers = new Map<string, LayerSummary>();
  for (const { layer, status } of changes) {
    const summary = layers.get(layer) ?? { layer, added: 0, modified: 0, deleted: 0 };
    summary[status]++;
    layers.set(layer, summary);
  }
  return [...layers.values()].sort((a, b) => a.layer.localeCompare(b.layer));
}

/** The versions that are in shards, as the paths to read from each. */
export function pathsByShard(versions: Iterable<Version | undefined>): Map<ListedShard, string[]> {
  const byShard = new Map<ListedShard, string[]>();
  for (const version of versions) {
    if (!version?.shard) continue;
    const paths = byShard.get(version.shard) ?? [];
    paths.push(version.entry.path);
    byShard.set(version.shard, paths);
  }
  return byShard;
}
