import { lstatSync, readlinkSync } from "node:fs";
import { hasStamp, type Stamps } from "../format/stamps.ts";
import type { Times } from "../format/times.ts";
import { decodeName, parentOf, toNative } from "../fs/names.ts";
import { FolderCounter, type FolderCounts } from "./folder-counts.ts";
import { ListingColumns } from "./listing-file.ts";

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

/** A short command runs this loop before the engine has compiled it, so each call in it counts. */
function isAsIndexed(
  prefix: string,
  entries: ListingColumns,
  { stamps, times, group }: SurveyJob["shards"][number],
  counter: FolderCounter,
  folders: Map<string, SurveyedFolder>,
): boolean {
  const { paths } = entries;
  const isText = entries.isText && prefix.isWellFormed();
  let parent = folders.get("");
  let parentEnd = -1;
  try {
    if (times !== undefined) entries.setTimes(times);
    for (let position = 0; position < paths.length; position++) {
      const path = paths[position] as string;
      const onDisk = isText ? prefix + path : toNative(prefix + path);
      const stat = lstatSync(onDisk);
      const type = entries.typeIfAlike(position, stat);
      if (type === "directory") {
        const { names, isRepository } = counter.count(onDisk, stat);
        parent = { path, group, names, files: 0, isRepository };
        parentEnd = path.length;
        folders.set(path, parent);
        continue;
      }
      // In path order, a folder's own entry comes between its files and those of another that is as long.
      const slash = path.lastIndexOf("/");
      if (slash !== parentEnd) parent = slash === 0 ? undefined : folders.get(parentOf(path));
      parentEnd = slash;
      const isSame =
        type === "file"
          ? hasStamp(stamps, position, { ctimeUs: stat.ctimeMs * 1000, ino: stat.ino })
          : type === "symlink" && decodeName(readlinkSync(onDisk, "buffer")) === entries.link(position);
      if (!isSame || !parent) return false;
      parent.files++;
    }
    return true;
  } catch {
    return false;
  }
}
