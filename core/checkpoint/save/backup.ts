import { BentoError } from "../../errors.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { checkBlob } from "../../history/blob-health.ts";
import { bestTag, highestNumber, PRE_OPEN, withTags } from "../../history/tags.ts";
import type { Operation } from "../../operation.ts";
import { type FileIndex, writeFileIndex } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { OpenResult } from "../open/types.ts";
import { takeConsistentSnapshot } from "./live/consistent-snapshot.ts";
import { BACKUP_STATUS, describeContent, describeSave, isUnchanged, writeCheckpoint } from "./record.ts";
import { secretPolicy } from "./secret-policy.ts";
import { systemEntries, systemOf } from "./system.ts";

export interface BackupInput {
  workspace: Workspace;
  head: Checkpoint | undefined;
  scan: Scan;
  index: FileIndex;
  /** The paths that are about to be replaced or deleted. */
  endangered: string[];
  message: string;
}

/** Makes sure that a checkpoint holds the directory as it is. It moves neither `latest` nor the head. */
export async function backUp(input: BackupInput, operation: Operation): Promise<NonNullable<OpenResult["backup"]>> {
  const { workspace, head, scan, index } = input;
  const { store, id: workspaceId } = workspace;
  // Verify the reused shards: they are about to be the only copy of the files that the open replaces.
  const endangered = new Set(input.endangered);
  for (const shard of index.shards.filter(({ layer }) => scan.looksAt(layer))) {
    if (shard.entries().some(({ path }) => endangered.has(path))) checkBlob(store, shard.digest);
  }
  const policy = await secretPolicy(workspace, { unattended: true });
  const { snapshot } = await takeConsistentSnapshot({ workspace, scan, index, policy }, operation);
  const unreadable = new Set(snapshot.unreadable);
  const lost = input.endangered.filter((path) => unreadable.has(path));
  if (lost.length > 0) {
    throw new BentoError("UNREADABLE", `Nothing was changed, because these cannot be backed up: ${lost.join(", ")}`, {
      hint: "Make them readable, or pass --no-backup to give them up.",
    });
  }

  const recording = { workspace, head, scan, snapshot, policy };
  const content = await describeContent(recording);
  const reusable = isUnchanged(recording, content) && head?.shards.every((shard) => store.hasBlob(shard));
  let backup: OpenResult["backup"];
  await store.layout(workspaceId).update(async (entries) => {
    if (head && reusable) {
      backup = { workspaceId, digest: head.digest, tag: bestTag(entries, head.digest) ?? PRE_OPEN, created: false };
      return withTags(entries, head, [PRE_OPEN]);
    }
    const label = { ...(await describeSave(recording, content, input.message)), status: BACKUP_STATUS };
    // After an undo the backup is the head, from which later saves take them.
    const system = await systemOf(recording, {});
    const checkpoint = await writeCheckpoint(
      store,
      { ...label, system, checkpoint: head?.label.checkpoint ?? 0 },
      snapshot.index.shards,
    );
    const tag = `backup-${highestNumber(entries, "backup") + 1}`;
    backup = { workspaceId, digest: checkpoint.digest, tag, created: true };
    return withTags([...entries, ...(await systemEntries(store, checkpoint))], checkpoint, [tag, PRE_OPEN]);
  }, operation);
  if (snapshot.shardsPacked > 0) writeFileIndex(store, workspace.dir, snapshot.index);
  return backup as NonNullable<OpenResult["backup"]>;
}
