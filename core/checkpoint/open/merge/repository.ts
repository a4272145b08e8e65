// Git's files cannot be merged one by one: an index belongs to a HEAD, and a ref needs its objects.
import { type GitFiles, isRefFile, parseRefs, type Refs, STASH } from "../../../extensions/git/refs.ts";
import { stagedContent } from "../../../extensions/git/tracked.ts";
import type { Scan } from "../../../workspace/scan.ts";
import { pathIn } from "../git/files.ts";
import { type Keep, keepFile, keepFolder, keepObjects, keepRef } from "../git/keep.ts";
import type { Goal } from "../goal.ts";
import type { SideChange } from "./divide.ts";
import { type DisplacedRef, divideRefs, hasMoved, mayKeepCheckout } from "./refs.ts";

/** An unfinished merge, rebase, pick or bisection. With the reftable format, all refs. */
const OPERATION =
  /^((MERGE|CHERRY_PICK|REVERT)_HEAD|BISECT_\w+|(rebase-merge|rebase-apply|sequencer|reftable)(\/.*)?)$/s;
/** What else belongs to HEAD. */
const CHECKOUT = /^(index|sharedindex\.\w+|logs\/HEAD|[A-Z_]+)$/;
/** The source's version is taken, except for what `divideRefs` and `keepObjects` keep. */
const REFS_AND_OBJECTS =
  /^(packed-refs|info\/refs|gc\.(log|pid)|(refs|logs|objects)(?!\/info\/alternates$)(\/.*)?|.*\.lock)$/s;

export function isNeededForMerge(name: string): boolean {
  return isRefFile(name) || name === "index" || name === "shallow" || /^worktrees\/[^/]+\/HEAD$/.test(name);
}

/** Whether a path in a git folder is merged here, and not as a plain file such as `config`. */
export function isRepositoryState(name: string): boolean {
  return (
    [OPERATION, CHECKOUT, REFS_AND_OBJECTS].some((pattern) => pattern.test(name)) ||
    /^(shallow|worktrees(\/.*)?)$/s.test(name)
  );
}

export interface RepositoryVersions {
  folder: string;
  base: GitFiles;
  ours: GitFiles;
  theirs: GitFiles;
  ourChanges: SideChange[];
  theirChanges: SideChange[];
}

export interface MergedRepository {
  /** Paths to list: refs, and `HEAD` or `index` for the checkout. */
  kept: string[];
  conflicts: string[];
  displaced: DisplacedRef[];
  /** The ends of the source's own history. A displaced commit that lies in it needs no name. */
  tips: string[];
}

/** Adds to `keep` what stays of a repository that both sides have. */
export function mergeRepository(versions: RepositoryVersions, scan: Scan, goal: Goal, keep: Keep): MergedRepository {
  const { folder } = versions;
  const [base, ours, theirs] = [parseRefs(versions.base), parseRefs(versions.ours), parseRefs(versions.theirs)];
  const namesOf = (changes: SideChange[]): string[] => changes.flatMap(({ path }) => pathIn(folder, path) ?? []);
  const [ourNames, theirNames] = [namesOf(versions.ourChanges), namesOf(versions.theirChanges)];
  const idBytes = (ours.head ?? base.head)?.length === 64 ? 32 : 20;
  // Nearly every git command rewrites the index, so what counts is whether it lists other content.
  const [before, ourIndex, theirIndex] = [versions.base, versions.ours, versions.theirs].map((files) =>
    stagedContent(files.get("index"), idBytes),
  );
  const weMoved = hasMoved(base, ours) || ourNames.some((name) => OPERATION.test(name));
  const theyMoved = !mayKeepCheckout(base, ours, theirs) || theirNames.some((name) => OPERATION.test(name));
  const keepsCheckout = !theyMoved && (weMoved || (ourIndex !== before && theirIndex === before));
  const { kept, displaced } = divideRefs(base, ours, theirs, keepsCheckout);

  for (const name of kept) keepRef(keep, scan, folder, name, ours.ids.get(name));
  for (const path of keepsCheckout ? [...scan.found.keys(), ...goal.keys()] : []) {
    const name = pathIn(folder, path) ?? "";
    if (OPERATION.test(name) || CHECKOUT.test(name)) keep.paths.add(path);
  }
  const worktrees = (names: string[]): Set<string> =>
    new Set(names.flatMap((name) => /^worktrees\/[^/]+/.exec(name)?.[0] ?? []));
  const theirWorktrees = worktrees(theirNames);
  const keptWorktrees = [...worktrees(ourNames)].filter((worktree) => {
    const { branch = "" } = parseRefs(new Map([["HEAD", versions.ours.get(`${worktree}/HEAD`) ?? Buffer.alloc(0)]]));
    return kept.includes(branch) || (!theirWorktrees.has(worktree) && theirs.ids.get(branch) === base.ids.get(branch));
  });
  for (const worktree of keptWorktrees) keepFolder(keep, scan, goal, `${folder}/${worktree}`);
  const keepsShallow = ourNames.includes("shallow");
  if (keepsShallow) keepShallowList(versions, theirNames.includes("shallow"), keep);
  if (keepsCheckout || keepsShallow || kept.length + displaced.length + keptWorktrees.length > 0)
    keepObjects(keep, scan, goal, folder);

  const listed = kept.filter((name) => !name.startsWith("refs/remotes/"));
  if (keepsCheckout && ours.branch !== base.branch) listed.push("HEAD");
  else if (keepsCheckout && !kept.includes(ours.branch ?? "")) listed.push(weMoved ? "HEAD" : "index");
  const lost = keepsCheckout ? [] : ourNames.flatMap((name) => OPERATION.exec(name)?.[0].split("/")[0] ?? []);
  if (!keepsCheckout && !weMoved && ourIndex !== before && ourIndex !== theirIndex) lost.push("index");
  return {
    kept: listed.map((name) => `${folder}/${name}`),
    conflicts: [...new Set(lost)].map((name) => `${folder}/${name}`),
    displaced,
    tips: historyTips(theirs),
  };
}

/** A stash or a remote's branch does not count: `git stash pop` or a fetch can take it away, and its commits with it. */
function historyTips({ ids, head }: Refs): string[] {
  const own = [...ids].filter(([name]) => name !== STASH && !name.startsWith("refs/remotes/"));
  return [...own.map(([, id]) => id), ...(head ? [head] : [])];
}

/** `shallow` lists the commits whose parents are missing. Each side's history ends at its own. */
function keepShallowList({ folder, ours, theirs }: RepositoryVersions, bothChanged: boolean, keep: Keep): void {
  const path = `${folder}/shallow`;
  const lines = [ours, theirs].flatMap(
    (files) =>
      files
        .get("shallow")
        ?.toString()
        .match(/^[\da-f]+$/gm) ?? [],
  );
  if (!bothChanged) keep.paths.add(path);
  else if (lines.length > 0) keepFile(keep, path, `${[...new Set(lines)].sort().join("\n")}\n`);
}
