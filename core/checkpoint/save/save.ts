import { writeHeadFile } from "../../config/head-file.ts";
import { runHook } from "../../config/hooks.ts";
import { writeHead } from "../../config/settings.ts";
import { BentoError, messageOf, withBentoErrors } from "../../errors.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { assertOwnTag, bestTag, highestNumber, LATEST, withTags } from "../../history/tags.ts";
import { tagOf } from "../../oci/layout.ts";
import type { Operation } from "../../operation.ts";
import { writeDirectoryRecord } from "../../workspace/directory-record.ts";
import { writeFileIndex } from "../../workspace/file-index.ts";
import { isSettingsFileAway } from "../../workspace/kept-settings.ts";
import { scanWorkspace } from "../../workspace/scan.ts";
import { removeStaging } from "../../workspace/staging.ts";
import { loadWorkspace, type Workspace, withWorkspaceLock } from "../../workspace/workspace.ts";
import { loadHead, loadIndex } from "./baseline.ts";
import { takeConsistentSnapshot } from "./live/consistent-snapshot.ts";
import { droppedSettingsNote, saveNotes } from "./notes.ts";
import { assertNothingCutShort } from "./power-cut.ts";
import {
  BACKUP_STATUS,
  describeContent,
  describeSave,
  isUnchanged,
  type Recording,
  writeCheckpoint,
} from "./record.ts";
import { secretPolicy } from "./secret-policy.ts";
import { systemEntries, systemOf } from "./system.ts";
import type { OwnSaveOptions, SaveOptions, SaveResult } from "./types.ts";

/** Checkpoints a directory. A file that cannot be read does not fail the save: look at `unreadable`. */
export function save(options: SaveOptions): Promise<SaveResult> {
  return saveWorkspace(options);
}

export function saveWorkspace(options: OwnSaveOptions): Promise<SaveResult> {
  return withBentoErrors(async () => {
    if (options.tag !== undefined) assertOwnTag(options.tag);
    const workspace = loadWorkspace(options.dir, options);
    const { dir, settings } = workspace;
    // Hooks run outside the lock, so that they can run bento.
    if (!options.skipHooks) await runHook("pre_save", { dir, settings }, options);
    const result = await withWorkspaceLock(workspace, options, (locked) => saveLocked(locked, options));
    if (result.created && !options.skipHooks) {
      const variables = { BENTO_TAG: result.tag, BENTO_DIGEST: result.digest };
      await runHook("post_save", { dir, settings, variables }, options);
    }
    return result;
  });
}

async function saveLocked(workspace: Workspace, options: OwnSaveOptions): Promise<SaveResult> {
  const { store, dir, record } = workspace;
  if (record?.opening) {
    throw new BentoError(
      "INTERRUPTED_OPEN",
      `An open of ${dir} was interrupted, so its files are a mix of two states`,
      {
        hint: `Finish it with \`bento open ${record.opening.digest}\`, or go back with \`bento open undo\`.`,
      },
    );
  }
  try {
    removeStaging(dir);
  } catch {
    // Left by an open that another user ran and killed. No checkpoint holds it.
  }
  const head = loadHead(workspace, options);
  const baseline = await loadIndex(workspace, head, options);
  const policy = await secretPolicy(workspace, options);
  const { scan, snapshot, inconsistent } = await takeConsistentSnapshot(
    {
      workspace,
      scan: await scanWorkspace(workspace, baseline, options),
      index: baseline,
      policy,
      // The first scan has given its notes.
      rescan: (index) => scanWorkspace(workspace, index, { ...options, onNote: undefined }),
    },
    options,
  );
  options.signal?.throwIfAborted();
  await assertNothingCutShort(workspace, head, snapshot.index.shards, scan, options);
  const { checkpoint, tag, created } = await commit({ workspace, head, scan, snapshot, policy }, options);
  moveHead(workspace, checkpoint.digest, options);
  if (
    snapshot.shardsPacked > 0 ||
    snapshot.restamped ||
    created ||
    baseline.rules !== scan.fingerprint ||
    baseline.ignored.length !== scan.ignored.length ||
    baseline.folderCounts.length !== scan.folderCounts.length
  ) {
    writeFileIndex(store, dir, snapshot.index);
  }

  const dropped = droppedSettingsNote(workspace, head);
  if (dropped) options.onNote?.(dropped);
  for (const note of saveNotes(workspace, baseline, scan, snapshot)) options.onNote?.(note);
  const { shards, sealed } = snapshot.index;
  return {
    workspaceId: workspace.id,
    created,
    tag,
    digest: checkpoint.digest,
    parent: checkpoint.label.parentCheckpoint,
    files: shards.reduce((sum, { files }) => sum + files, 0),
    bytes: shards.reduce((sum, { bytes }) => sum + bytes, 0),
    bytesAdded: snapshot.bytesAdded,
    shards: shards.length,
    shardsPacked: snapshot.shardsPacked,
    unreadable: snapshot.unreadable,
    inconsistent: inconsistent.length > 0 ? inconsistent : undefined,
    skipped: scan.skipped.sort(),
    ignored: scan.ignored.sort(),
    sealed: sealed.map(({ path, kind }) => ({ path, kind })),
  };
}

