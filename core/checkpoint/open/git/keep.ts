import { lstatSync, mkdirSync, readFileSync, rmdirSync } from "node:fs";
import { dirname } from "node:path";
import { isObjectFile } from "../../../extensions/git/objects.ts";
import { handOver } from "../../../extensions/outside/target.ts";
import { writeFileAtomic } from "../../../fs/atomic.ts";
import { parentOf } from "../../../fs/names.ts";
import { isWithin } from "../../../fs/paths.ts";
import type { Scan } from "../../../workspace/scan.ts";
import type { Goal } from "../goal.ts";

/** What of the directory stays, although the checkpoint differs there. */
export interface Keep {
  /** Paths that are neither written nor deleted. */
  paths: Set<string>;
  /** Small files of git's, such as refs, that are written before anything is replaced. */
  files: Map<string, string>;
  /** By git folder: refs that stay deleted, and so are taken out of the checkpoint's `packed-refs`. */
  deletedRefs: Map<string, string[]>;
}

export function keepNothing(): Keep {
  return { paths: new Set(), files: new Map(), deletedRefs: new Map() };
}

/** Keeps a folder as it is on disk, with nothing added from the checkpoint. */
export function keepFolder(keep: Keep, scan: Scan, goal: Goal, folder: string): void {
  for (const paths of [scan.found.keys(), goal.keys()])
    for (const path of paths) if (isWithin(path, folder)) keep.paths.add(path);
}

/** Keeps a repository's objects. Those of the checkpoint are added to them. */
export function keepObjects(keep: Keep, scan: Scan, goal: Goal, folder: string): void {
  for (const path of scan.found.keys()) {
    const isObject = isObjectFile(path) || /\/pack\/pack-[\da-f]+\.\w+$/.test(path);
    if (isObject && path.startsWith(`${folder}/objects/`) && !goal.has(path)) keep.paths.add(path);
  }
}

/** Keeps a ref and its log. It gets a file of its own, which outranks the checkpoint's `packed-refs`. */
export function keepRef(keep: Keep, scan: Scan, folder: string, name: string, id: string | undefined): void {
  const path = `${folder}/${name}`;
  keep.paths.add(path).add(`${folder}/logs/${name}`);
  if (id === undefined) keep.deletedRefs.set(folder, [...(keep.deletedRefs.get(folder) ?? []), name]);
  else if (scan.found.get(path)?.type !== "file") keepFile(keep, path, `${id}\n`);
}

export function keepFile(keep: Keep, path: string, text: string): void {
  keep.files.set(path, text);
  keep.paths.add(path);
}

/** The folders that the kept files go into, which must not be deleted. */
export function foldersOfKeptFiles({ files }: Keep): Set<string> {
  const folders = new Set<string>();
  for (const path of files.keys())
    for (let folder = parentOf(path); folder; folder = parentOf(folder)) folders.add(folder);
  return folders;
}

export function writeKeptFiles(dir: string, { files }: Keep): void {
  const makeFolder = (folder: string): void => {
    if (lstatSync(folder, { throwIfNoEntry: false })) return;
    makeFolder(dirname(folder));
    mkdirSync(folder);
    handOver(folder);
  };
  for (const [path, text] of files) {
    const file = `${dir}/${path}`;
    makeFolder(dirname(file));
    // Git leaves the empty folder of refs that it has deleted.
    if (lstatSync(file, { throwIfNoEntry: false })?.isDirectory()) rmdirSync(file);
    writeFileAtomic(file, text);
    handOver(file);
  }
}

export function dropDeletedRefs(dir: string, { deletedRefs }: Keep): void {
  for (const [folder, names] of deletedRefs) {
    const file = `${dir}/${folder}/packed-refs`;
    if (!lstatSync(file, { throwIfNoEntry: false })?.isFile()) continue;
    const deleted = new Set(names.map((name) => Buffer.from(name).toString("latin1")));
    const text = readFileSync(file, "latin1");
    // A line that starts with `^` belongs to the tag above it.
    const rest = text.replace(/^[\da-f]+ (.+)\n(\^.*\n)?/gm, (lines, name) => (deleted.has(name) ? "" : lines));
    if (rest === text) continue;
    writeFileAtomic(file, Buffer.from(rest, "latin1"));
    handOver(file);
  }
}
