import { join } from "node:path";
import { messageOf } from "../errors.ts";
import type { DatabaseServer } from "../extensions/database-servers.ts";
import { realPath } from "../extensions/files.ts";
import { ALTERNATES, BORROWED_OBJECTS, lenderSource, lendersOf } from "../extensions/git/alternates.ts";
import { type GitSource, isForeign } from "../extensions/git/layout.ts";
import { linkedSources } from "../extensions/git/linked.ts";
import type { Host } from "../extensions/host.ts";
import { inside } from "../fs/paths.ts";
import type { Walk } from "./walk.ts";

export interface Source extends GitSource {
  /** Set for files outside the workspace, which no rule assigns to a layer. */
  layer?: string;
}

/** A git repository or a database: files that are of use only if they are saved in one consistent state. */
export interface LiveFolder {
  /** In the workspace; "." for its root. */
  path: string;
  /** Absent for a repository. */
  server?: DatabaseServer;
  sources: Source[];
}

export function holds({ sources }: LiveFolder, path: string): boolean {
  return sources.some(
    ({ stored, layer, skip }) =>
      path.startsWith(stored) && path.startsWith("/") === (layer !== undefined) && !skip(path.slice(stored.length)),
  );
}

type Context = Pick<Host, "dir" | "note">;

/** The repositories and databases that a walk entered, with the parts of them that lie outside the workspace. */
export function findLiveFolders(walk: Walk, context: Context, looksAt: (layer: string) => boolean): LiveFolder[] {
  const isLookedAt = (path: string): boolean => path === "" || looksAt(walk.found.get(path)?.layer ?? "");
  const inWorkspace = (path: string, skip: Source["skip"]): LiveFolder => ({
    path: path || ".",
    sources: [{ dir: join(context.dir, path), stored: path && `${path}/`, skip }],
  });
  const repositories: LiveFolder[] = [];
  const repositoryOf = (path: string): LiveFolder | undefined => repositories.find((one) => holds(one, path));
  const gitDirs = walk.gitDirs.filter(isLookedAt).sort();
  for (const path of gitDirs) if (!repositoryOf(path)) repositories.push(inWorkspace(path, isForeign));

  for (const path of gitDirs) {
    const prefix = path && `${path}/`;
    noteLinksOut(walk, [`${prefix}objects`, `${prefix}refs`], context);
    const alternates = walk.found.get(prefix + ALTERNATES);
    const borrower = repositoryOf(`${prefix}HEAD`);
    if (alternates?.type !== "file" || !borrower) continue;
    const { within, outside } = lendersOf(join(context.dir, path), context);
    const stored = `${BORROWED_OBJECTS}/${prefix}objects/`;
    for (const dir of outside) borrower.sources.push({ ...lenderSource(dir, stored), layer: alternates.layer });
    // The borrower's refs need the lender's objects of the same moment, so the two are read as one.
    for (const lender of within.map(repositoryOf)) {
      if (!lender || lender === borrower || !repositories.includes(lender)) continue;
      borrower.sources.push(...lender.sources);
      repositories.splice(repositories.indexOf(lender), 1);
    }
  }

  const servers = walk.servers.filter(({ path }) => isLookedAt(path));
  const databases: LiveFolder[] = [];
  for (const { path, server } of servers) {
    if (!databases.some((outer) => holds(outer, path))) databases.push({ ...inWorkspace(path, () => false), server });
  }
  return [...repositories, ...linkedRepositories(walk, context, looksAt), ...databases];
}

/** The outside repositories of linked worktrees and submodules. */
function linkedRepositories(walk: Walk, context: Context, looksAt: (layer: string) => boolean): LiveFolder[] {
  const carried: string[] = [];
  const outermostFirst = walk.repositories.toSorted((a, b) => (a === "." ? -1 : b === "." ? 1 : a.length - b.length));
  return outermostFirst.flatMap((path) => {
    const pointer = walk.found.get(path === "." ? ".git" : `${path}/.git`);
    if (!pointer || !looksAt(pointer.layer)) return [];
    noteLinksOut(walk, [pointer.path], context);
    try {
      const sources = pointer.type === "file" ? linkedSources(context, path === "." ? "" : path, carried) : [];
      return sources.length > 0 ? { path, sources: sources.map((one) => ({ ...one, layer: pointer.layer })) } : [];
    } catch (error) {
      context.note(`The repository of a linked git worktree could not be saved: ${messageOf(error)}`);
      return [];
    }
  });
}

function noteLinksOut({ found }: Walk, paths: string[], { dir, note }: Context): void {
  for (const path of paths.filter((one) => found.get(one)?.type === "symlink")) {
    const target = realPath(join(dir, path));
    if (inside(dir, target) === undefined) note(`${path} is a symlink to ${target}, so that git history is not saved`);
  }
}
