import { commandIn } from "../../shell-words.ts";
import type { Folder, Move } from "../extension.ts";
import { pathIn } from "../folders.ts";

const NAMES_SHOWN = 8;

/** Says that something compiled comes from another platform, and gives the command that rebuilds it. */
export function adviseRebuild(
  move: Move,
  folder: Folder,
  what: string,
  command: string,
  packages: string[] = [],
): void {
  if (!move.platforms) return;
  const { from, to } = move.platforms;
  const names = [...new Set(packages)].sort();
  const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : "";
  const list = names.length > 0 ? ` Affected: ${names.slice(0, NAMES_SHOWN).join(", ")}${more}.` : "";
  const run = commandIn(folder.path, command);
  move.advise(`${pathIn(folder, what)} was built for ${from}, and this is ${to}.${list} Rebuild it: ${run}`);
}

/** The folders that hold all these names, when the platform has changed; otherwise none. */
export function foldersToRebuild(move: Move, ...names: string[]): Folder[] {
  return move.platforms ? move.folders.filter((folder) => names.every((name) => folder.names.has(name))) : [];
}

/** Replaces a directory where text names it as a whole path, or as the start of one. Safe to repeat. */
export function replaceDir(text: string, oldDir: string, newDir: string): string {
  if (!text.includes(oldDir)) return text;
  const quoted = (dir: string): string => dir.replace(/[$()*+.?[\\\]^{|}]/g, "\\$&");
  // Where the new directory lies in the old one, its own path must be passed over.
  const choices = [oldDir, ...(newDir.startsWith(oldDir) ? [newDir] : [])].reverse().map(quoted).join("|");
  const pattern = new RegExp(`(?<=^|[\\s"'=:!(,\\[]|file://)(?:${choices})(?=$|[/\\\\\\r\\n"':)])`, "gm");
  return text.replace(pattern, () => newDir);
}
