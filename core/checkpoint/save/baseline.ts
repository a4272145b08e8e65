import { withListings } from "../../archive/listing.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { type Checkpoint, isFromGoBento, loadCheckpoint } from "../../format/manifest.ts";
import { emptyStamps } from "../../format/stamps.ts";
import type { Operation } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import { type FileIndex, indexShard, readFileIndex } from "../../workspace/file-index.ts";
import { rulesFingerprint } from "../../workspace/rules.ts";
import type { ScanOptions } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";

function isDamage(error: unknown): error is BentoError {
  return error instanceof BentoError && error.code === "CORRUPT";
}

/** The directory's head. A corrupt one counts as none, so that new work can still be saved. */
export function loadHead({ store, head }: Workspace, { onNote }: Operation): Checkpoint | undefined {
  try {
    return head === undefined ? undefined : loadCheckpoint(store, head);
  } catch (error) {
    if (!isDamage(error)) throw error;
    onNote?.(`This directory's last checkpoint is damaged. ${error.message}`);
    return undefined;
  }
}

/** The file index. A missing one is rebuilt from the head: every file is read again, into the same shards. */
export async function loadIndex(
  { store, dir, env }: Workspace,
  head: Checkpoint | undefined,
  operation: Operation,
): Promise<FileIndex> {
  const index = readFileIndex(store, dir);
  if (index) return index;
  const empty: FileIndex = {
    rules: undefined,
    shards: [],
    sealed: [],
    scans: [],
    ignored: [],
    folderCounts: new Float64Array(),
  };
  if (!head || isFromGoBento(head)) return empty;
  try {
    const present = head.shards.filter((shard) => store.hasBlob(shard));
    const shards = await withListings(store, present, operation);
    const vault = openVault(store, env);
    const sealed = head.label.sealed?.filter(({ path }) => path !== SETTINGS_FILE) ?? [];
    return {
      ...empty,
      shards: shards.map((shard) => indexShard(shard, emptyStamps(shard.entries.length), undefined)),
      sealed: sealed.map((seal) => ({ ...seal, withheld: !vault.has(seal.id) })),
      inGit: head.label.inGit,
    };
  } catch (error) {
    if (!isDamage(error)) throw error;
    return empty;
  }
}

/** Lets a scan skip an unchanged layer only if the checkpoint has the very same shards for it, under the same rules. */
export function isSharedWith(checkpoint: Checkpoint | undefined): NonNullable<ScanOptions["maySkip"]> {
  return (layer, shards, rules) => {
    const theirs = checkpoint?.shards.filter((shard) => shard.layer === layer) ?? [];
    const theirRules = checkpoint?.label.rules;
    return (
      theirRules !== undefined &&
      rulesFingerprint(theirRules) === rulesFingerprint(rules) &&
      theirs.length === shards.length &&
      shards.every(({ digest, times }) => theirs.some((shard) => shard.digest === digest && shard.times === times))
    );
  };
}
