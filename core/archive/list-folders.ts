import { lstatSync, type Stats } from "node:fs";
import { readNames } from "../fs/io.ts";
import { toNative } from "../fs/names.ts";

const FIELDS = 7;

export type Stat = Pick<Stats, "mode" | "size" | "mtimeMs" | "ctimeMs" | "ino" | "dev" | "nlink">;

/** Lists folders and stats their entries. Every thread gets the same job, and takes the next free folder. */
export interface ListJob {
  /** Each ends with a slash. */
  folders: string[];
  /** Shared: the next folder to take. */
  next: Int32Array;
}

/** What one thread has read. A folder in which anything failed is left out. */
export interface FolderLists {
  /** For each folder: its position in the job, and its names joined by slashes. */
  folders: [position: number, names: string][];
  /** Of all those names in turn. */
  stats: Float64Array;
}

export function listFolders({ folders, next }: ListJob): FolderLists {
  const listed: FolderLists["folders"] = [];
  const stats: number[] = [];
  for (let position = Atomics.add(next, 0, 1); position < folders.length; position = Atomics.add(next, 0, 1)) {
    const start = stats.length;
    try {
      const folder = folders[position] as string;
      const names = readNames(folder);
      for (const name of names) {
        const { mode, size, mtimeMs, ctimeMs, ino, dev, nlink } = lstatSync(toNative(folder + name));
        stats.push(mode, size, mtimeMs, ctimeMs, ino, dev, nlink);
      }
      listed.push([position, names.join("/")]);
    } catch {
      stats.length = start;
    }
  }
  return { folders: listed, stats: Float64Array.from(stats) };
}

/** One folder's names, and the stat of each by its position. */
export interface FolderList {
  names: string[];
  statOf(position: number): Stat;
}

/** The lists by their folders' positions in the job. */
export function joinLists(parts: FolderLists[]): (FolderList | undefined)[] {
  const lists: FolderList[] = [];
  for (const { folders, stats } of parts) {
    let entries = 0;
    for (const [position, joined] of folders) {
      const [names, first] = [joined ? joined.split("/") : [], entries];
      lists[position] = { names, statOf: (offset) => statAt(stats, (first + offset) * FIELDS) };
      entries += names.length;
    }
  }
  return lists;
}

function statAt(stats: Float64Array, at: number): Stat {
  return {
    mode: stats[at] as number,
    size: stats[at + 1] as number,
    mtimeMs: stats[at + 2] as number,
    ctimeMs: stats[at + 3] as number,
    ino: stats[at + 4] as number,
    dev: stats[at + 5] as number,
    nlink: stats[at + 6] as number,
  };
}
