import { dirname, join, relative } from "node:path";
import { inside } from "../../fs/paths.ts";
import type { Folder, Move } from "../extension.ts";
import { statOf, textOf } from "../files.ts";
import { pathIn } from "../folders.ts";
import { pointerTarget } from "./linked.ts";

/** Reconnects the worktrees and submodules inside the workspace with their repositories, also inside it. */
export function relocateGit(move: Move): void {
  const { dir } = move.host;
  for (const folder of move.folders) {
    const worktree = join(dir, folder.path);
    const target = folder.names.has(".git") ? pointerTarget(worktree) : undefined;
    if (!target || (inside(dir, target) !== undefined && statOf(target) && !statOf(join(target, "gitdir")))) continue;
    const found = [
      inside(dir, target),
      move.from && inside(move.from.dir, target),
      submoduleHome(move, folder, target),
    ];
    const own = found.find((path) => path && statOf(join(dir, path, "HEAD")));
    if (!own) continue;
    if (statOf(join(dir, own, "commondir"))) {
      if (join(dir, own) === target) continue;
      move.edit(pathIn(folder, ".git"), () => `gitdir: ${join(dir, own)}\n`);
      move.edit(`${own}/gitdir`, () => `${join(worktree, ".git")}\n`);
    } else {
      const back = JSON.stringify(relative(join(dir, own), worktree));
      move.edit(pathIn(folder, ".git"), () => `gitdir: ${relative(worktree, join(dir, own))}\n`);
      move.edit(`${own}/config`, (text) => text.replace(/^(\s*worktree\s*=\s*).*$/m, (_line, start) => start + back));
    }
  }
}

/** A submodule of a linked worktree kept its repository in that worktree's folder, which is now a `.git`. */
function submoduleHome({ host }: Move, folder: Folder, target: string): string | undefined {
  const tail = /\/worktrees\/[^/]+\/(modules\/.+)$/.exec(target.replaceAll("\\", "/"))?.[1];
  for (let parent = folder.path; tail && parent !== "." && parent !== ""; ) {
    parent = dirname(parent);
    if (textOf(join(host.dir, parent, ".git", tail, "HEAD"))) return join(parent, ".git", tail);
  }
  return undefined;
}
