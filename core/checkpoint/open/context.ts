// The three inputs of an open's steps: what was asked for, what the checkpoint holds, and what the directory holds.
import type { Checkpoint } from "../../format/manifest.ts";
import type { Stamps } from "../../format/stamps.ts";
import type { FileIndex } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { SurveyMemory } from "../../workspace/settled.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { ListedShard } from "../read/contents.ts";
import type { Selection } from "../read/selection.ts";
import type { EarlyStaging } from "./early-staging.ts";
import type { Goal } from "./goal.ts";
import type { OpenOptions } from "./types.ts";

export interface OpenRequest {
  workspace: Workspace;
  checkpoint: Checkpoint;
  selection: Selection;
  options: OpenOptions;
}

/** What an open can take over from the steps of a migration before it. */
export interface HeadStart {
  /** It has finished staging the shards that came ahead of the checkpoint. */
  early?: EarlyStaging | undefined;
  surveys?: SurveyMemory | undefined;
}

/** The selected layers of the checkpoint. */
export interface Contents {
  shards: ListedShard[];
  goal: Goal;
  /** By shard: the stamp of each file on disk that is known to equal its entry. */
  stamps: Map<ListedShard, Stamps>;
}

/** The directory before the open. */
export interface Existing {
  dir: string;
  scan: Scan;
  index: FileIndex;
  scannedAt: number;
}

export function onDisk({ dir, scan }: Existing, path: string): string {
  return scan.found.get(path)?.source ?? `${dir}/${path}`;
}
