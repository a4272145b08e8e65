import { chownSync, mkdirSync, rmdirSync } from "node:fs";
import { dirname } from "node:path";
import { runHook } from "../../config/hooks.ts";
import { BentoError, withBentoErrors } from "../../errors.ts";
import { sealedIds } from "../../format/label.ts";
import { type Checkpoint, loadCheckpoint } from "../../format/manifest.ts";
import { bestTag } from "../../history/tags.ts";
import { mediaTypes } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import { envOf } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import { extensionContext } from "../../workspace/scan.ts";
import { loadWorkspace, type Workspace, withWorkspaceLock } from "../../workspace/workspace.ts";
import { type Resolved, resolveCheckpoint } from "../read/resolve.ts";
import { assertLayersExist, type Selection, selectionOf } from "../read/selection.ts";
import type { HeadStart } from "./context.ts";
import { EarlyStaging } from "./early-staging.ts";
import { ownerFor } from "./owners.ts";
import { narrowToRepair } from "./repair.ts";
import { emptyResult, type MergedOpen, type Merging, type Request, restore } from "./restore.ts";
import type { OpenOptions, OpenResult } from "./types.ts";

/** An empty checkpoint, for undoing an interrupted open of an empty directory. */
const NOTHING: Checkpoint = {
  digest: "",
  size: 0,
  manifest: { schemaVersion: 2, config: { mediaType: mediaTypes.config, digest: "", size: 0 }, layers: [] },
  label: { rules: { ignore: [], layers: [], catchAll: "project" } },
  shards: [],
};

/** Makes a directory equal a checkpoint, after backing up what that changes. */
export function open(options: OpenOptions): Promise<OpenResult> {
  return openMerging(options, undefined);
}

/** Like `open`, but keeps what only the directory has changed since a checkpoint that both come from. */
export function openMerging(
  options: OpenOptions,
  merging: Merging | undefined,
  { early: arrived, surveys }: HeadStart = {},
): Promise<MergedOpen> {
  return withBentoErrors(async () => {
    let target = loadWorkspace(options.dir, { ...options, mayBeMissing: true });
    const isUndo = options.ref === "undo";
    const other = options.from === undefined || isUndo ? undefined : loadWorkspace(options.from, { env: target.env });
    const source = other?.known ? other : target;
    // A new directory joins the store that the checkpoint is in, as a git worktree does.
    if (!target.known) target = { ...target, store: source.store };
    const selection = selectionOf(options, target.dir);

    async function findAndRestore(workspace: Workspace): Promise<{ result: MergedOpen; checkpoint: Checkpoint }> {
      const sharesStore = source.store.root === workspace.store.root;
      const stagesEarly = sharesStore && !options.dryRun && !options.repair && selection.paths.length === 0;
      const early = arrived ?? (stagesEarly ? new EarlyStaging(workspace, options) : undefined);
      try {
        const resolved = isUndo
          ? undoTarget(workspace)
          : await find(source === target ? workspace : source, selection, options, early);
        await early?.finish();
        assertLayersExist(options, resolved.checkpoint);
        if (!sharesStore) await copyBlobs(source.store, workspace.store, resolved.checkpoint, options);
        // A backup's outside files came from this machine, so they need no approval.
        const chosen = isUndo ? { ...options, allowExternal: true } : options;
        const request: Request = {
          ...resolved,
          workspace,
          selection,
          isUndo,
          merging,
          early,
          surveys,
          options: chosen,
        };
        if (options.repair) {
          const narrowed = await narrowToRepair(request);
          if (!narrowed) return { result: emptyResult(request), checkpoint: resolved.checkpoint };
          Object.assign(request, narrowed);
        }
        return { result: await restore(request), checkpoint: resolved.checkpoint };
      } finally {
        if (!arrived) await early?.abandon();
      }
    }
    const { result, checkpoint } = await source.store.keepingBlobs(options, () =>
      withWorkspaceLock(target, options, (workspace) =>
        inDirectory(workspace.dir, options, () => findAndRestore(workspace)),
      ),
    );
    if (options.dryRun || options.repair || result.postponed || checkpoint === NOTHING) return result;

    const opened = loadWorkspace(target.dir, { env: target.env });
    if (options.relocate !== false) {
      const { relocate } = await import("../../extensions/relocate.ts");
      // The files have been replaced, so it is too late for an interrupt.
      const context = extensionContext(opened, { ...options, signal: undefined });
      const { changed, advice, resume } = await relocate(context, checkpoint.label);
      Object.assign(result, { relocated: changed, advice, resume: selection.paths.length > 0 ? undefined : resume });
    }
    if (!options.skipHooks) {
      const variables = { BENTO_TAG: result.tag ?? "", BENTO_DIGEST: result.digest };
      await runHook("post_restore", { dir: opened.dir, settings: opened.settings, variables }, options);
    }
    return result;
  });
}

