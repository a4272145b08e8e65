import { constants, lstatSync, readlinkSync } from "node:fs";
import { normalize, sep } from "node:path";
import { type FolderList, joinLists, type Stat } from "../archive/list-folders.ts";
import { runEverywhere } from "../archive/pool.ts";
import { toTarName } from "../archive/tar-names.ts";
import { THREADS } from "../archive/workers.ts";
import { HEAD_FILE } from "../config/head-file.ts";
import { errno, isMissing } from "../errors.ts";
import { type DatabaseServer, serverOf } from "../extensions/database-servers.ts";
import { isGitDirectory, isHistory, isTemporary } from "../extensions/git/layout.ts";
import { assertEntryCount, byPath, type Entry, limits, type Stamp } from "../format/entry.ts";
import { TEMP_PREFIX } from "../fs/atomic.ts";
import { readNames } from "../fs/io.ts";
import { decodeName, encodeName, toNative } from "../fs/names.ts";
import { isLockFile } from "./lock-files.ts";
import type { Matcher } from "./rules.ts";

const { S_IFMT, S_IFDIR, S_IFREG, S_IFLNK } = constants;

/** Below this, starting a thread costs more than it saves. */
const FOLDERS_PER_THREAD = 100;
/** Bounds the memory that lists take. */
const MOST_LISTED_AHEAD = 2000;

/** A path as it is on disk now. */
export interface Found extends Entry, Stamp {
  layer: string;
  /** Where the content is, when not at `path` in the workspace. */
  source?: string | undefined;
  /** Whether `source` is a copy that was made for this save. */
  copied?: boolean;
  /** Whether its mode and symlink target come from the index, because the disk cannot store them (Windows). */
  described?: boolean;
}

export interface WalkOptions {
  dir: string;
  matcher: Matcher;
  /** The layer that the index has for a path under the same rules, so that it need not be matched again. */
  knownLayer(path: string): string | undefined;
  /** Paths to report even if they are ignored. Given by an open, whose directory may not exist yet. */
  forced?: { has(path: string): boolean } | undefined;
  /** Folders of these layers are reported, but not entered. */
  pruned?: ReadonlySet<string> | undefined;
  /** Absolute paths of bento's own state, which may lie inside the workspace. */
  ownPaths: ReadonlySet<string>;
  isOwnRemote(folder: string, names: string[]): boolean;
}

export interface Walk {
  found: Map<string, Found>;
  unreadable: string[];
  /** Those of `unreadable` that are left out for their length. */
  tooLong: string[];
  /** Sockets, FIFOs and devices. */
  skipped: string[];
  /** What the rules leave out, lock files, and `remotes`. */
  ignored: string[];
  /** Folders that the workspace is pushed to. */
  remotes: string[];
  /** Folders that hold a `.git`. */
  repositories: string[];
  /** The git directories that were entered; "" for the root. */
  gitDirs: string[];
  servers: { path: string; server: DatabaseServer }[];
  /** Whether the history in some git directory is in more than one layer. */
  splitsRepository?: boolean;
  /** Whether `found` has paths that are there only because they were forced. */
  holdsIgnored?: boolean;
  /** Whether some file in `found` has more than one name. */
  holdsLinked?: boolean;
}

export function describe(path: string, layer: string, stat: Stat, target?: string): Found {
  const kind = stat.mode & S_IFMT;
  return {
    path,
    type: kind === S_IFDIR ? "directory" : kind === S_IFLNK ? "symlink" : "file",
    mode: kind === S_IFLNK ? 0o777 : stat.mode & 0o7777,
    size: kind === S_IFREG ? stat.size : 0,
    mtimeUs: kind === S_IFDIR ? 0 : stat.mtimeMs * 1000,
    target,
    hardLinkTo: undefined,
    ctimeUs: stat.ctimeMs * 1000,
    ino: stat.ino,
    layer,
    source: undefined,
  };
}

export function readTarget(link: string | Buffer): string {
  return decodeName(readlinkSync(link, "buffer"));
}

/** bento's own files, which no checkpoint holds. */
export function isReserved(path: string, name: string): boolean {
  return name.startsWith(TEMP_PREFIX) || path === "bento.yaml" || path === HEAD_FILE;
}

/** Whether `open` could not be sure to create this path. */
export function isTooLong(path: string): boolean {
  // Even with every name escaped, a shorter one fits.
  if (path.length < limits.savedPathBytes / 5) return false;
  return encodeName(toTarName(path)).length > limits.savedPathBytes;
}

interface Folder {
  prefix: string;
  layer: string | undefined;
  /** The prefix of the git directory that it is, or is in. */
  git: string | undefined;
}

/** Reads many folders on all threads. The walk reads those that have no list, and so meets any error itself. */
async function listAhead(folders: string[]): Promise<(FolderList | undefined)[]> {
  const threads = Math.min(THREADS, Math.ceil(folders.length / FOLDERS_PER_THREAD));
  if (threads < 2) return [];
  return joinLists(await runEverywhere("list", { folders, next: new Int32Array(new SharedArrayBuffer(4)) }, threads));
}

