// Reads a repository's refs from its files, which may be on disk or in a checkpoint. Git may not be installed.

/** The files of one git folder, by their paths in it. */
export type GitFiles = ReadonlyMap<string, Buffer>;

export interface Stash {
  id: string;
  message: string;
}

export interface Refs {
  /** Object ids by full name. Symbolic refs are left out. */
  ids: Map<string, string>;
  /** The full name of the current branch. None when HEAD is detached. */
  branch: string | undefined;
  /** The current commit. None before the first. */
  head: string | undefined;
  /** Oldest first. */
  stashes: Stash[];
}

export const STASH = "refs/stash";

const ID = /^(?:[\da-f]{64}|[\da-f]{40})(?=\s|$)/;
const GIT_FOLDER = /^(?:.*?\/)??\.git(?=\/|$)/s;

/** Whether `parseRefs` reads this file. */
export function isRefFile(path: string): boolean {
  if (path.startsWith("refs/")) return !path.endsWith(".lock");
  return path === "HEAD" || path === "packed-refs" || path === `logs/${STASH}`;
}

export function parseRefs(files: GitFiles): Refs {
  const text = (path: string): string => files.get(path)?.toString() ?? "";
  const ids = new Map<string, string>();
  for (const line of text("packed-refs").split("\n")) {
    const id = ID.exec(line)?.[0];
    if (id && isRefName(line.slice(id.length + 1))) ids.set(line.slice(id.length + 1), id);
  }
  for (const path of files.keys()) {
    const id = path.startsWith("refs/") && isRefFile(path) && ID.exec(text(path))?.[0];
    if (id) ids.set(path, id);
  }
  const branch = /^ref: (refs\/.+)$/m.exec(text("HEAD"))?.[1];
  const stashes = text(`logs/${STASH}`)
    .split("\n")
    .flatMap((line): Stash[] => {
      const id = ID.exec(line.slice(line.indexOf(" ") + 1))?.[0];
      return id ? [{ id, message: line.split("\t")[1] ?? "" }] : [];
    });
  return { ids, branch, head: branch ? ids.get(branch) : ID.exec(text("HEAD"))?.[0], stashes };
}

/** A name from `packed-refs` can become a path, so it must not lead out of `refs`. */
function isRefName(name: string): boolean {
  return /^refs(\/[^./\\\0][^/\\\0]*)+$/.test(name);
}

export function shortRefName(name: string): string {
  return name.replace(/^refs\/(heads\/|tags\/)?/, "");
}

/** The `.git` that a path is or lies in. */
export function dotGitOf(path: string): string | undefined {
  return path.includes(".git") && !path.startsWith("/") ? GIT_FOLDER.exec(path)?.[0] : undefined;
}

/** The git folders among some paths, innermost first: each `.git`, and those of the submodules in it. */
export function gitFoldersAmong(paths: Iterable<string>): string[] {
  const folders = new Set<string>();
  for (const path of paths) {
    const dotGit = path.endsWith("/HEAD") ? dotGitOf(path) : undefined;
    if (dotGit === undefined) continue;
    const rest = path.slice(dotGit.length, -"/HEAD".length);
    if (rest === "" || (rest.startsWith("/modules/") && !/^\/modules\/.+\/(logs|refs|worktrees)(\/|$)/s.test(rest))) {
      folders.add(dotGit + rest);
    }
  }
  return [...folders].sort((a, b) => b.length - a.length);
}

/** The folder that a `.git` is in; "." for the workspace's root. */
export function repositoryOf(gitFolder: string): string {
  return gitFolder.replace(/\/?\.git$/, "") || ".";
}
