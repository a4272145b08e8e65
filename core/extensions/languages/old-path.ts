import { join } from "node:path";
import { commandIn } from "../../shell-words.ts";
import type { Folder, Move } from "../extension.ts";
import { textOf } from "../files.ts";
import { pathIn } from "../folders.ts";
import { replaceDir } from "./rebuild.ts";

/** A build folder, known by a name in it; the file that says where it was configured; and what to run in it. */
const BUILDS: { marker: string; file: string; advice: string }[] = [
  { marker: "CMakeCache.txt", file: "CMakeCache.txt", advice: "configure it again with `cmake --fresh`" },
  { marker: "meson-info", file: "meson-info/meson-info.json", advice: "delete it and run `meson setup` again" },
  { marker: "config.status", file: "config.status", advice: "run `configure` again, then `make clean`" },
  { marker: "project.assets.json", file: "project.assets.json", advice: "run `dotnet restore`, then `dotnet clean`" },
  { marker: "required-server-files.json", file: "required-server-files.json", advice: "run `next build` again" },
  { marker: "conda-meta", file: "conda-meta/history", advice: "create the environment again" },
];

/** Whether a text names the directory that the workspace was saved in, now that it is in another. */
export function namesOldPath({ from, host }: Move, text: string | undefined): boolean {
  return (
    from !== undefined && from.dir.length > 1 && text !== undefined && replaceDir(text, from.dir, host.dir) !== text
  );
}

export function adviseOnOldPath(move: Move, build: string, advice: string): void {
  move.advise(
    `${build || "."} was built in ${move.from?.dir}, and may go on using the files there. To fix it, ${advice}`,
  );
}

export function runIn(folder: Folder, command: string): string {
  return `run: ${commandIn(folder.path, command)}`;
}

/** Names the build folders that still point at the old directory. They cannot be adapted by editing. */
export function adviseOnBuilds(move: Move): void {
  if (!move.from || move.from.dir === move.host.dir) return;
  for (const folder of move.folders) {
    for (const { file, advice } of BUILDS.filter(({ marker }) => folder.names.has(marker))) {
      const text = textOf(join(move.host.dir, pathIn(folder, file)));
      if (namesOldPath(move, text)) adviseOnOldPath(move, folder.path, `${advice}.`);
    }
  }
}
