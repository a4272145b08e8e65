// A checkpoint stores no owners, so an open takes them from what is in the directory.
import { chmodSync, lchownSync, lstatSync, statSync } from "node:fs";
import { type Owner, type Staging, stagedPath } from "../../archive/unpack.ts";
import { errno } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import { parentOf, toNative } from "../../fs/names.ts";
import type { DirectoryRecord } from "../../workspace/directory-record.ts";
import type { Existing, OpenRequest } from "./context.ts";
import type { Wanted } from "./goal.ts";
import type { Plan } from "./plan.ts";
import type { OpenOptions } from "./types.ts";

const MOST_REMEMBERED = 1000;
const SET_ID_BITS = 0o6000;

function isSame(a: Owner | undefined, b: Owner | undefined): boolean {
  return a?.uid === b?.uid && a?.gid === b?.gid;
}

function ownerReader({ dir, scan }: Existing): (path: string) => Owner | undefined {
  const known = new Map<string, Owner | undefined>();
  return (path) => {
    if (path !== "" && !scan.found.has(path)) return undefined;
    if (!known.has(path)) {
      const stat = lstatSync(toNative(`${dir}/${path}`), { throwIfNoEntry: false });
      known.set(path, stat && { uid: stat.uid, gid: stat.gid });
    }
    return known.get(path);
  };
}

/**
 * Gives each staged path the owner of the one that it replaces. When root opens, a new path gets the owner that it
 * had when an open deleted it, or else its folder's. Returns the paths that were given away.
 */
export function keepOwners(
  { workspace, options }: OpenRequest,
  existing: Existing,
  staging: Staging,
  plan: Plan,
): Wanted[] {
  if (!process.geteuid || !process.getegid || options.owner) return [];
  const isRoot = process.geteuid() === 0;
  const usual = staging.owner ?? { uid: process.geteuid(), gid: process.getegid() };
  const ownerNow = ownerReader(existing);
  const remembered = new Map(workspace.record?.deletedOwners?.map(({ path, ...owner }) => [path, owner]));
  const folders = new Map([["", usual]]);
  const ofFolder = (path: string): Owner => {
    const own = folders.get(path) ?? ownerNow(path) ?? remembered.get(path) ?? ofFolder(parentOf(path));
    // Root's folder in someone's workspace is usually a mount point, whose files the workload must be able to change.
    folders.set(path, own.uid === 0 ? usual : own);
    return folders.get(path) as Owner;
  };

  const changed: Wanted[] = [];
  const taken: string[] = [];
  for (const wanted of plan.writes) {
    const { path, type, mode } = wanted.entry;
    if (isOutside(path)) continue;
    const owner = ownerNow(path) ?? (isRoot ? (remembered.get(path) ?? ofFolder(parentOf(path))) : usual);
    if (isSame(owner, usual)) continue;
    const staged = toNative(stagedPath(staging, path));
    if (!isRoot && owner.uid !== usual.uid) taken.push(path);
    try {
      lchownSync(staged, isRoot ? owner.uid : usual.uid, owner.gid);
    } catch (error) {
      // Not a member of that group, or the id is not mapped in this user namespace.
      if (errno(error) === "EPERM" || errno(error) === "EINVAL") continue;
      throw error;
    }
    if (type === "file" && mode & SET_ID_BITS) chmodSync(staged, mode);
    changed.push(wanted);
  }
  if (taken.length > 0) {
    const which = taken.length === 1 ? taken[0] : `${taken[0]} and ${taken.length - 1} more`;
    options.onNote?.(`Only root can keep another user as a file's owner, so you now own ${which}`);
  }
  return changed;
}

/** The owners that deleted paths would not get back from their folders, added to those noted earlier. */
export function deletedOwners(
  existing: Existing,
  plan: Plan,
  earlier: DirectoryRecord["deletedOwners"] = [],
): DirectoryRecord["deletedOwners"] {
  if (process.geteuid?.() !== 0) return undefined;
  const ownerNow = ownerReader(existing);
  const noted = earlier.filter(({ path }) => !existing.scan.found.has(path));
  for (const { path } of plan.deletes) {
    const owner = ownerNow(path);
    if (owner && !isSame(owner, ownerNow(parentOf(path)))) noted.push({ path, ...owner });
  }
  return noted.length > 0 ? noted.slice(-MOST_REMEMBERED) : undefined;
}

/** Only root can give files away. */
export function ownerFor(dir: string, { owner }: Pick<OpenOptions, "owner">): Owner | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const { uid, gid } = owner ?? statSync(dir, { throwIfNoEntry: false }) ?? { uid: 0, gid: 0 };
  return uid === 0 && gid === 0 ? undefined : { uid, gid };
}
