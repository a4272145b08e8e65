// The three-way open that a migration does: the changes that only the target made stay, and the source wins the rest.

import type { Staging } from "../../../archive/unpack.ts";
import { SETTINGS_FILE } from "../../../config/settings.ts";
import { commitsOnlyIn } from "../../../extensions/git/commits.ts";
import { dotGitOf, gitFoldersAmong, parseRefs, repositoryOf } from "../../../extensions/git/refs.ts";
import { isOutside } from "../../../format/entry.ts";
import type { Checkpoint } from "../../../format/manifest.ts";
import { isWithin } from "../../../fs/paths.ts";
import type { Scan } from "../../../workspace/scan.ts";
import { isOnlyTouched } from "../../diff/change.ts";
import { compareStored } from "../../diff/stored.ts";
import { settingsChange } from "../../diff/working.ts";
import { changesInScan } from "../../diff/working-changes.ts";
import { listShards } from "../../read/contents.ts";
import { cutShortFiles } from "../../save/power-cut.ts";
import type { Contents, Existing, OpenRequest } from "../context.ts";
import { filesInShards, filesOnDisk, objectsOnDiskOrStaged, pathIn } from "../git/files.ts";
import { type Keep, keepFile, keepFolder } from "../git/keep.ts";
import type { Plan } from "../plan.ts";
import { installationFinder, meansItsDeletions, sideChanges } from "./changes.ts";
import { type Division, divide, listKept, type SideChange } from "./divide.ts";
import { isNeededForMerge, isRepositoryState, type MergedRepository, mergeRepository } from "./repository.ts";
import { type MergedSettings, mergeSettingsText } from "./settings.ts";

/** What became of the changes that a migration's target had made. */
export interface MergeReport {
  /** Paths that only the target had changed. They stay as they are. A name that ends in `/` is a whole folder. */
  kept: string[];
  /** Paths that both had changed. They are the source's now, and the backup holds the target's. */
  conflicts: string[];
  /** The new names of the target's commits, where the source has moved the same branch, tag or stash. */
  keptRefs: { repository: string; was: string; ref: string; id: string }[];
}

export interface Merge {
  division: Division;
  repositories: Map<string, MergedRepository>;
  settings: MergedSettings | undefined;
}

/** Adds the target's changes that stay to `keep`. Undefined if it has made none. */
export async function planMerge(
  request: OpenRequest,
  base: Checkpoint,
  contents: Contents,
  existing: Existing,
  keep: Keep,
  theirSettings: string | undefined,
): Promise<Merge | undefined> {
  const { workspace, checkpoint, options } = request;
  const { scan } = existing;
  const { goal } = contents;
  const keepsDeletions = meansItsDeletions(workspace, scan);
  const damaged = new Set(await cutShortFiles(workspace, base.shards, scan, options));
  const ours = sideChanges(scan, await changesInScan(workspace, base, existing, options)).filter(
    ({ path, type }) => (keepsDeletions || type !== undefined) && !damaged.has(path),
  );
  const [edit] = workspace.settingsText === undefined ? [] : await settingsChange(workspace, base);
  const settings = edit && mergeSettingsText(edit.before?.text ?? "", edit.after?.text ?? "", theirSettings ?? "");
  if (ours.length === 0 && !settings) return undefined;

  const installationOf = installationFinder(scan);
  const theirs = (await compareStored(workspace, base, checkpoint, options))
    .filter((pair) => !isOnlyTouched(pair) && !isOutside(pair.path) && pair.path !== SETTINGS_FILE)
    // Shards repeat their files' folders, so one that a changed shard lacks may still be there.
    .filter(({ path, after }) => after || !goal.has(path))
    .map(
      ({ path, layer, before, after }): SideChange => ({
        path,
        type: after?.entry.type,
        installation: installationOf(path, layer, (after ?? before)?.entry.type === "directory"),
      }),
    );
  const { plain, repositories } = await mergeRepositories(request, base, contents, existing, { ours, theirs }, keep);
  const changed = plain.filter(({ path, type }) => type !== undefined || goal.has(path));
  const division = divide(changed, theirs, new Set(scan.servers.map(({ path }) => path)));
  for (const { path } of division.kept) keep.paths.add(path);
  return { division, repositories, settings };
}

