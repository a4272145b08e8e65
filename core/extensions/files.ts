import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { isMissing } from "../errors.ts";
import { TEMP_PREFIX } from "../fs/atomic.ts";
import { decodeName, toNative } from "../fs/names.ts";
import { inside } from "../fs/paths.ts";

const MAX_TEXT_BYTES = 16 * 1024 * 1024;

export function statOf(path: string): fs.Stats | undefined {
  try {
    return fs.statSync(toNative(path), { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

export function linkStatOf(path: string): fs.Stats | undefined {
  try {
    return fs.lstatSync(toNative(path), { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

/** The path with symlinks resolved, as far as it exists. */
export function realPath(path: string): string {
  try {
    return fs.realpathSync.native(path);
  } catch {
    return dirname(path) === path ? path : join(realPath(dirname(path)), basename(path));
  }
}

export interface Entry {
  name: string;
  kind: "file" | "directory" | "link" | "other";
}

/** A directory's entries by name; none if it is missing. */
export function entriesOf(dir: string): Entry[] {
  let entries: Entry[];
  try {
    if (!fs.statSync(toNative(dir), { throwIfNoEntry: false })?.isDirectory()) return [];
    entries = fs.readdirSync(toNative(dir), { withFileTypes: true }).map((each) => entryOf(each.name, each));
  } catch (error) {
    if (isMissing(error)) return [];
    throw error;
  }
  if (entries.some(({ name }) => name.includes("\ufffd"))) {
    entries = fs.readdirSync(toNative(dir), { encoding: "latin1" }).flatMap((bytes) => {
      const name = decodeName(Buffer.from(bytes, "latin1"));
      const stat = linkStatOf(join(dir, name));
      return stat ? entryOf(name, stat) : [];
    });
  }
  return entries.filter(({ name }) => !name.startsWith(TEMP_PREFIX)).sort((a, b) => (a.name < b.name ? -1 : 1));
}

function entryOf(name: string, stat: fs.Dirent | fs.Stats): Entry {
  if (stat.isFile()) return { name, kind: "file" };
  return { name, kind: stat.isDirectory() ? "directory" : stat.isSymbolicLink() ? "link" : "other" };
}

export function namesOf(dir: string, kind: Entry["kind"]): string[] {
  return entriesOf(dir).flatMap((entry) => (entry.kind === kind ? entry.name : []));
}

export interface WalkOptions {
  followLinks?: boolean;
  /** Leaves out a file, or a folder with its content. */
  skip?(path: string, name: string): boolean;
  /** Is told of a folder that cannot be listed. Without it, the walk throws. */
  onUnreadable?(error: unknown): void;
}

/** The regular files below `dir`, as `/`-separated relative paths. */
export function filesUnder(dir: string, { followLinks, skip, onUnreadable }: WalkOptions = {}): string[] {
  const found: string[] = [];
  const visit = (prefix: string, linksTaken: string[]): void => {
    let entries: Entry[] = [];
    try {
      entries = entriesOf(join(dir, prefix));
    } catch (error) {
      if (!onUnreadable) throw error;
      onUnreadable(error);
    }
    for (const { name, kind } of entries) {
      const path = prefix + name;
      if (skip?.(path, name)) continue;
      if (kind === "file") found.push(path);
      else if (kind === "directory") visit(`${path}/`, linksTaken);
      else if (kind === "link" && followLinks) {
        const real = realPath(join(dir, path));
        const stat = statOf(real);
        const loops = linksTaken.includes(real) || inside(real, realPath(join(dir, prefix))) !== undefined;
        if (stat?.isFile()) found.push(path);
        else if (stat?.isDirectory() && !loops) visit(`${path}/`, [...linksTaken, real]);
      }
    }
  };
  visit("", []);
  return found;
}

/** A small regular file's text; undefined for anything else. */
export function textOf(path: string): string | undefined {
  const stat = statOf(path);
  try {
    return stat?.isFile() && stat.size <= MAX_TEXT_BYTES ? fs.readFileSync(toNative(path), "utf8") : undefined;
  } catch {
    return undefined;
  }
}

export function readRange(path: string, start: number, length: number): Buffer {
  const fd = fs.openSync(toNative(path), "r");
  try {
    const bytes = Buffer.allocUnsafe(length);
    return bytes.subarray(0, fs.readSync(fd, bytes, 0, length, start));
  } finally {
    fs.closeSync(fd);
  }
}

/** What follows `prefix/` in a stored path. */
export function below(prefix: string, path: string): string | undefined {
  return path.startsWith(`${prefix}/`) ? path.slice(prefix.length + 1) : undefined;
}

/** Whether a relative path can only lead downwards. */
export function isPlainPath(path: string): boolean {
  const forbidden = process.platform === "win32" ? /[\0\\:]/ : /\0/;
  return !forbidden.test(path) && path.split("/").every((part) => part !== "" && part !== "." && part !== "..");
}

export function hashOf(text: string | Buffer, algorithm = "sha256"): string {
  return createHash(algorithm).update(text).digest("hex");
}

/** A gitignore pattern that matches this path and no other. */
export function literalPattern(path: string): string {
  return path.replace(/[\\*?[\] ]/g, "\\$&");
}
