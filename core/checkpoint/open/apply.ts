import * as fs from "node:fs";
import { type Staging, stagedPath } from "../../archive/unpack.ts";
import { errno, isMissing } from "../../errors.ts";
import { byPath, isOutside, sameTime } from "../../format/entry.ts";
import { tempName } from "../../fs/atomic.ts";
import { utimesValue } from "../../fs/io.ts";
import { parentOf, toNative } from "../../fs/names.ts";
import { readTarget } from "../../workspace/walk.ts";
import type { Existing } from "./context.ts";
import type { Wanted } from "./goal.ts";
import type { Plan } from "./plan.ts";

const OWNER_MAY_WRITE = 0o300;

function native(dir: string, path: string): string | Buffer {
  return toNative(`${dir}/${path}`);
}

function lstatIfPresent(path: string | Buffer): fs.Stats | undefined {
  try {
    return fs.lstatSync(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

/** A path that the plan replaces or deletes, and that has changed since the scan. The backup lacks that change. */
export function changedSinceScan({ dir, scan }: Existing, plan: Plan): string | undefined {
  const { found, skipped } = scan;
  const leaving = new Set(plan.deletes.map(({ ino }) => ino));
  const hasChanged = (path: string): boolean => {
    const parent = parentOf(path);
    if (isOutside(path) || (parent !== "" && found.get(parent)?.type !== "directory")) return false;
    const [before, now] = [found.get(path), lstatIfPresent(native(dir, path))];
    // Where case is ignored, a new name can find a file that is about to be deleted.
    if (!before) return now !== undefined && !leaving.has(now.ino) && !skipped.includes(path);
    if (before.type === "directory") return now !== undefined && !now.isDirectory();
    return now !== undefined && !(now.ino === before.ino && sameTime(now.ctimeMs * 1000, before.ctimeUs));
  };
  for (const { path } of plan.deletes) if (hasChanged(path)) return path;
  for (const { entry } of plan.writes) if (hasChanged(entry.path)) return entry.path;
  return undefined;
}

/** Moves what is staged into place. Returns the files that were renamed one by one, which changes their stamps. */
export function applyPlan({ dir, scan }: Existing, staging: Staging, plan: Plan): Wanted[] {
  const folders: Wanted[] = [];
  const files: Wanted[] = [];
  for (const wanted of plan.writes) {
    if (!isOutside(wanted.entry.path)) (wanted.entry.type === "directory" ? folders : files).push(wanted);
  }
  const modes = new Map(plan.modes.map(({ entry }) => [entry.path, entry.mode]));
  const unlock = (folder: string): void => {
    const found = scan.found.get(folder);
    if (found?.type !== "directory" || (found.mode & OWNER_MAY_WRITE) === OWNER_MAY_WRITE) return;
    fs.chmodSync(native(dir, folder), found.mode | OWNER_MAY_WRITE);
    if (!modes.has(folder)) modes.set(folder, found.mode);
  };

  for (const { path, type } of plan.deletes) {
    unlock(parentOf(path));
    // No chmod for a deleted folder: its path may soon lead through a new symlink.
    if (remove(native(dir, path), type === "directory")) modes.delete(path);
  }

  const renamed: Wanted[] = [];
  const arrived = new Set<string>();
  // Parents before their children, so that a new folder arrives whole, with one rename.
  for (const wanted of folders.sort((a, b) => byPath(a.entry, b.entry)).concat(files)) {
    const { path, type } = wanted.entry;
    const isFolder = type === "directory";
    if (arrived.has(parentOf(path))) {
      if (isFolder) arrived.add(path);
      continue;
    }
    unlock(parentOf(path));
    const wasFolder = scan.found.get(path)?.type === "directory";
    if (isFolder || wasFolder) remove(native(dir, path), wasFolder);
    if (wasFolder) modes.delete(path);
    const moved = moveIn(dir, staging, wanted);
    if (isFolder && moved) arrived.add(path);
    if (!isFolder) renamed.push(wanted);
  }

  // Every staged folder was made as the staging area was, so most have their mode already.
  const stagedMode = fs.lstatSync(stagedPath(staging, "")).mode & 0o7777;
  for (const { entry } of folders) {
    if (entry.mode !== stagedMode || !arrived.has(entry.path)) modes.set(entry.path, entry.mode);
  }
  // Children first: a parent may become one that we cannot enter.
  for (const [path, mode] of [...modes].sort(([a], [b]) => (a < b ? 1 : -1))) fs.chmodSync(native(dir, path), mode);
  return renamed;
}

/** Returns whether the path is gone. */
function remove(path: string | Buffer, isFolder: boolean): boolean {
  try {
    if (isFolder) fs.rmdirSync(path);
    else fs.unlinkSync(path);
    return true;
  } catch (error) {
    // A folder stays if it is a mount point, or if something has just been put in it.
    const stays = isFolder && ["ENOTEMPTY", "EEXIST", "EBUSY"].includes(errno(error) ?? "");
    if (!stays && !isMissing(error)) throw error;
    return !stays;
  }
}

/** Renames from staging. Returns false if the path is on another mount, where a folder arrives empty. */
function moveIn(dir: string, staging: Staging, { entry }: Wanted): boolean {
  const { owner, keepTimes } = staging;
  const [from, to] = [toNative(stagedPath(staging, entry.path)), native(dir, entry.path)];
  try {
    fs.renameSync(from, to);
    return true;
  } catch (error) {
    if (errno(error) !== "EXDEV") throw error;
  }
  const temp = native(dir, `${parentOf(entry.path)}/${tempName()}`);
  try {
    if (entry.type === "directory") fs.mkdirSync(temp);
    else if (entry.type === "symlink") fs.symlinkSync(toNative(readTarget(from)), temp);
    else fs.copyFileSync(from, temp);
    if (owner) fs.lchownSync(temp, owner.uid, owner.gid);
    if (entry.type === "file") fs.chmodSync(temp, entry.mode);
    if (keepTimes && entry.type !== "directory") fs.lutimesSync(temp, Date.now() / 1000, utimesValue(entry.mtimeUs));
    fs.renameSync(temp, to);
  } finally {
    fs.rmSync(temp, { force: true, recursive: true });
  }
  return false;
}
