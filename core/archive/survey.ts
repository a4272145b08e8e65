import { constants, lstatSync, readlinkSync } from "node:fs";
import { sameTime } from "../format/entry.ts";
import { hasStamp, type Stamps } from "../format/stamps.ts";
import { type Times, timeReader } from "../format/times.ts";
import { decodeName, parentOf, toNative } from "../fs/names.ts";
import { FolderCounter, type FolderCounts } from "./folder-counts.ts";
import { ListingColumns } from "./listing-file.ts";

const { S_IFDIR, S_IFREG } = constants;

/** Checks indexed shards against the disk. Every thread gets the same job, and takes the next free shard. */
export interface SurveyJob {
  /** What leads from the working directory to the workspace's paths. */
  prefix: string;
  shards: { listing: string; stamps: Stamps; times?: Times | undefined; group: number }[];
  folderCounts: FolderCounts;
  /** Shared: the next shard to take, then for each group a 1 once a change is found in it. */
  progress: Int32Array;
}

export interface SurveyedFolder {
  path: string;
  group: number;
  /** How many names it holds on disk; -1 if it cannot be listed. */
  names: number;
  /** How many of them are this shard's files. */
  files: number;
  isRepository: boolean;
}

/** What one thread found in the shards that it took. */
export interface Survey {
  /** The workspace's root is among them. */
  folders: SurveyedFolder[];
  folderCounts: FolderCounts;
}

export function surveyShards({ prefix, shards, folderCounts, progress }: SurveyJob): Survey {
  const counter = new FolderCounter(folderCounts);
  const surveyed: SurveyedFolder[] = [];
  for (let shard = shards[Atomics.add(progress, 0, 1)]; shard; shard = shards[Atomics.add(progress, 0, 1)]) {
    const { listing, group } = shard;
    if (Atomics.load(progress, 1 + group) !== 0) continue;
    const folders = new Map([["", { path: "", group, names: -1, files: 0, isRepository: false }]]);
    const entries = ListingColumns.read(listing);
    if (!entries || !isAsIndexed(prefix, entries, shard, counter, folders)) Atomics.store(progress, 1 + group, 1);
    for (const folder of folders.values()) surveyed.push(folder);
  }
  return { folders: surveyed, folderCounts: Float64Array.from(counter.counts) };
}

function isAsIndexed(
  prefix: string,
  entries: ListingColumns,
  { stamps, times, group }: SurveyJob["shards"][number],
  counter: FolderCounter,
  folders: Map<string, SurveyedFolder>,
): boolean {
  const nextTime = times === undefined ? undefined : timeReader(times);
  try {
    for (let position = 0; position < entries.paths.length; position++) {
      const path = entries.paths[position] as string;
      const type = entries.type(position);
      const mode = entries.mode(position);
      const onDisk = toNative(prefix + path);
      const stat = lstatSync(onDisk);
      if (type === "directory") {
        if (stat.mode !== (S_IFDIR | mode)) return false;
        const { names, isRepository } = counter.count(onDisk, stat);
        folders.set(path, { path, group, names, files: 0, isRepository });
        continue;
      }
      const isSame =
        type === "symlink"
          ? decodeName(readlinkSync(onDisk, "buffer")) === entries.link(position)
          : stat.mode === (S_IFREG | mode) &&
            stat.size === entries.size(position) &&
            hasStamp(stamps, position, { ctimeUs: stat.ctimeMs * 1000, ino: stat.ino });
      const parent = folders.get(parentOf(path));
      if (
        !isSame ||
        !parent ||
        path.startsWith("/") ||
        !sameTime(stat.mtimeMs * 1000, nextTime?.() ?? entries.mtimeUs(position))
      )
        return false;
      parent.files++;
    }
    return true;
  } catch {
    return false;
  }
}
