import { chmodSync, lstatSync, readdirSync, rmdirSync, type Stats, unlinkSync } from "node:fs";
import { listShards } from "../../core/checkpoint/read/contents.ts";
import { HEAD_FILE } from "../../core/config/head-file.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { BentoError } from "../../core/errors.ts";
import { isOutside } from "../../core/format/entry.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { mountsIn } from "../../core/fs/mounts.ts";
import { decodeName, toNative } from "../../core/fs/names.ts";
import { retireSidecar } from "../../sidecar/workload.ts";
import { MAX_LISTED, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { removeBundles } from "./bundle.ts";
import { compare } from "./source.ts";

export async function remove(side: OwnSide, { digest }: Requests["remove"]): Promise<Replies["remove"]> {
  removeBundles(side);
  // A running sidecar would save the emptied directory as the newest state.
  await retireSidecar(side);
  const left = await removeFiles({ ...side, sidecar: undefined }, digest);
  if (left.length === 0) rmdirSync(side.dir);
  return { left: left.slice(0, MAX_LISTED) };
}

/** Deletes what a checkpoint holds from the directory that equals it. Returns what is left, such as ignored files. */
export async function removeFiles(side: OwnSide, digest: string): Promise<string[]> {
  const startedAt = Date.now();
  if (!(await compare(side, { digest })).equal) {
    throw new BentoError("CONFLICT", `${side.dir} has changed since it was copied, so nothing in it was deleted`);
  }
  const { store } = workspaceOf(side);
  const { shards, label } = loadCheckpoint(store, digest);
  const entries = [
    ...(await listShards(store, shards, side)).flatMap((shard) => shard.entries),
    ...(label.sealed ?? []),
  ];
  const saved = new Set([
    SETTINGS_FILE,
    HEAD_FILE,
    ...entries.map(({ path }) => path).filter((path) => !isOutside(path)),
  ]);
  // What is mounted here is someone else's too.
  for (const { path } of mountsIn(side.dir, () => saved)) saved.delete(path);
  const left: string[] = [];
  const unlinked = new Set<number>();

  /** The user's own processes are never frozen, and may have written since the comparison. */
  function isNewer(stats: Stats): boolean {
    if (stats.isDirectory() || stats.ctimeMs <= startedAt) return false;
    // Deleting one name of a file moves the change time of its others.
    return !unlinked.has(stats.ino) || stats.mtimeMs > startedAt;
  }

  function clear(folder: string): void {
    for (const name of readdirSync(toNative(`${side.dir}/${folder}`), { encoding: "buffer" })) {
      const path = folder + decodeName(name);
      const native = toNative(`${side.dir}/${path}`);
      const stats = lstatSync(native);
      const leftBefore = left.length;
      if (!saved.has(path) || (path !== SETTINGS_FILE && isNewer(stats))) left.push(path);
      else if (!stats.isDirectory()) {
        unlinkSync(native);
        if (stats.nlink > 1) unlinked.add(stats.ino);
      } else {
        if ((stats.mode & 0o700) !== 0o700) chmodSync(native, stats.mode | 0o700);
        clear(`${path}/`);
        if (left.length === leftBefore) rmdirSync(native);
      }
    }
  }
  clear("");
  return left;
}
