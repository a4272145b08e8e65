// What is mounted in a workspace belongs to someone else too. An open changes it only if the checkpoint saved it.
import { accessSync, constants, lstatSync, statfsSync } from "node:fs";
import { BentoError, errno } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import type { MountId } from "../../format/label.ts";
import type { Mount } from "../../fs/mounts.ts";
import { parentOf, toNative } from "../../fs/names.ts";
import { isWithin } from "../../fs/paths.ts";
import { scannedMounts } from "../../workspace/mounts.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Existing, OpenRequest } from "./context.ts";
import type { Goal } from "./goal.ts";
import type { Plan } from "./plan.ts";

export interface Mounts {
  /** Mounts that are restored like any folder. */
  writable: Mount[];
  /** The paths of the others. Nothing in them is deleted or written. */
  leftAlone: string[];
  /** Those of `leftAlone` that the checkpoint did not save. */
  foreign: string[];
}

export function sortMounts({ workspace, checkpoint, options }: OpenRequest, goal: Goal, existing: Existing): Mounts {
  const { dir, scan } = existing;
  const saved = checkpoint.label.mounts;
  const known = [...(saved ?? []), ...(workspace.record?.filledMounts ?? [])];
  const result: Mounts = { writable: [], leftAlone: [], foreign: [] };
  for (const mount of scannedMounts(dir, scan)) {
    const { path, id } = mount;
    const inside = [...scan.found.values()].filter((found) => isWithin(parentOf(found.path), path));
    const isCovered =
      options.includeMounts ||
      scan.unseenFolders.has(path) ||
      known.some((other) => other.path === path && other.id === id) ||
      (scan.found.get(path)?.type === "directory" && inside.every((found) => found.path === `${path}/lost+found`)) ||
      // Early checkpoints do not list their mounts, but one that saved a mount has some of its files.
      (!saved && inside.some((found) => found.type === "file" && goal.has(found.path)));
    // A mounted file cannot be replaced by a rename, and nothing can take a mount point's place.
    const types = [scan.found.get(path)?.type, goal.get(path)?.entry.type];
    const canChange = !mount.readOnly && types.every((type) => type === undefined || type === "directory");
    if (isCovered && canChange) result.writable.push(mount);
    else result.leftAlone.push(path);
    if (!isCovered) result.foreign.push(path);
  }
  return result;
}

export function isLeftAlone({ leftAlone }: Mounts, path: string): boolean {
  return leftAlone.some((root) => isWithin(path, root));
}

export function mustNotDelete(mounts: Mounts, path: string): boolean {
  return isLeftAlone(mounts, path) || mounts.writable.some((mount) => mount.path === path);
}

/** Takes the writes into mounts that are left alone out of the plan. Returns the files that are so not restored. */
export function dropMountedWrites(mounts: Mounts, plan: Plan): string[] {
  if (mounts.leftAlone.length === 0) return [];
  plan.modes = plan.modes.filter(({ entry }) => !isLeftAlone(mounts, entry.path));
  const dropped = [...plan.writes].filter(({ entry }) => isLeftAlone(mounts, entry.path));
  for (const wanted of dropped) {
    plan.writes.delete(wanted);
    plan.untouched.add(wanted.entry.path);
  }
  return dropped.flatMap(({ entry }) => (entry.type === "directory" ? [] : entry.path)).sort();
}

/** The scan for the backup, which leaves out foreign mounts so that an undo leaves them alone too. */
export function withoutMounts(scan: Scan, { foreign }: Mounts): Scan {
  if (foreign.length === 0) return scan;
  const isOwn = (path: string): boolean => !foreign.some((root) => isWithin(path, root));
  return {
    ...scan,
    found: new Map([...scan.found].filter(([path]) => isOwn(path))),
    liveFolders: scan.liveFolders.filter(({ path }) => isOwn(path)),
  };
}

/** The mounts that hold this workspace's files once the plan is carried out. */
export function filledMounts({ writable }: Mounts, plan: Plan, earlier: MountId[] = []): MountId[] | undefined {
  const filled = writable.filter(
    ({ path, id }) =>
      earlier.some((other) => other.path === path && other.id === id) ||
      [...plan.writes].some(({ entry }) => entry.size > 0 && isWithin(entry.path, path)),
  );
  return filled.length > 0 ? filled.map(({ path, id }) => ({ path, id })) : undefined;
}

/** Refuses a plan that would fail halfway, at a folder that cannot be written or a mount that is too small. */
export function assertPlanFits({ dir, scan }: Existing, { writable }: Mounts, plan: Plan): void {
  if (scan.found.size === 0) return;
  const native = (path: string): string | Buffer => toNative(`${dir}/${path}`);
  const user = process.geteuid?.() ?? 0;
  const mayChmod = (path: string): boolean => user === 0 || lstatSync(native(path)).uid === user;
  // A volume's top folder is often root's, and open to all.
  plan.modes = plan.modes.filter(
    ({ entry }) => !writable.some(({ path }) => path === entry.path) || mayChmod(entry.path),
  );

  const written = [...plan.writes].map(({ entry }) => entry).filter(({ path }) => !isOutside(path));
  const folders = new Set([...written, ...plan.deletes].map(({ path }) => parentOf(path)));
  const blocked = [...folders].filter((folder) => {
    if (scan.found.get(folder)?.type !== "directory") return false;
    try {
      accessSync(native(folder), constants.W_OK | constants.X_OK);
      return false;
    } catch (error) {
      return errno(error) === "EACCES" ? !mayChmod(folder) : ["EROFS", "EPERM"].includes(errno(error) ?? "");
    }
  });
  const [first] = [...blocked, ...plan.modes.map(({ entry }) => entry.path).filter((path) => !mayChmod(path))].sort();
  if (first !== undefined) {
    throw new BentoError("IO", `The open would change the folder ${first}, which this user may not`, {
      hint: "Run it as that folder's owner, or restore other paths with --path. Nothing was changed.",
    });
  }

  for (const { path } of writable) {
    const { blocks, bavail, bsize } = statfsSync(native(path));
    const onDisk = (size: number): number => Math.ceil(size / bsize) * bsize;
    let room = bavail * bsize;
    for (const found of plan.deletes) if (isWithin(found.path, path)) room += onDisk(found.size);
    // A file is copied beside the one that it replaces, so both are there for a moment.
    for (const entry of blocks === 0 ? [] : written.filter((each) => isWithin(each.path, path))) {
      room -= onDisk(entry.size);
      if (room < 0) {
        throw new BentoError("DISK_FULL", `The mount at ${path} has no room for ${entry.path}`, {
          hint: "Free some space there. Nothing was changed.",
        });
      }
      room += onDisk(scan.found.get(entry.path)?.size ?? 0);
    }
  }
}
