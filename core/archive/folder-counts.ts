import { readdirSync, type Stats, statfsSync } from "node:fs";
import { isRacy } from "../format/entry.ts";

// Listing a folder costs as much as five stats. So, like git's untracked cache, we remember each folder's number of
// names, and list it again only when its inode or change time differs.

/** ext4, XFS, Btrfs, ZFS, tmpfs and overlayfs. Some others, such as a mounted bucket, never change a folder's times. */
const KEEP_FOLDER_TIMES = new Set([0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0x01021994, 0x794c7630]);

/** The inode, change time in milliseconds and number of names of each folder in turn. */
export type FolderCounts = Float64Array;

export function joinFolderCounts(parts: FolderCounts[]): FolderCounts {
  const joined = new Float64Array(parts.reduce((sum, { length }) => sum + length, 0));
  let start = 0;
  for (const part of parts) {
    joined.set(part, start);
    start += part.length;
  }
  return joined;
}

export interface FolderCount {
  names: number;
  isRepository: boolean;
}

/** Counts the names in folders, and lists only those that changed since `earlier` was taken. */
export class FolderCounter {
  private readonly earlier: FolderCounts;
  private readonly slots = new Map<number, number>();
  private readonly startedAt = Date.now();
  private readonly trustedDevices = new Map<number, boolean>();
  /** What may be passed as `earlier` next time. */
  readonly counts: number[] = [];

  constructor(earlier: FolderCounts) {
    this.earlier = earlier;
    for (let slot = 0; slot < earlier.length; slot += 3) this.slots.set(earlier[slot] as number, slot);
  }

  /** `stat` is the folder's own, taken since this counter was made. */
  count(path: string | Buffer, { ino, ctimeMs, dev }: Stats): FolderCount {
    const slot = this.slots.get(ino);
    if (slot !== undefined && this.earlier[slot + 1] === ctimeMs) {
      const names = this.earlier[slot + 2] as number;
      this.counts.push(ino, ctimeMs, names);
      return { names, isRepository: false };
    }
    const listed = readdirSync(path);
    const isRepository = listed.includes(".git");
    const isSettled = !isRacy(ctimeMs * 1000, this.startedAt) && Number.isSafeInteger(ino);
    if (isSettled && !isRepository && this.keepsTimes(dev, path)) this.counts.push(ino, ctimeMs, listed.length);
    return { names: listed.length, isRepository };
  }

  private keepsTimes(device: number, path: string | Buffer): boolean {
    const trusted =
      this.trustedDevices.get(device) ?? (process.platform === "linux" && KEEP_FOLDER_TIMES.has(statfsSync(path).type));
    this.trustedDevices.set(device, trusted);
    return trusted;
  }
}
