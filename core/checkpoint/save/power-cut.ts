// An open does not wait for the disk. A power cut soon after it leaves files with their names and times, but without
// their last pages. The store is synced, so they can be restored, as long as no save takes them for work.
import { statSync } from "node:fs";
import { join } from "node:path";
import { withListings } from "../../archive/listing.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { linkStatOf } from "../../extensions/files.ts";
import { isOutside, sameTime } from "../../format/entry.ts";
import type { Checkpoint, Shard } from "../../format/manifest.ts";
import type { Operation } from "../../operation.ts";
import { recordWrittenAt } from "../../workspace/directory-record.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";

const PAGE_BYTES = 4096;

/** The files that are shorter than the head has them, although nothing has written to them since it became the head. */
export async function cutShortFiles(
  { dir, store, record }: Workspace,
  headShards: Shard[],
  scan: Scan,
  operation: Operation,
): Promise<string[]> {
  // A volume can outlive the store.
  const headSetMs =
    recordWrittenAt(store, dir) ?? statSync(join(dir, SETTINGS_FILE), { throwIfNoEntry: false })?.mtimeMs;
  if (headShards.length === 0 || headSetMs === undefined) return [];
  const layers = new Set<string>();
  for (const { type, size, ctimeUs, layer } of scan.found.values()) {
    if (type === "file" && size % PAGE_BYTES === 0 && ctimeUs <= headSetMs * 1000) layers.add(layer);
  }
  const shards = headShards.filter((shard) => layers.has(shard.layer) && store.hasBlob(shard));
  const listed = await withListings(store, shards, operation).catch((error) => {
    if (error instanceof BentoError && error.code === "CORRUPT") return [];
    throw error;
  });
  const [firstFreshUs = Infinity, lastFreshUs = 0] = record?.freshTimes ?? [];
  const cut: string[] = [];
  for (const { entries } of listed) {
    for (const { path, size, mtimeUs } of entries) {
      const now = size > 0 ? scan.found.get(path) : undefined;
      if (now?.type !== "file" || now.size >= size || now.size % PAGE_BYTES !== 0 || isOutside(path)) continue;
      const hasOpenedTime =
        sameTime(now.mtimeUs, mtimeUs) || (now.mtimeUs > firstFreshUs - 1 && now.mtimeUs < lastFreshUs);
      if (!hasOpenedTime || now.ctimeUs > headSetMs * 1000) continue;
      // A file that is being overwritten is empty a moment before its times change, and the walk can see that.
      const again = linkStatOf(join(dir, path));
      if (again?.size === now.size && sameTime(again.ctimeMs * 1000, now.ctimeUs)) cut.push(path);
    }
  }
  return cut.sort();
}

/** Looks only at the head's shards that are not among `saving`, since the others' files are as they were. */
export async function assertNothingCutShort(
  workspace: Workspace,
  head: Checkpoint | undefined,
  saving: Shard[],
  scan: Scan,
  operation: Operation,
): Promise<void> {
  const replaced = head?.shards.filter(({ digest }) => !saving.some((shard) => shard.digest === digest)) ?? [];
  const [first, ...others] = await cutShortFiles(workspace, replaced, scan, operation);
  if (first === undefined) return;
  const which = others.length > 0 ? `${first} and ${others.length} more files have` : `${first} has`;
  throw new BentoError(
    "INTERRUPTED_OPEN",
    `${which} lost content that had not reached the disk, as after a power cut`,
    {
      hint: `\`bento open ${head?.digest} --repair\` restores those files, and changes no others.`,
    },
  );
}
