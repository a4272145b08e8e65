import { BentoError } from "../../errors.ts";
import { STORED_REPOSITORIES } from "../../extensions/git/linked.ts";
import { isOutside, isRacy, sameMetadata, sameStamp } from "../../format/entry.ts";
import { type Checkpoint, isFromGoBento } from "../../format/manifest.ts";
import { hasStamp, putStamp } from "../../format/stamps.ts";
import { parentOf } from "../../fs/names.ts";
import { isWithin } from "../../fs/paths.ts";
import { IGNORE_FILE, matcherFor, type Rules } from "../../workspace/rules.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";
import type { Selection } from "../read/selection.ts";
import type { Contents, Existing, OpenRequest } from "./context.ts";
import type { Goal, Wanted } from "./goal.ts";

/** What Go bento leaves out of every checkpoint. */
const GO_IGNORES = [IGNORE_FILE, "/bin/", ".DS_Store", "Thumbs.db", "*.swp", "*.swo", "*~", "__pycache__/", "*.pyc"];

export interface Plan {
  /** To be created or replaced. */
  writes: Set<Wanted>;
  /** Files with the right size and mode, whose bytes must be compared. */
  toCompare: Set<Wanted>;
  /** Directories that are there with another mode. */
  modes: Wanted[];
  /** Children before their parents. */
  deletes: Found[];
  /** Paths that stay as they are, or absent, whatever the checkpoint holds. */
  untouched: Set<string>;
  /** Whether a file that differs only in its time is replaced. */
  exactTimes: boolean;
}

export interface PlanLimits extends Pick<Plan, "untouched" | "exactTimes"> {
  mustNotDelete(path: string): boolean;
}

export function planOpen(request: OpenRequest, contents: Contents, existing: Existing, limits: PlanLimits): Plan {
  const { untouched, exactTimes } = limits;
  const { checkpoint, selection } = request;
  const { goal } = contents;
  const { scan, index } = existing;
  const plan: Plan = { writes: new Set(), toCompare: new Set(), modes: [], deletes: [], untouched, exactTimes };
  const indexed = new Map(index.shards.map((shard) => [shard.digest, shard]));
  const seals = new Map(checkpoint.label.sealed?.map((seal) => [seal.path, seal]));
  const indexedSeals = new Map(index.sealed.map((seal) => [seal.path, seal]));
  const hasTimes = !isFromGoBento(checkpoint);
  assertPathsExist(selection, goal, scan);

  for (const wanted of goal.values()) {
    const { entry, shard, position } = wanted;
    const { path, type } = entry;
    const now = scan.found.get(path);
    if (untouched.has(path)) continue;
    if (!selection.hasPath(path)) {
      const leadsToSelection =
        type === "directory" && selection.paths.some((root) => isWithin(root, path) && goal.has(root));
      if (leadsToSelection && now?.type !== "directory") plan.writes.add(wanted);
    } else if (now?.type !== type) {
      plan.writes.add(wanted);
    } else if (type === "directory") {
      if (shard && now.mode !== entry.mode) plan.modes.push(wanted);
    } else if (!shard) {
      const known = indexedSeals.get(path);
      const seen = known?.id === seals.get(path)?.id ? known?.seen : undefined;
      if (!seen || !sameStamp(seen, now) || (exactTimes && !sameMetadata(seen, now))) plan.writes.add(wanted);
    } else if (
      !sameMetadata(exactTimes || (type === "symlink" && hasTimes) ? entry : { ...entry, mtimeUs: now.mtimeUs }, now)
    ) {
      plan.writes.add(wanted);
    } else if (type === "file") {
      const [before, seal] = [indexed.get(shard.digest), indexedSeals.get(path)];
      const sameValues = seal?.id === seals.get(path)?.id && !seal?.withheld;
      if (before && sameValues && hasStamp(before.stamps, position, now)) markUnchanged(contents, existing, wanted);
      else (seals.has(path) ? plan.writes : plan.toCompare).add(wanted);
    }
  }
  // A linked worktree's `.git` file is useless without its repository, so all of that is written with it.
  const pointer = goal.get(".git");
  if (pointer?.entry.type === "file" && plan.writes.has(pointer)) {
    for (const wanted of goal.values())
      if (wanted.entry.path.startsWith(`${STORED_REPOSITORIES}/`)) plan.writes.add(wanted);
  }
  if (untouched.size > 0) addMissingFolders(goal, scan, plan);
  plan.deletes = planDeletes(request, goal, scan, plan, limits.mustNotDelete);
  return plan;
}

