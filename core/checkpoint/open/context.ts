import type { Staging } from "../../archive/unpack.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import type { Stamps } from "../../format/stamps.ts";
import type { FileIndex } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { ListedShard } from "../read/contents.ts";
import type { Selection } from "../read/selection.ts";
import type { Goal } from "./goal.ts";
import type { OpenOptions } from "./types.ts";

/** What the steps of one open share. */
export interface Opening {
  workspace: Workspace;
  checkpoint: Checkpoint;
  options: OpenOptions;
  selection: Selection;
  /** The selected layers' shards. */
  shards: ListedShard[];
  goal: Goal;
  /** The directory before the open. */
  scan: Scan;
  index: FileIndex;
  scannedAt: number;
  staging: Staging;
  /** Whether every file was staged before the plan was made, as it is for an empty directory. */
  prestaged: boolean;
  /** By shard: the stamp of each file that is known to equal its entry. */
  stamps: Map<ListedShard, Stamps>;
}

export function onDisk({ workspace, scan }: Opening, path: string): string {
  return scan.found.get(path)?.source ?? `${workspace.dir}/${path}`;
}
