// Build tools take a file that is older than their output for unchanged. Outputs can be ignored or outside the
// workspace, where an open cannot put them back, so a file whose content changes gets the current time.

import { lutimesSync } from "node:fs";
import { type Staging, stagedPath } from "../../archive/unpack.ts";
import { textOf } from "../../extensions/files.ts";
import { isOutside } from "../../format/entry.ts";
import { isFromGoBento } from "../../format/manifest.ts";
import { utimesValue } from "../../fs/io.ts";
import { toNative } from "../../fs/names.ts";
import type { Scan } from "../../workspace/scan.ts";
import { isRecreated } from "../../workspace/workspace.ts";
import type { Existing, OpenRequest } from "./context.ts";
import type { Goal, Wanted } from "./goal.ts";
import type { Plan } from "./plan.ts";
import { hardLinkGroups } from "./stage.ts";

/** Times that are closer count as equal. */
const STEP_US = 2;
const OUTPUT_FOLDER = /(^|\/)(out|output|build|_build|dist|target|obj|bin|gen|generated)(\/|$)/;
const OUTPUT_SUFFIX = /\.(o|obj|a|so|dylib|dll|exe|out|bin|class|jar|beam|elc|wasm|map|pdf|stamp|tsbuildinfo)$/;

/** Whether the directory has no files, ignored ones included, and so no build that could go stale. */
export function holdsNoFiles({ found, unseen, ignored }: Scan): boolean {
  if (unseen.length > 0 || ignored.length > 0) return false;
  for (const { path, type } of found.values()) if (type !== "directory" && !isOutside(path)) return false;
  return true;
}

export function keepsExactTimes({ options, checkpoint, workspace: { record } }: OpenRequest, scan: Scan): boolean {
  if (options.repair || isFromGoBento(checkpoint)) return false;
  return (
    options.keepTimes ?? (holdsNoFiles(scan) || (record?.opening !== undefined && record.openingKeepsTimes === true))
  );
}

export interface NewTimes {
  /** Staged files whose time has been changed. */
  written: Wanted[];
  /** Files that stay in place, and get their entry's new time when the plan is applied. */
  touched: Wanted[];
  /** The first and last time given, in microseconds. */
  range?: [number, number];
}

/** Gives the staged files the current time, in the order that their saved times have. */
export function freshenTimes(
  { workspace, checkpoint }: OpenRequest,
  goal: Goal,
  { dir, scan }: Existing,
  staging: Staging,
  plan: Plan,
): NewTimes {
  const isInput = ({ entry: { path, type }, shard }: Wanted): boolean =>
    type === "file" && !isOutside(path) && shard?.layer !== "build-cache" && !`/${path}`.includes("/.git/");
  const isOwn = (wanted: Wanted): boolean => isInput(wanted) && wanted.shard?.layer !== "deps";
  // No build here has seen an earlier version of a file that another workspace's directory lacks.
  const isOtherWork =
    scan.ignored.length === 0 && (workspace.id !== checkpoint.label.workspaceId || isRecreated(workspace));
  // Installers give new dependencies old times too, so builds do not rely on those.
  const chosen = new Set(
    [...plan.writes].filter(
      (each) => (isOwn(each) && !isOtherWork) || (isInput(each) && scan.found.has(each.entry.path)),
    ),
  );
  if (chosen.size === 0) return { written: [], touched: [] };
  // All names of a file share its time.
  const otherNames = hardLinkGroups(goal).filter((names) => names.some((name) => chosen.has(name)));
  const written = [...new Set([...chosen, ...otherNames.flat().filter((name) => plan.writes.has(name))])];

  // A restored output may have been out of date when it was saved. What was newer than it must stay newer.
  const targets = new Set((textOf(`${dir}/Makefile`) ?? "").match(/^[^\s:=#]+(?=[ \t]*:(?!=))/gm));
  const looksBuilt = ({ entry: { path } }: Wanted): boolean =>
    OUTPUT_FOLDER.test(path) || OUTPUT_SUFFIX.test(path) || targets.has(path);
  const oldestOutputUs = written
    .filter((wanted) => isOwn(wanted) && looksBuilt(wanted))
    .reduce((oldest, { entry }) => Math.min(oldest, entry.mtimeUs), Infinity);
  const staysNewer = (wanted: Wanted): boolean => {
    const { path, mtimeUs } = wanted.entry;
    if (mtimeUs <= oldestOutputUs || plan.writes.has(wanted) || plan.untouched.has(path)) return false;
    return isOwn(wanted) && !looksBuilt(wanted) && scan.found.get(path)?.type === "file";
  };
  const touched = oldestOutputUs === Infinity ? [] : [...goal.values()].filter(staysNewer);

  const startUs = Date.now() * 1000;
  const saved = [...new Set([...written, ...touched].map(({ entry }) => entry.mtimeUs))].sort((a, b) => a - b);
  const fresh = new Map(saved.map((mtimeUs, rank) => [mtimeUs, startUs + rank * STEP_US]));
  for (const wanted of touched) wanted.entry = { ...wanted.entry, mtimeUs: fresh.get(wanted.entry.mtimeUs) ?? startUs };
  for (const wanted of written) setStagedTime(staging, wanted, fresh.get(wanted.entry.mtimeUs) ?? startUs);
  return { written, touched, range: [startUs, startUs + saved.length * STEP_US] };
}

/** For a repair: each staged file gets the time of the damaged file that it replaces. */
export function copyTimes({ scan }: Existing, staging: Staging, plan: Plan): NewTimes {
  const written = [...plan.writes].filter(({ entry }) => scan.found.get(entry.path)?.type === "file");
  for (const wanted of written)
    setStagedTime(staging, wanted, Math.floor(scan.found.get(wanted.entry.path)?.mtimeUs ?? 0));
  return { written, touched: [] };
}

function setStagedTime(staging: Staging, wanted: Wanted, mtimeUs: number): void {
  wanted.entry = { ...wanted.entry, mtimeUs };
  lutimesSync(toNative(stagedPath(staging, wanted.entry.path)), Date.now() / 1000, utimesValue(mtimeUs));
}

export function touchInPlace(dir: string, touched: Wanted[]): void {
  for (const { entry } of touched) {
    try {
      lutimesSync(toNative(`${dir}/${entry.path}`), Date.now() / 1000, utimesValue(entry.mtimeUs));
    } catch {
      // It is another user's, or has just been deleted. Its content is right either way.
    }
  }
}
