import { lchownSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { adoptSettings } from "../../config/trust.ts";
import { BentoError } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import type { Label } from "../../format/label.ts";
import { type Checkpoint, isFromGoBento } from "../../format/manifest.ts";
import { withTags } from "../../history/tags.ts";
import {
  type CheckpointPointer,
  type DirectoryRecord,
  writeDirectoryRecord,
} from "../../workspace/directory-record.ts";
import { writeFileIndex } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import { removeStaging, stagingRoot } from "../../workspace/staging.ts";
import { loadWorkspace } from "../../workspace/workspace.ts";
import type { Resolved } from "../read/resolve.ts";
import { backUp } from "../save/backup.ts";
import { loadHead } from "../save/baseline.ts";
import { settingsDigest } from "../save/record.ts";
import { adaptOpenedAlternates } from "./alternates.ts";
import { applyPlan, changedSinceScan } from "./apply.ts";
import type { HeadStart, OpenRequest } from "./context.ts";
import { type Decision, decide, finishStaging } from "./decide.ts";
import { dropDeletedRefs, keepNothing, writeKeptFiles } from "./git/keep.ts";
import { findTakenAway } from "./git/taken-away.ts";
import { commonCheckpoint } from "./merge/base.ts";
import { hasOwnWork, type MergeReport, planMerge } from "./merge/merge.ts";
import { labelAfterMerge } from "./merge/settings.ts";
import { filledMounts, withoutMounts } from "./mounts.ts";
import { writeOutside } from "./outside.ts";
import { deletedOwners } from "./owners.ts";
import { type Prepared, prepare } from "./prepare.ts";
import { indexAfterOpen, restamp, verifyChanges } from "./reindex.ts";
import { withUnsealedSettings } from "./secrets.ts";
import { touchInPlace } from "./times.ts";
import type { OpenResult } from "./types.ts";

const ATTEMPTS = 3;

export interface Merging {
  /** The checkpoints that the arriving work comes from. */
  ancestors: readonly string[];
  /** Changes nothing if the directory has work of its own. */
  mayPostpone: boolean;
  /** Sees what would happen, just before it does. False changes nothing. */
  accepts?(planned: MergedOpen): boolean;
}

export interface MergedOpen extends OpenResult {
  merged?: MergeReport | undefined;
  postponed?: boolean | undefined;
}

export interface Request extends OpenRequest, Resolved, HeadStart {
  isUndo: boolean;
  merging: Merging | undefined;
}

/** Makes a locked directory equal a checkpoint. */
export async function restore(request: Request): Promise<MergedOpen> {
  const { workspace, options, merging } = request;
  const head = loadHead(workspace, options);
  const { opening, openingBase } = workspace.record ?? {};
  const finishesMerge =
    openingBase !== undefined && opening?.digest === request.checkpoint.digest && !request.selection.isPartial;
  const ancestors = merging?.ancestors ?? (finishesMerge ? [openingBase] : []);
  const base = ancestors.length > 0 ? await commonCheckpoint(workspace, ancestors, options) : undefined;
  const host = options.dryRun ? mkdtempSync(join(tmpdir(), "bento-dry-run-")) : workspace.dir;
  try {
    for (let attempt = 1; ; attempt++) {
      const outcome = await attemptRestore(request, await prepare(request, head, stagingRoot(host)), head, base);
      if (typeof outcome !== "string") return outcome;
      if (attempt === ATTEMPTS) {
        const message = `${outcome} keeps changing or is in the way, so it cannot be backed up and replaced`;
        throw new BentoError("CONFLICT", message, {
          hint: "Stop what writes to it, or move it away. Nothing was changed.",
        });
      }
    }
  } finally {
    if (options.dryRun) rmSync(host, { recursive: true, force: true });
    else removeStaging(workspace.dir);
  }
}

/** Returns a path instead of a result if that path changed after the scan. Nothing has been replaced then. */
async function attemptRestore(
  request: Request,
  prepared: Prepared,
  head: Checkpoint | undefined,
  base: Checkpoint | undefined,
): Promise<MergedOpen | string> {
  const { workspace, checkpoint, selection, options, workspaceId } = request;
  const { store, dir, record } = workspace;
  const { contents, existing, staging } = prepared;
  const settings = await withUnsealedSettings(request);
  const keep = keepNothing();
  const merge = base && (await planMerge(request, base, contents, existing, keep, settings.label.settings));
  if (merge && request.merging?.mayPostpone && hasOwnWork(merge)) return { ...emptyResult(request), postponed: true };
  const decision = await decide(request, prepared, keep, merge);
  const { plan, outside } = decision;

  const label = labelAfterMerge(settings.label, dir, merge?.settings);
  const adopts = checkpoint.digest !== "" && (!selection.isPartial || !workspace.known);
  const result = describeDecision(request, existing.scan, decision);
  if (settings.missing && adopts) result.missingSecrets = [...result.missingSecrets, SETTINGS_FILE].sort();
  // In a merge, only the source's own commands take commits away.
  if (!base) result.takenAway = findTakenAway(existing, staging, plan, keep);
  if (options.dryRun) return { ...result, withheldSettings: adopts ? adopt(request, label) : [] };

  const endangered = [...result.replaced, ...result.deleted, ...outside.allowed.map(({ entry }) => entry.path)];
  const changesSomething =
    endangered.length + result.added.length + keep.files.size > 0 || (adopts && head?.digest !== checkpoint.digest);
  let undo: CheckpointPointer | undefined = workspace.known ? record?.undo : undefined;
  if (changesSomething && existing.scan.found.size === 0 && !record?.opening) undo = undefined;
  else if (changesSomething && options.backup !== false) {
    const message = `${record?.opening ? "Interrupted open, before" : "Before"} opening ${request.tag ?? checkpoint.digest}`;
    const scan = withoutMounts(existing.scan, decision.mounts);
    result.backup = await backUp({ workspace, head, scan, index: existing.index, endangered, message }, options);
    // After an interrupted open, the state to go back to is still the one before that.
    if (!record?.opening) undo = { workspaceId: result.backup.workspaceId, digest: result.backup.digest };
  }
  // After the backup, which takes a while: a build that ends meanwhile must be older than the new times.
  const times = finishStaging(request, prepared, plan);
  options.signal?.throwIfAborted();
  const moved = options.backup === false ? undefined : changedSinceScan(existing, plan);
  if (moved !== undefined) return moved;
  if (request.merging?.accepts?.(result) === false) return { ...emptyResult(request), postponed: true };

  const before: DirectoryRecord = {
    ...record,
    version: 1,
    dir,
    workspaceId: workspace.id,
    head: workspace.head,
    undo,
    filledMounts: filledMounts(decision.mounts, plan, record?.filledMounts),
    deletedOwners: deletedOwners(existing, plan, record?.deletedOwners),
  };
  if (checkpoint.digest !== "") await listInHistory(request);
  // An interrupted repair is simply done again. Finishing it as an open would discard the work since the head.
  if (changesSomething && checkpoint.digest !== "" && !options.repair) {
    writeDirectoryRecord(store, {
      ...before,
      opening: { workspaceId, digest: checkpoint.digest },
      openingKeepsTimes: plan.exactTimes,
      openingBase: base?.digest,
    });
  }

  writeKeptFiles(dir, keep);
  touchInPlace(dir, times.touched);
  const renamed = applyPlan(existing, staging, plan);
  restamp(contents, dir, staging, new Set([...renamed, ...decision.altered, ...times.written, ...times.touched]));
  if (options.verify) verifyChanges(dir, staging, [...plan.writes, ...plan.modes]);
  dropDeletedRefs(dir, keep);
  const written = await writeOutside(request, contents, existing, staging, outside, request.isUndo);
  const wroteAt = Date.now();
  result.external = written.placed;
  result.withheldFiles = written.withheld;
  adaptOpenedAlternates(checkpoint.label, existing.scan, outside, result);

  let after: Partial<DirectoryRecord> = {};
  if (adopts) {
    result.withheldSettings = adopt(request, label);
    if (staging.owner) lchownSync(join(dir, SETTINGS_FILE), staging.owner.uid, staging.owner.gid);
    // Settings that a merge kept are a change that the next save must see.
    const openedSettings = merge?.settings?.keepsAny ? undefined : settingsDigest(loadWorkspace(dir, options));
    after = { workspaceId, head: checkpoint.digest, openedSettings, freshTimes: times.range };
  }
  // Opening a part does not finish an interrupted open of the whole.
  const isUnfinished = selection.isPartial && (options.repair || record?.opening?.digest !== checkpoint.digest);
  if (!isUnfinished) after = { ...after, opening: undefined, openingKeepsTimes: undefined, openingBase: undefined };
  writeDirectoryRecord(store, { ...before, ...after });
  if (!selection.isPartial && !isFromGoBento(checkpoint)) {
    const outcome = { missingSecrets: decision.missingSecrets, wroteAt: plan.writes.size > 0 ? wroteAt : 0 };
    writeFileIndex(store, dir, await indexAfterOpen(checkpoint.label, contents, existing, staging, outcome));
  }
  return result;
}

/** Writes bento.yaml. Returns the settings that stay inactive. */
function adopt({ workspace, workspaceId, checkpoint, options, isUndo }: Request, label: Label): string[] {
  const { dir, env, store } = workspace;
  const common = { dir, env, workspaceId, label, store: store.root, head: checkpoint.digest };
  return adoptSettings({ ...common, dryRun: options.dryRun, trust: options.trust === true, replace: isUndo }).withheld;
}

/** A checkpoint that was opened by its digest alone must be in an index, or its blobs would be collected. */
async function listInHistory({ workspace, workspaceId, checkpoint, options }: Request): Promise<void> {
  const layout = workspace.store.layout(workspaceId);
  if (layout.read().some(({ digest }) => digest === checkpoint.digest)) return;
  await layout.update((entries) => withTags(entries, checkpoint, []), options);
}

export function emptyResult({ workspace, workspaceId, checkpoint, tag }: Request): MergedOpen {
  return {
    workspaceId,
    tag,
    digest: checkpoint.digest,
    dir: workspace.dir,
    added: [],
    replaced: [],
    deleted: [],
    takenAway: [],
    underMounts: [],
    external: [],
    withheldFiles: [],
    withheldSettings: [],
    missingSecrets: [],
    relocated: [],
    advice: [],
  };
}

function describeDecision(
  request: Request,
  scan: Scan,
  { plan, outside, underMounts, missingSecrets, merged }: Decision,
): MergedOpen {
  const added: string[] = [];
  const replaced = plan.modes.map(({ entry }) => entry.path);
  for (const { entry } of plan.writes) {
    if (!isOutside(entry.path)) (scan.found.has(entry.path) ? replaced : added).push(entry.path);
  }
  return {
    ...emptyResult(request),
    added: added.sort(),
    replaced: replaced.sort(),
    deleted: plan.deletes.map(({ path }) => path).reverse(),
    underMounts,
    external: outside.allowed.map(({ entry }) => entry.path),
    withheldFiles: outside.withheld,
    missingSecrets: missingSecrets.toSorted(),
    ...(merged && { merged }),
  };
}
