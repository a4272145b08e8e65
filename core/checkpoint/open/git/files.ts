// An open looks at a repository in three states: on disk, in a checkpoint, and as the plan will leave it.
import { type Staging, stagedPath } from "../../../archive/unpack.ts";
import { GitObjects, isObjectFile, readBounded } from "../../../extensions/git/objects.ts";
import type { GitFiles } from "../../../extensions/git/refs.ts";
import type { Store } from "../../../oci/store.ts";
import type { Operation } from "../../../operation.ts";
import { type ListedShard, readFiles } from "../../read/contents.ts";
import type { Existing } from "../context.ts";
import type { Plan } from "../plan.ts";

type Filter = (pathInFolder: string) => boolean;

/** A path relative to a folder that it lies in. */
export function pathIn(folder: string, path: string): string | undefined {
  return path.startsWith(folder) && path[folder.length] === "/" ? path.slice(folder.length + 1) : undefined;
}

export function filesOnDisk(
  { dir, scan }: Pick<Existing, "dir" | "scan">,
  folder: string,
  wants: Filter,
): Map<string, Buffer> {
  const files = new Map<string, Buffer>();
  for (const { path, type } of scan.found.values()) {
    const name = type === "file" ? pathIn(folder, path) : undefined;
    const content = name !== undefined && wants(name) ? readBounded(`${dir}/${path}`) : undefined;
    if (name !== undefined && content) files.set(name, content);
  }
  return files;
}

export async function filesInShards(
  store: Store,
  shards: ListedShard[],
  folder: string,
  wants: Filter,
  operation: Operation,
): Promise<GitFiles> {
  const files = new Map<string, Buffer>();
  for (const shard of shards) {
    const paths = shard.entries.flatMap(({ path, type }) => {
      const name = type === "file" ? pathIn(folder, path) : undefined;
      return name !== undefined && wants(name) ? path : [];
    });
    if (paths.length === 0) continue;
    for (const [path, content] of await readFiles(store, shard, paths, operation))
      files.set(path.slice(folder.length + 1), content);
  }
  return files;
}

/** `before` is the same files on disk. Those that the plan writes must be staged. */
export function filesAfterPlan(
  before: GitFiles,
  staging: Staging,
  plan: Plan,
  folder: string,
  wants: Filter,
): GitFiles {
  const files = new Map(before);
  for (const { path } of plan.deletes) files.delete(pathIn(folder, path) ?? "");
  for (const { entry } of plan.writes) {
    const name = entry.type === "file" ? pathIn(folder, entry.path) : undefined;
    const content = name !== undefined && wants(name) ? readBounded(stagedPath(staging, entry.path)) : undefined;
    if (name !== undefined && content) files.set(name, content);
  }
  return files;
}

/** The repository's objects from before and after the open. */
export function objectsOnDiskOrStaged(
  { dir, scan }: Existing,
  staging: Staging,
  plan: Plan,
  folder: string,
): GitObjects {
  const isOwn = (path: string): boolean => path.startsWith(`${folder}/objects/`) && isObjectFile(path);
  const files = new Map<string, string>();
  for (const { entry } of plan.writes) if (isOwn(entry.path)) files.set(entry.path, stagedPath(staging, entry.path));
  for (const path of scan.found.keys()) if (isOwn(path)) files.set(path, `${dir}/${path}`);
  return new GitObjects(files);
}