/** A folder that was to stay deleted comes back if something is written into it. */
function addMissingFolders(goal: Goal, scan: Scan, { writes }: Plan): void {
  // The folders that are added are visited too.
  for (const { entry } of writes) {
    const folder = goal.get(parentOf(entry.path));
    if (folder && scan.found.get(folder.entry.path)?.type !== "directory") writes.add(folder);
  }
}

/** Notes that a file on disk equals its entry, for the index. */
export function markUnchanged(
  { stamps }: Contents,
  { scan, scannedAt }: Existing,
  { entry, shard, position }: Wanted,
): void {
  const now = scan.found.get(entry.path);
  const ofShard = shard && stamps.get(shard);
  if (now && ofShard && !isRacy(now.ctimeUs, scannedAt)) putStamp(ofShard, position, now);
}

function assertPathsExist(selection: Selection, goal: Goal, scan: Scan): void {
  for (const root of selection.paths) {
    if (goal.has(root) || (isOutside(root) && [...goal.keys()].some((path) => isWithin(path, root)))) continue;
    throw new BentoError("NOT_FOUND", `The checkpoint holds no ${root}`, {
      hint: `${scan.found.has(root) ? "It is newer than the checkpoint. " : ""}\`bento inspect REF --files\` lists what it holds.`,
    });
  }
}

function rulesOf(checkpoint: Checkpoint, local: Rules): Rules {
  const { rules, ignore } = checkpoint.label;
  if (rules || !isFromGoBento(checkpoint)) return rules ?? local;
  const listed = Array.isArray(ignore) ? ignore.filter((line) => typeof line === "string") : [];
  return { ...local, ignore: [...GO_IGNORES, ...listed] };
}

/** A path is deleted only if both the checkpoint's rules and the directory's would have saved it. */
function planDeletes(
  { selection, checkpoint }: OpenRequest,
  goal: Goal,
  scan: Scan,
  plan: Plan,
  mustNotDelete: PlanLimits["mustNotDelete"],
): Found[] {
  const theirs = matcherFor(rulesOf(checkpoint, scan.rules));
  const unknown = [...(checkpoint.label.unreadable ?? []), ...scan.unreadable];
  const holdsSurvivor = new Map<string, string>();
  const survives = (path: string): void => {
    for (let folder = parentOf(path); folder && !holdsSurvivor.has(folder); folder = parentOf(folder)) {
      holdsSurvivor.set(folder, path);
    }
  };
  for (const path of [...scan.ignored, ...scan.skipped, ...scan.unreadable]) survives(path);
  for (const { path } of scan.found.values()) if (scan.unseenFolders.has(path)) survives(`${path}/…`);

  const replacedFolders = [...plan.writes]
    .filter(({ entry }) => entry.type !== "directory" && scan.found.get(entry.path)?.type === "directory")
    .map(({ entry }) => entry.path)
    // Such a write is dropped later.
    .filter((path) => !mustNotDelete(path));
  const extras: Found[] = [];
  for (const found of scan.found.values()) {
    const { path, type, layer } = found;
    if (goal.has(path) || isOutside(path) || scan.unseenFolders.has(path)) continue;
    const isDirectory = type === "directory";
    const isCovered =
      !plan.untouched.has(path) &&
      !mustNotDelete(path) &&
      selection.hasPath(path) &&
      selection.hasLayer(layer) &&
      selection.hasLayer(theirs.layerOf(path, isDirectory)) &&
      !unknown.some((root) => isWithin(path, root));
    // An ignored path is deleted too when the checkpoint has a file in place of its folder. The backup holds it.
    const isInTheWay = replacedFolders.some((root) => isWithin(path, root));
    if (isCovered && (isInTheWay || !theirs.isIgnored(path, isDirectory))) extras.push(found);
    else survives(path);
  }

  for (const folder of replacedFolders) {
    const survivor = holdsSurvivor.get(folder);
    if (survivor === undefined) continue;
    throw new BentoError("CONFLICT", `The checkpoint has a file at ${folder}, where this folder holds ${survivor}`, {
      hint: "That path is ignored, unreadable, mounted or in a layer that is not being opened. Move it away first. Nothing was changed.",
    });
  }
  return extras.filter(({ path }) => !holdsSurvivor.has(path)).sort((a, b) => (a.path < b.path ? 1 : -1));
}
