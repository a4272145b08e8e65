import type { Entry } from "../format/entry.ts";
import { readIfPresent } from "../fs/atomic.ts";
import { encodeName } from "../fs/names.ts";
import type { IndexedShard } from "./file-index.ts";
import type { Found } from "./walk.ts";

/**
 * Windows has no Unix modes, and often no symlinks. So that a checkpoint survives a stay there, paths keep the
 * mode that they came with, and a file that stands in for a symlink stays one while it names the same target.
 */
export function keepUnixMetadata(
  dir: string,
  found: Iterable<Found>,
  shards: IndexedShard[],
  platform: NodeJS.Platform,
): void {
  if (platform !== "win32") return;
  const earlier = new Map<string, Entry>(
    shards.flatMap((shard) => shard.entries().map((entry) => [entry.path, entry])),
  );
  for (const now of found) {
    const was = earlier.get(now.path);
    const target = was?.target === undefined ? undefined : encodeName(was.target);
    if (now.type === "file" && target?.length === now.size && readIfPresent(`${dir}/${now.path}`)?.equals(target)) {
      Object.assign(now, was);
    } else if (now.type !== "symlink") {
      now.mode = was?.type === now.type ? was.mode : now.type === "directory" ? 0o755 : 0o644;
    }
    now.described = true;
  }
}
