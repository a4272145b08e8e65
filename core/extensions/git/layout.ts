// What the files in a git directory are for. Paths are relative to that directory. See gitrepository-layout(5).

/** Files of one git directory on disk, and where a checkpoint holds them. */
export interface GitSource {
  dir: string;
  /** What their paths in the checkpoint start with: empty, or ending in a slash. */
  stored: string;
  /** Whether `dir` is an `objects` folder itself. */
  isObjects?: boolean;
  /** Leaves out a file, or a folder with its content. */
  skip(path: string): boolean;
}

const HISTORY_FOLDERS = "objects|refs|reftable|logs|worktrees|modules|info|rebase-merge|rebase-apply|sequencer";
const HISTORY = new RegExp(
  `^(?:(?:${HISTORY_FOLDERS})(?:/|$)|(?:[A-Z_]+|index|sharedindex\\.\\w+|config|config\\.worktree|packed-refs|shallow)$)`,
);
const OTHER_FOLDERS = /^(?:hooks|branches|rr-cache|lfs|annex)\//;

// Exact names, because people keep checkouts, with their yarn.lock, inside bare repositories.
const TEMPORARY = new RegExp(
  `^(?:modules/.+/)?(?:worktrees/[^/]+/)?(?:${[
    String.raw`(?:[A-Z_]+|index|config|config\.worktree|packed-refs|shallow|gc\.(?:pid|log)|next-index-\d+)\.lock`,
    String.raw`gc\.pid|packed-refs\.new|index\.stash\.\d+(?:\.lock)?|(?:sharedindex|shallow)_\w{6}`,
    String.raw`(?:objects|refs|reftable|logs|info|rebase-merge|rebase-apply|sequencer)/.*\.lock`,
    String.raw`objects/(?:tmp_objdir-|incoming-|(?:.+/)?(?:tmp_|\.tmp-))[^/]*`,
    String.raw`logs/refs/\.tmp-renamed-log`,
  ].join("|")})$`,
  "s",
);
const OBJECT_CACHE = /(?:^|\/)objects\/(?:info\/commit-graph|pack\/multi-pack-index)/;

/** Whether a folder with these names in it is a git directory: a `.git`, a submodule's, or a bare repository. */
export function isGitDirectory(names: string[]): boolean {
  return names.includes("HEAD") && names.includes("objects") && names.includes("refs");
}

/** Whether the repository is damaged, or has lost history, without this path. */
export function isHistory(path: string): boolean {
  return HISTORY.test(path);
}

/** Whether a path is in a folder that git did not make, such as a checkout inside a bare repository. */
export function isForeign(path: string): boolean {
  return path.includes("/") && !HISTORY.test(path) && !OTHER_FOLDERS.test(path);
}

/** A lock or unfinished file of a running git command. */
export function isTemporary(path: string): boolean {
  return TEMPORARY.test(path);
}

/** Lists of objects that only make git faster. They are out of date from a prune until the end of its `gc`. */
export function isObjectCache(path: string): boolean {
  return OBJECT_CACHE.test(path);
}

/** Whether a file in an `objects` folder is named by its content, and so never changes. */
export function isImmutable(name: string): boolean {
  return /[0-9a-f]{38}/.test(name) && !/\.(?:keep|bitmap|promisor|mtimes)$/.test(name);
}

/** The folders of linked worktrees that `git worktree` has only partly made or removed. `git fsck` fails on one. */
export function halfMadeWorktrees(paths: Iterable<string>, read: (path: string) => string | undefined): string[] {
  const folders = [...paths].flatMap((path) => /^((?:.*\/)?worktrees\/[^/]+\/)gitdir$/s.exec(path)?.[1] ?? []);
  return folders.filter(
    (folder) => !/(?:^|\/)(?:refs|logs)\/(?:heads|remotes|tags)\//.test(folder) && isHalfMade(folder, read),
  );
}

function isHalfMade(folder: string, read: (path: string) => string | undefined): boolean {
  return !read(`${folder}commondir`) || /^0*\s*$/.test(read(`${folder}HEAD`) ?? "");
}
