// The first half of an open: it works out every change and stages it. The directory's files are only read.
import type { OpenRequest } from "./context.ts";
import { foldersOfKeptFiles, type Keep } from "./git/keep.ts";
import { keepOutsideWorktrees } from "./git/worktrees.ts";
import type { Wanted } from "./goal.ts";
import { finishMerge, type Merge, type MergeReport } from "./merge/merge.ts";
import { assertPlanFits, dropMountedWrites, type Mounts, mustNotDelete, sortMounts } from "./mounts.ts";
import { type OutsideWrites, planOutside } from "./outside.ts";
import { keepOwners } from "./owners.ts";
import { type Plan, planOpen } from "./plan.ts";
import type { Prepared } from "./prepare.ts";
import { restoreSecrets } from "./secrets.ts";
import { dropIfSame, stageFiles, stageFoldersAndHardLinks, stageSymlinks } from "./stage.ts";
import { copyTimes, freshenTimes, keepsExactTimes, type NewTimes } from "./times.ts";

export interface Decision {
  plan: Plan;
  mounts: Mounts;
  outside: OutsideWrites;
  underMounts: string[];
  missingSecrets: string[];
  merged: MergeReport | undefined;
  /** Staged files that were changed after they were unpacked, and so need new stamps. */
  altered: Wanted[];
}

export async function decide(
  request: OpenRequest,
  { contents, existing, staging, prestaged }: Prepared,
  keep: Keep,
  merge: Merge | undefined,
): Promise<Decision> {
  const { options } = request;
  const { goal } = contents;
  const worktrees = await keepOutsideWorktrees(request, contents, existing, keep, merge !== undefined);
  const mounts = sortMounts(request, goal, existing);
  const keptFolders = foldersOfKeptFiles(keep);
  const plan = planOpen(request, contents, existing, {
    untouched: new Set(keep.paths),
    exactTimes: keepsExactTimes(request, existing.scan),
    mustNotDelete: (path) => keptFolders.has(path) || mustNotDelete(mounts, path),
  });
  if (!prestaged) await stageFiles(request, contents, existing, staging, plan);
  const linked = options.dryRun ? [] : stageFoldersAndHardLinks(goal, staging, plan, prestaged);
  const secrets = await restoreSecrets(request, contents, existing, staging, plan);
  for (const wanted of secrets.restored) dropIfSame(contents, existing, staging, plan, wanted);
  const underMounts = dropMountedWrites(mounts, plan);
  assertPlanFits(existing, mounts, plan);
  const outside = planOutside(request, contents, existing, staging, plan, secrets.missing);
  const merged = merge && finishMerge(merge, existing, staging, plan, keep);

  for (const path of mounts.foreign)
    options.onNote?.(`${path} is left alone: it was mounted after the checkpoint was saved`);
  if (!merge && [...keep.paths].some((path) => !goal.has(path) && existing.scan.found.has(path))) {
    for (const worktree of worktrees) options.onNote?.(`The git worktree ${worktree} keeps its branch and its commits`);
  }
  const altered = [...linked, ...secrets.restored].filter((wanted) => plan.writes.has(wanted));
  return { plan, mounts, outside, underMounts, missingSecrets: secrets.missing, merged, altered };
}

/** Completes what is staged with symlinks, owners and times. */
export function finishStaging(
  request: OpenRequest,
  { contents, existing, staging, prestaged }: Prepared,
  plan: Plan,
): NewTimes {
  stageSymlinks(staging, plan, request.options);
  const owned =
    prestaged && !request.workspace.record?.deletedOwners ? [] : keepOwners(request, existing, staging, plan);
  let times: NewTimes = { written: [], touched: [] };
  if (request.options.repair) times = copyTimes(existing, staging, plan);
  else if (staging.keepTimes && !plan.exactTimes) times = freshenTimes(request, contents.goal, existing, staging, plan);
  return { ...times, written: times.written.concat(owned) };
}