/** Lists and stats a workspace. Symlinks are never followed. */
export async function walk({
  dir,
  matcher,
  knownLayer,
  forced,
  pruned,
  ownPaths,
  isOwnRemote,
}: WalkOptions): Promise<Walk> {
  const result: Walk = {
    found: new Map(),
    unreadable: [],
    tooLong: [],
    skipped: [],
    ignored: [],
    remotes: [],
    repositories: [],
    gitDirs: [],
    servers: [],
  };
  const linked = new Map<string, Found[]>();
  const pending: Folder[] = [{ prefix: "", layer: undefined, git: undefined }];

  function visit({ prefix, layer: parentLayer, git }: Folder, name: string, listed: Stat | undefined): void {
    const path = prefix + name;
    if (isReserved(path, name)) return;
    const absolute = `${dir}/${path}`;
    const stat = listed ?? lstatSync(toNative(absolute));
    const kind = stat.mode & S_IFMT;
    const isDirectory = kind === S_IFDIR;
    if (isDirectory && ownPaths.has(sep === "/" ? absolute : normalize(absolute))) return;
    let layer = knownLayer(path);
    // A pattern can depend on whether a path is a folder, so folders are always matched. An index of an earlier
    // release can hold locks.
    if (layer === undefined || isDirectory || name.endsWith(".lock")) {
      const isLock = git === undefined ? isLockFile(path) : isTemporary(path.slice(git.length));
      const isIgnored = isLock || matcher.isIgnored(path, isDirectory);
      if (isIgnored && !forced?.has(path)) {
        result.ignored.push(path);
        return;
      }
      if (isTooLong(path) && !forced?.has(path)) {
        result.tooLong.push(path);
        return;
      }
      result.holdsIgnored ||= isIgnored;
      layer = matcher.layerOf(path, isDirectory, parentLayer);
    }
    if (!isDirectory && kind !== S_IFREG && kind !== S_IFLNK) {
      result.skipped.push(path);
      return;
    }
    const found = describe(path, layer, stat, kind === S_IFLNK ? readTarget(toNative(absolute)) : undefined);
    result.found.set(path, found);
    if (name === ".git") result.repositories.push(prefix.slice(0, -1) || ".");
    if (git !== undefined && layer !== parentLayer) result.splitsRepository ||= isHistory(path.slice(git.length));
    if (isDirectory && !pruned?.has(layer)) pending.push({ prefix: `${path}/`, layer, git });
    if (kind === S_IFREG && stat.nlink > 1) {
      // Inode numbers can be too large for a float, and then only look equal.
      const inode = Number.isSafeInteger(stat.ino) ? stat.ino : lstatSync(toNative(absolute), { bigint: true }).ino;
      const key = `${stat.dev}:${inode}`;
      if (!linked.get(key)?.push(found)) linked.set(key, [found]);
    }
  }

  function noteFailure(path: string, error: unknown): void {
    if (errno(error) === "ENAMETOOLONG") result.tooLong.push(path);
    else if (!isMissing(error)) result.unreadable.push(path);
  }

  function enter(folder: Folder, list: FolderList | undefined): void {
    const { prefix } = folder;
    const path = prefix.slice(0, -1);
    let names: string[] = [];
    try {
      names = list?.names ?? readNames(`${dir}/${prefix}`);
    } catch (error) {
      if (prefix === "" && !(isMissing(error) && forced)) throw error;
      noteFailure(path, error);
    }
    if (path !== "" && isOwnRemote(path, names) && !forced?.has(path)) {
      result.found.delete(path);
      result.remotes.push(path);
      result.ignored.push(path);
      return;
    }
    if (isGitDirectory(names) || `/${path}`.endsWith("/.git")) {
      folder.git = prefix;
      result.gitDirs.push(path);
    }
    const server = folder.git === undefined ? serverOf(names) : undefined;
    if (server) result.servers.push({ path, server });
    for (let position = 0; position < names.length; position++) {
      const name = names[position] as string;
      try {
        visit(folder, name, list?.statOf(position));
      } catch (error) {
        if (errno(error) === undefined) throw error;
        noteFailure(prefix + name, error);
      }
    }
    assertEntryCount(result.found.size);
  }

  while (pending.length > 0) {
    const level = pending.splice(-MOST_LISTED_AHEAD);
    const lists = await listAhead(level.map(({ prefix }) => `${dir}/${prefix}`));
    for (const [position, folder] of level.entries()) enter(folder, lists[position]);
  }
  result.unreadable.push(...result.tooLong);
  result.holdsLinked = linked.size > 0;
  for (const names of linked.values()) {
    const [first, ...others] = names.sort(byPath);
    for (const other of others) other.hardLinkTo = first?.path;
  }
  return result;
}
