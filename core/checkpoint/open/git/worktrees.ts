// A linked worktree outside the directory has its HEAD, index, branch and objects in the directory's repository.
import { dirname, resolve } from "node:path";
import { realPath, textOf } from "../../../extensions/files.ts";
import { pointerTarget } from "../../../extensions/git/linked.ts";
import { dotGitOf, isRefFile, parseRefs } from "../../../extensions/git/refs.ts";
import { inside } from "../../../fs/paths.ts";
import type { Contents, Existing, OpenRequest } from "../context.ts";
import { filesInShards, filesOnDisk } from "./files.ts";
import { type Keep, keepFolder, keepObjects, keepRef } from "./keep.ts";

/**
 * Keeps what such worktrees need. Returns their directories. In a merge their branches are left to that, since the
 * source may have committed to them.
 */
export async function keepOutsideWorktrees(
  { workspace, selection, options }: OpenRequest,
  { goal, shards }: Contents,
  existing: Existing,
  keep: Keep,
  isMerge: boolean,
): Promise<string[]> {
  const { dir, scan } = existing;
  const worktrees: string[] = [];
  for (const path of scan.repositories.length > 0 ? scan.found.keys() : []) {
    const [, own, folder] = (path.endsWith("/gitdir") && /^((.+)\/worktrees\/[^/]+)\/gitdir$/s.exec(path)) || [];
    if (!own || !folder || dotGitOf(folder) === undefined || !selection.hasPath(own)) continue;
    const worktree = dirname(resolve(dir, own, textOf(`${dir}/${path}`)?.trim() ?? ""));
    const pointer = inside(dir, realPath(worktree)) === undefined ? pointerTarget(worktree) : undefined;
    if (!pointer || realPath(pointer) !== resolve(dir, own)) continue;
    worktrees.push(worktree);
    if (!goal.has(`${folder}/HEAD`)) {
      keepFolder(keep, scan, goal, folder);
      continue;
    }
    keepFolder(keep, scan, goal, own);
    keepObjects(keep, scan, goal, folder);
    const { branch } = parseRefs(filesOnDisk(existing, own, isRefFile));
    if (isMerge || branch === undefined) continue;
    const id = parseRefs(filesOnDisk(existing, folder, isRefFile)).ids.get(branch);
    const saved = parseRefs(await filesInShards(workspace.store, shards, folder, (name) => name === "HEAD", options));
    // The checkpoint's own files belong to that branch as it was then.
    if (id !== undefined && saved.branch !== branch) keepRef(keep, scan, folder, branch, id);
  }
  return worktrees;
}