async function find(
  workspace: Workspace,
  selection: Selection,
  options: OpenOptions,
  early: EarlyStaging | undefined,
): Promise<Resolved> {
  const skipsLayers = Boolean(options.layers?.length || options.skipLayers?.length);
  const wantsShard = skipsLayers ? ({ layer }: { layer: string }): boolean => selection.hasLayer(layer) : undefined;
  const resolved = await resolveCheckpoint(workspace, options.ref, {
    ...options,
    wantsShard,
    onShard: (blob) => early?.add(blob),
  });
  if (sealedIds(resolved.checkpoint.label).length > 0) {
    // Its secrets may have been pulled before their key was here.
    const { openEnvelopes } = await import("../../sync/referrers.ts");
    await openEnvelopes(workspace.store, resolved.workspaceId, resolved.checkpoint, options);
  }
  return resolved;
}

function undoTarget({ record, store, dir, id }: Workspace): Resolved {
  if (record?.undo) {
    const { workspaceId, digest } = record.undo;
    return {
      checkpoint: loadCheckpoint(store, digest),
      workspaceId,
      tag: bestTag(store.layout(workspaceId).read(), digest),
    };
  }
  if (record?.opening) return { checkpoint: NOTHING, workspaceId: id, tag: undefined };
  throw new BentoError("NOT_FOUND", `There is no open of ${dir} to undo`, {
    hint: "An open makes a backup only when it changes files that are there. `bento list` shows all checkpoints.",
  });
}

/** Creates the directory for `work`, and takes it away again if that fails. */
async function inDirectory<T>(dir: string, options: OpenOptions, work: () => Promise<T>): Promise<T> {
  const firstCreated = options.dryRun ? undefined : mkdirSync(dir, { recursive: true });
  if (firstCreated === undefined) return work();
  try {
    const owner = ownerFor(dir, options);
    if (owner) chownSync(dir, owner.uid, owner.gid);
    return await work();
  } catch (error) {
    try {
      for (let folder = dir; folder.length >= firstCreated.length; folder = dirname(folder)) rmdirSync(folder);
    } catch {
      // Not empty: the open had begun, and can be finished or undone.
    }
    throw error;
  }
}

/** Copies a checkpoint between stores, for a target whose store is not the source workspace's. */
async function copyBlobs(
  from: Store,
  to: Store,
  { digest, manifest, label }: Checkpoint,
  options: OpenOptions,
): Promise<void> {
  for (const blob of [...manifest.layers, manifest.config, { digest }]) {
    const size = to.hasBlob(blob) ? undefined : from.blobSize(blob.digest);
    if (size !== undefined) await to.ingest({ digest: blob.digest, size }, from.streamBlob(blob.digest));
  }
  const [fromVault, toVault] = [openVault(from, envOf(options)), openVault(to, envOf(options))];
  for (const { id } of label.sealed ?? []) {
    const payload = await fromVault.get(id);
    if (payload) await toVault.adopt(id, payload);
  }
}