interface Committed {
  checkpoint: Checkpoint;
  tag: string;
  created: boolean;
}

async function commit(recording: Recording, options: OwnSaveOptions): Promise<Committed> {
  const { workspace, head, snapshot } = recording;
  const layout = workspace.store.layout(workspace.id);
  const names = options.tag === undefined ? [] : [options.tag];
  const content = await describeContent(recording);
  const system = await systemOf(recording, options);

  const isWhole = head?.shards.every((shard) => workspace.store.hasBlob(shard));
  if (
    head &&
    isWhole &&
    !options.allowEmpty &&
    head.label.status !== BACKUP_STATUS &&
    (!options.system || system?.digest === head.label.system?.digest) &&
    isUnchanged(recording, content)
  ) {
    const entries = layout.read();
    if (entries.some(({ digest }) => digest === head.digest)) {
      if (names.length > 0) await layout.update((now) => withTags(now, head, names), options);
      return { checkpoint: head, tag: options.tag ?? bestTag(entries, head.digest) ?? head.digest, created: false };
    }
  }

  const label = await describeSave(recording, content, options.message);
  let committed: Committed | undefined;
  await layout.update(async (entries) => {
    const sequence = Math.max(highestNumber(entries, "cp"), head?.label.checkpoint ?? 0) + 1;
    const checkpoint = await writeCheckpoint(
      workspace.store,
      { ...label, system, checkpoint: sequence },
      snapshot.index.shards,
    );
    const replaced = entries.find((entry) => tagOf(entry) === options.tag && options.tag !== LATEST);
    if (replaced && options.tag) options.onNote?.(`The tag ${options.tag} has moved from ${replaced.digest}`);
    committed = { checkpoint, tag: options.tag ?? `cp-${sequence}`, created: true };
    const attached = await systemEntries(workspace.store, checkpoint);
    return withTags([...entries, ...attached], checkpoint, [`cp-${sequence}`, ...names, LATEST]);
  }, options);
  return committed as Committed;
}

function moveHead({ store, dir, id, record, settings }: Workspace, head: string, { onNote }: Operation): void {
  if (record?.head !== head || record.workspaceId !== id) {
    const { undo, filledMounts, deletedOwners } = record ?? {};
    writeDirectoryRecord(store, { version: 1, dir, workspaceId: id, head, undo, filledMounts, deletedOwners });
  }
  try {
    if (settings.head === head && settings.id === id) return;
    if (isSettingsFileAway(dir)) writeHeadFile(dir, { id, head });
    else writeHead(dir, id, head);
  } catch (error) {
    // The store records the head too, so a read-only workspace can still be saved.
    onNote?.(`Saved, but bento.yaml could not be updated: ${messageOf(error)}`);
  }
}
