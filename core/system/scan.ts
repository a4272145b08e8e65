// Finds what has changed in a sandbox since its image, by change times. It needs no listing of the image: a folder's
// record names what is left of the image there, and whoever has the same image can tell what is gone.
import type { Stats } from "node:fs";
import { serverOf } from "../extensions/database-servers.ts";
import type { Entry } from "../format/entry.ts";
import { isWithin } from "../fs/paths.ts";
import type { Operation } from "../operation.ts";
import { fingerprintOf, type ImageFile, imageFileOf } from "./base-image.ts";
import { childOf, type Folder } from "./record.ts";
import { isOnHomeVolume, linkAt, namesAt, type Root, statAt } from "./root.ts";

/** Listed even when unchanged, so that a record tells its image from another. */
const TELLING_FOLDERS = new Set(["", "bin", "etc", "lib", "usr", "usr/bin", "usr/lib", "usr/local", "usr/local/bin"]);

export interface ChangedFile extends Entry {
  uid: number;
  gid: number;
  ctimeMs: number;
}

export interface SystemScan {
  /** Parents first. */
  folders: Folder[];
  files: ChangedFile[];
  /** Changes that this user cannot read, or could not write back. */
  othersChanges: string[];
  /** The data directories of database servers. */
  databases: string[];
}

export function describeFile(path: string, stats: Stats): ChangedFile {
  const { uid, gid, ctimeMs } = stats;
  const content = stats.isSymbolicLink()
    ? { type: "symlink" as const, mode: 0o777, size: 0, target: linkAt(path) }
    : { type: "file" as const, mode: stats.mode & 0o7777, size: stats.size, target: undefined };
  return { path, ...content, mtimeUs: stats.mtimeMs * 1000, hardLinkTo: undefined, uid, gid, ctimeMs };
}

export function scanSystem(root: Root, { signal }: Operation): SystemScan {
  const scan: SystemScan = { folders: [], files: [], othersChanges: [], databases: [] };
  const firstNames = new Map<string, string>();
  const isOurs = (stats: Stats): boolean => root.uid === 0 || stats.uid === root.uid;
  const isReadable = (stats: Stats): boolean => root.uid === 0 || (stats.mode & 0o400) !== 0;
  // A volume may hold the work of an earlier container, which no time tells from a copy of the image.
  const isChanged = (path: string, stats: Stats): boolean =>
    stats.ctimeMs >= root.createdMs || (isOnHomeVolume(root, path) && isOurs(stats));

  function addFile(path: string, stats: Stats): void {
    const inode = stats.isFile() && stats.nlink > 1 ? `${stats.dev}:${stats.ino}` : undefined;
    const hardLinkTo = inode && firstNames.get(inode);
    if (inode && !hardLinkTo) firstNames.set(inode, path);
    scan.files.push({ ...describeFile(path, stats), hardLinkTo });
  }

  /** Returns whether the folder is in the record. */
  function walk(path: string, stats: Stats): boolean {
    signal?.throwIfAborted();
    const leadsHome = root.homeVolume && (isWithin(root.home, path) || isWithin(path, root.home));
    const isListed = isChanged(path, stats) || TELLING_FOLDERS.has(path);
    if (root.isOverlay && !isListed && !leadsHome) return false;
    const names = namesAt(path);
    if (!names && isChanged(path, stats)) scan.othersChanges.push(path);
    if (!names) return false;
    if (isListed && serverOf(names)) scan.databases.push(path);
    const folder: Folder = { path, mode: stats.mode & 0o7777, uid: stats.uid, gid: stats.gid };
    const [position, fileCount] = [scan.folders.push(folder), scan.files.length];
    const kept: [string, ImageFile][] = [];
    const spared: string[] = [];
    for (const name of names) {
      const child = childOf(path, name);
      const found = statAt(child);
      if (!found || root.leavesOut(child, found.isDirectory())) spared.push(name);
      else if (found.isDirectory()) {
        if (walk(child, found)) continue;
        if (isChanged(child, found)) spared.push(name);
        else kept.push([name, { type: "directory" }]);
      } else if (!found.isFile() && !found.isSymbolicLink()) spared.push(name);
      else if (!isChanged(child, found)) kept.push([name, imageFileOf(child, found)]);
      else if (isOurs(found) && isReadable(found)) addFile(child, found);
      else {
        spared.push(name);
        scan.othersChanges.push(child);
      }
    }
    if (!isListed && scan.folders.length === position && scan.files.length === fileCount) return !scan.folders.pop();
    if (kept.length > 0) Object.assign(folder, { kept: kept.map(([name]) => name), fingerprint: fingerprintOf(kept) });
    if (spared.length > 0) folder.spared = spared;
    if (!isChanged(path, stats)) folder.isAsInImage = true;
    return true;
  }

  walk("", statAt("") as Stats);
  return scan;
}
