import type { Staging } from "../../../archive/unpack.ts";
import { commitsOnlyIn } from "../../../extensions/git/commits.ts";
import {
  dotGitOf,
  gitFoldersAmong,
  isRefFile,
  parseRefs,
  type Refs,
  repositoryOf,
  shortRefName,
} from "../../../extensions/git/refs.ts";
import type { Existing } from "../context.ts";
import type { Plan } from "../plan.ts";
import type { TakenAway } from "../types.ts";
import { filesAfterPlan, filesOnDisk, objectsOnDiskOrStaged, pathIn } from "./files.ts";
import type { Keep } from "./keep.ts";

/** The commits, branches, tags and stashes that a staged plan removes from the directory's repositories. */
export function findTakenAway(existing: Existing, staging: Staging, plan: Plan, keep: Keep): TakenAway[] {
  if (existing.scan.found.size === 0) return [];
  const changed = [...plan.deletes, ...[...plan.writes].map(({ entry }) => entry)]
    .map(({ path }) => path)
    .filter((path) => dotGitOf(path) !== undefined);
  if (changed.length === 0) return [];
  return gitFoldersAmong(existing.scan.found.keys()).flatMap((folder): TakenAway[] => {
    const names = changed.flatMap((path) => pathIn(folder, path) ?? []);
    const repository = repositoryOf(folder);
    // That format is not read, so only the fact can be told.
    if (names.some((name) => name.startsWith("reftable/"))) {
      return [{ repository, branches: [], tags: [], stashes: [], commits: [], refsUnknown: true }];
    }
    if (!names.some(isRefFile)) return [];
    const files = filesOnDisk(existing, folder, isRefFile);
    const [before, after] = [parseRefs(files), parseRefs(filesAfterPlan(files, staging, plan, folder, isRefFile))];
    for (const [path, text] of keep.files) after.ids.set(pathIn(folder, path) ?? "", text.trim());

    const removed = (prefix: string): string[] =>
      [...before.ids.keys()]
        .filter((name) => name.startsWith(prefix) && !after.ids.has(name))
        .map(shortRefName)
        .sort();
    const [branches, tags] = [removed("refs/heads/"), removed("refs/tags/")];
    const stashes = before.stashes.filter(({ id }) => !after.stashes.some((other) => other.id === id)).reverse();
    const staying = new Set([...after.ids.values(), ...ownTips(after)]);
    const tips = ownTips(before).filter((id) => !staying.has(id));
    const commits =
      tips.length > 0 ? commitsOnlyIn(objectsOnDiskOrStaged(existing, staging, plan, folder), tips, staying) : [];
    const count = branches.length + tags.length + stashes.length + commits.length;
    return count > 0 ? [{ repository, branches, tags, stashes, commits }] : [];
  });
}

/** What only a remote's branch leads to can be fetched again. */
function ownTips({ ids, head }: Refs): string[] {
  return [
    ...[...ids].flatMap(([name, id]) => (/^refs\/(heads|tags|bento)\//.test(name) ? id : [])),
    ...(head ? [head] : []),
  ];
}
