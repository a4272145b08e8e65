import { join } from "node:path";
import type { Extension, Folder } from "./extension.ts";
import { type Entry, entriesOf } from "./files.ts";

/** Not searched for projects: they hold only dependencies, caches or history. */
const OPAQUE = new Set([".git", "node_modules", "__pycache__", "_build", "_opam", "_esy", ".yarn", ".pnpm-store"]);
const OPAQUE_BESIDE: [name: string, marker: string][] = [
  ["target", "Cargo.toml"],
  ["deps", "mix.exs"],
  ["vendor", "go.mod"],
  ["vendor", "Gemfile"],
];

export interface FolderLimits {
  depth: number;
  folders: number;
  entries: number;
}

/** The workspace's folders, shallow ones first, as far as the limits allow. */
export function listFolders(dir: string, limits?: FolderLimits): Folder[] {
  const folders: Folder[] = [];
  const queue = [{ path: "", depth: 0 }];
  let seen = 0;
  for (const { path, depth } of queue) {
    if (limits && (folders.length >= limits.folders || (depth > 1 && seen >= limits.entries))) break;
    let entries: Entry[] = [];
    try {
      entries = entriesOf(join(dir, path));
    } catch {
      // The save reports what it cannot read.
    }
    seen += entries.length;
    const names = new Set(entries.map(({ name }) => name));
    folders.push({ path, names });
    if (depth === limits?.depth || (path && names.has("pyvenv.cfg"))) continue;
    for (const { name, kind } of entries) {
      if (kind !== "directory" || OPAQUE.has(name)) continue;
      if (OPAQUE_BESIDE.some(([opaque, marker]) => name === opaque && names.has(marker))) continue;
      queue.push({ path: pathIn({ path, names }, name), depth: depth + 1 });
    }
  }
  return folders;
}

/** The workspace-relative path of something in a folder. */
export function pathIn(folder: Folder, name: string): string {
  return folder.path ? `${folder.path}/${name}` : name;
}

/** The folders that hold one of the extension's markers. */
export function markedFolders({ markers, nested }: Extension, folders: Folder[]): Folder[] {
  const exact = markers.filter((marker) => !marker.includes("*"));
  const wild = markers.filter((marker) => marker.includes("*")).map((marker) => marker.split("*"));
  return (nested ? folders : folders.slice(0, 1)).filter(({ names }) => {
    if (exact.some((marker) => names.has(marker))) return true;
    for (const [start = "", end = ""] of wild) {
      for (const name of names) if (name.endsWith(end) && name.startsWith(start)) return true;
    }
    return false;
  });
}