/** Merges each repository that the target has changed. Returns the changes that are left to merge as plain files. */
async function mergeRepositories(
  { workspace: { store }, options }: OpenRequest,
  base: Checkpoint,
  { goal, shards }: Contents,
  existing: Existing,
  { ours, theirs }: Record<"ours" | "theirs", SideChange[]>,
  keep: Keep,
): Promise<{ plain: SideChange[]; repositories: Merge["repositories"] }> {
  const { scan } = existing;
  const repositories: Merge["repositories"] = new Map();
  let plain = ours;
  if (!ours.some(({ path }) => dotGitOf(path) !== undefined)) return { plain, repositories };
  for (const folder of gitFoldersAmong([...scan.found.keys(), ...goal.keys()])) {
    const isInFolder = ({ path }: SideChange): boolean => isWithin(path, folder);
    if (!plain.some(isInFolder)) continue;
    const [ourHead, theirHead] = [scan.found.get(`${folder}/HEAD`), goal.get(`${folder}/HEAD`)];
    const [ourChanges, theirChanges] = [plain.filter(isInFolder), theirs.filter(isInFolder)];
    const layer = ourHead?.layer ?? theirHead?.shard?.layer;
    const baseShards = await listShards(
      store,
      base.shards.filter((shard) => shard.layer === layer),
      options,
    );
    const files = {
      base: await filesInShards(store, baseShards, folder, isNeededForMerge, options),
      ours: filesOnDisk(existing, folder, isNeededForMerge),
    };
    if (ourHead && theirHead) {
      const theirFiles = await filesInShards(store, shards, folder, isNeededForMerge, options);
      repositories.set(
        folder,
        mergeRepository({ folder, ...files, theirs: theirFiles, ourChanges, theirChanges }, scan, goal, keep),
      );
      plain = plain.filter(({ path }) => !isRepositoryState(pathIn(folder, path) ?? ""));
      continue;
    }
    // Only one side has the repository, so it stays or goes as a whole.
    const isReplaced = [folder, dotGitOf(folder) ?? folder].some(
      (path) => (goal.get(path)?.entry.type ?? "directory") !== "directory",
    );
    const refsOf = (version: typeof files.base): string =>
      JSON.stringify([parseRefs(version).head, [...parseRefs(version).ids].sort()]);
    const hasWork = !files.base.has("HEAD") || refsOf(files.ours) !== refsOf(files.base);
    const stays = ourHead
      ? hasWork && !isReplaced && !hasFileAbove(folder, theirs)
      : theirChanges.every(({ path }) => path === `${folder}/index`);
    if (stays) keepFolder(keep, scan, goal, folder);
    const listed = [`${folder}/`];
    repositories.set(folder, {
      kept: stays ? listed : [],
      conflicts: !stays && hasWork ? listed : [],
      displaced: [],
      tips: [],
    });
    plain = plain.filter((change) => !isInFolder(change));
  }
  return { plain, repositories };
}

function hasFileAbove(folder: string, changes: SideChange[]): boolean {
  return changes.some(({ path, type }) => type !== undefined && type !== "directory" && isWithin(folder, path));
}

/** Whether the target has changes that the user would be told about. */
export function hasOwnWork({ division, repositories, settings }: Merge): boolean {
  const inGit = [...repositories.values()].some(
    ({ kept, conflicts, displaced }) => kept.length + conflicts.length + displaced.length > 0,
  );
  return (
    inGit ||
    division.kept.length + division.overruled.length > 0 ||
    Boolean(settings?.keepsAny || settings?.hasConflict)
  );
}

/**
 * Names the displaced commits, and reports. It needs the staged plan, which shows whether a commit is in the source's
 * history anyway, and whether both sides made the same change.
 */
export function finishMerge(
  { division, repositories, settings }: Merge,
  existing: Existing,
  staging: Staging,
  plan: Plan,
  keep: Keep,
): MergeReport {
  const undone = undoneBy(plan, existing.scan);
  const report: MergeReport = {
    kept: [...listKept(division.kept), ...(settings?.keepsAny ? [SETTINGS_FILE] : [])],
    conflicts: [
      ...new Set(division.overruled.flatMap(({ change, listedAs }) => (undone.has(change.path) ? listedAs : []))),
    ],
    keptRefs: [],
  };
  if (settings?.hasConflict) report.conflicts.push(SETTINGS_FILE);
  for (const [folder, { kept, conflicts, displaced, tips }] of repositories) {
    report.kept = report.kept.concat(kept);
    report.conflicts.push(...conflicts);
    const objects = displaced.length > 0 ? objectsOnDiskOrStaged(existing, staging, plan, folder) : undefined;
    for (const { name, id, keptAs } of displaced) {
      const isInHistory =
        !name.startsWith("refs/tags/") && objects?.read(id) && commitsOnlyIn(objects, [id], tips).length === 0;
      if (isInHistory) continue;
      keepFile(keep, `${folder}/${keptAs}`, `${id}\n`);
      report.keptRefs.push({ repository: repositoryOf(folder), was: name, ref: keptAs, id });
    }
  }
  report.kept.sort();
  report.conflicts.sort();
  return report;
}

/** The paths whose content the plan changes. A symlink is also rewritten for its time alone. */
function undoneBy({ writes, deletes }: Plan, { found }: Scan): Set<string> {
  const written = [...writes]
    .map(({ entry }) => entry)
    .filter(({ path, target }) => target === undefined || target !== found.get(path)?.target);
  return new Set([...written, ...deletes].map(({ path }) => path));
}
