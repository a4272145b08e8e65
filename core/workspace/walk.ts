import { constants, lstatSync, readdirSync, readlinkSync, type Stats } from "node:fs";
import { normalize, sep } from "node:path";
import { HEAD_FILE } from "../config/head-file.ts";
import { isMissing } from "../errors.ts";
import { assertEntryCount, byPath, type Entry, type Stamp } from "../format/entry.ts";
import { TEMP_PREFIX } from "../fs/atomic.ts";
import { decodeName, toNative } from "../fs/names.ts";
import type { Matcher } from "./rules.ts";

const { S_IFMT, S_IFDIR, S_IFREG, S_IFLNK } = constants;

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
}

export interface Walk {
  found: Map<string, Found>;
  unreadable: string[];
  /** Sockets, FIFOs and devices. */
  skipped: string[];
  ignored: string[];
  /** Folders that hold a `.git`. */
  repositories: string[];
  /** Whether `found` has paths that are there only because they were forced. */
  holdsIgnored?: boolean;
  /** Whether some file in `found` has more than one name. */
  holdsLinked?: boolean;
}

export function describe(path: string, layer: string, stat: Stats, target?: string): Found {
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

function readNames(folder: string): string[] {
  const names = readdirSync(toNative(folder));
  if (!names.some((name) => name.includes("\ufffd"))) return names;
  return readdirSync(toNative(folder), "buffer").map((name) => decodeName(Buffer.from(name)));
}

/** Lists and stats a workspace. Symlinks are never followed. */
export function walk({ dir, matcher, knownLayer, forced, pruned, ownPaths }: WalkOptions): Walk {
  const result: Walk = { found: new Map(), unreadable: [], skipped: [], ignored: [], repositories: [] };
  const linked = new Map<string, Found[]>();
  const pending = [{ prefix: "", layer: undefined as string | undefined }];

  function visit(prefix: string, name: string, parentLayer: string | undefined): void {
    const path = prefix + name;
    if (name.startsWith(TEMP_PREFIX) || path === "bento.yaml" || path === HEAD_FILE) return;
    const absolute = `${dir}/${path}`;
    const stat = lstatSync(toNative(absolute));
    const kind = stat.mode & S_IFMT;
    const isDirectory = kind === S_IFDIR;
    if (isDirectory && ownPaths.has(sep === "/" ? absolute : normalize(absolute))) return;
    let layer = knownLayer(path);
    // A pattern can depend on whether a path is a folder, so folders are always matched.
    if (layer === undefined || isDirectory) {
      const isIgnored = matcher.isIgnored(path, isDirectory);
      if (isIgnored && !forced?.has(path)) {
        result.ignored.push(path);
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
    if (isDirectory && !pruned?.has(layer)) pending.push({ prefix: `${path}/`, layer });
    if (kind === S_IFREG && stat.nlink > 1) {
      // Inode numbers can be too large for a float, and then only look equal.
      const inode = Number.isSafeInteger(stat.ino) ? stat.ino : lstatSync(toNative(absolute), { bigint: true }).ino;
      const key = `${stat.dev}:${inode}`;
      if (!linked.get(key)?.push(found)) linked.set(key, [found]);
    }
  }

  for (let folder = pending.pop(); folder; folder = pending.pop()) {
    const { prefix, layer } = folder;
    let names: string[] = [];
    try {
      names = readNames(`${dir}/${prefix}`);
    } catch (error) {
      if (prefix === "" && !(isMissing(error) && forced)) throw error;
      if (!isMissing(error)) result.unreadable.push(prefix.slice(0, -1));
    }
    for (const name of names) {
      try {
        visit(prefix, name, layer);
      } catch (error) {
        if (!(error instanceof Error && "syscall" in error)) throw error;
        if (!isMissing(error)) result.unreadable.push(prefix + name);
      }
    }
    assertEntryCount(result.found.size);
  }
  result.holdsLinked = linked.size > 0;
  for (const names of linked.values()) {
    const [first, ...others] = names.sort(byPath);
    for (const other of others) other.hardLinkTo = first?.path;
  }
  return result;
}
