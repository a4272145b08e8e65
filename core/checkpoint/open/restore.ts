import { lchownSync } from "node:fs";
import { join } from "node:path";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { adoptSettings } from "../../config/trust.ts";
import { BentoError } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import { type Checkpoint, isFromGoBento } from "../../format/manifest.ts";
import { withTags } from "../../history/tags.ts";
import { type DirectoryRecord, writeDirectoryRecord } from "../../workspace/directory-record.ts";
import { writeFileIndex } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import { removeStaging } from "../../workspace/staging.ts";
import { loadWorkspace } from "../../workspace/workspace.ts";
import type { Resolved } from "../read/resolve.ts";
import { backUp } from "../save/backup.ts";
import { loadHead } from "../save/baseline.ts";
import { settingsDigest } from "../save/record.ts";
import { adaptOpenedAlternates } from "./alternates.ts";
import { applyPlan, changedSinceScan } from "./apply.ts";
import type { OpenRequest } from "./context.ts";
import { type OutsideWrites, planOutside, writeOutside } from "./outside.ts";
import { type Plan, planOpen } from "./plan.ts";
import { prepare } from "./prepare.ts";
import { indexAfterOpen, restamp, verifyChanges } from "./reindex.ts";
import { restoreSecrets, withUnsealedSettings } from "./secrets.ts";
import { dropIfSame, stageFiles, stageFoldersAndHardLinks, stageSymlinks } from "./stage.ts";
import type { OpenResult } from "./types.ts";

const ATTEMPTS = 3;

export interface Request extends OpenRequest, Resolved {
  isUndo: boolean;
}

/** Makes a locked directory equal a checkpoint. */
export async function restore(request: Request): Promise<OpenResult> {
  const { workspace } = request;
  const head = loadHead(workspace, request.options);
  try {
    for (let attempt = 1; ; attempt++) {
      const outcome = await attemptRestore(request, head);
      if (typeof outcome !== "string") return outcome;
      if (attempt === ATTEMPTS) {
        throw new BentoError(
          "CONFLICT",
          `${outcome} keeps changing or is in the way, so it cannot be backed up and replaced`,
          {
            hint: "Stop what writes to it, or move it away. Nothing was changed.",
          },
        );
      }
    }
  } finally {
    if (!request.options.dryRun) removeStaging(workspace.dir);
  }
}

/** Returns a path instead of a result if that path changed after the scan. Nothing has been replaced then. */
async function attemptRestore(request: Request, head: Checkpoint | undefined): Promise<OpenResult | string> {
  const { workspace, checkpoint, selection, options, workspaceId } = request;
  const { store, dir, record } = workspace;
  const { contents, existing, staging, prestaged } = await prepare(request, head);
  const { scan, index } = existing;
  const plan = planOpen(request, contents, existing, staging.keepTimes);
  if (!prestaged) await stageFiles(request, contents, existing, staging, plan);
  const linked = options.dryRun ? [] : stageFoldersAndHardLinks(contents.goal, staging, plan);
  const secrets = await restoreSecrets(request, contents, existing, staging, plan);
  for (const wanted of secrets.restored) dropIfSame(contents, existing, staging, plan, wanted);
  const outside = planOutside(request, contents, existing, staging, plan, secrets.missing);

  const settings = await withUnsealedSettings(request);
  const adopts = checkpoint.digest !== "" && (!selection.isPartial || !workspace.known);
  const adopt = (dryRun: boolean | undefined): string[] => {
    const { env } = workspace;
    const common = { dir, env, workspaceId, dryRun, store: store.root, label: settings.label, head: checkpoint.digest };
    return adopts ? adoptSettings({ ...common, trust: options.trust === true, replace: request.isUndo }).withheld : [];
  };
  const result = describePlan(request, scan, plan, outside);
  result.missingSecrets = [...secrets.missing, ...(settings.missing && adopts ? [SETTINGS_FILE] : [])].sort();
  if (options.dryRun) return { ...result, withheldSettings: adopt(true) };
  stageSymlinks(staging, plan, options);

  let undo = workspace.known ? record?.undo : undefined;
  const endangered = [...result.replaced, ...result.deleted, ...outside.allowed.map(({ entry }) => entry.path)];
  const changesSomething =
    endangered.length + result.added.length > 0 || (adopts && head?.digest !== checkpoint.digest);
  if (changesSomething && scan.found.size === 0 && !record?.opening) undo = undefined;
  else if (changesSomething && options.backup !== false) {
    const message = `${record?.opening ? "Interrupted open, before" : "Before"} opening ${request.tag ?? checkpoint.digest}`;
    result.backup = await backUp({ workspace, head, scan, index, endangered, message }, options);
    // After an interrupted open, the state to go back to is still the one before that.
    if (!record?.opening) undo = { workspaceId: result.backup.workspaceId, digest: result.backup.digest };
  }
  options.signal?.throwIfAborted();
  const moved = options.backup === false ? undefined : changedSinceScan(existing, plan);
  if (moved !== undefined) return moved;

  const before: DirectoryRecord = { ...record, version: 1, dir, workspaceId: workspace.id, head: workspace.head, undo };
  if (checkpoint.digest !== "") await listInHistory(request);
  const inProgress = { workspaceId, digest: checkpoint.digest };
  if (changesSomething && checkpoint.digest !== "") writeDirectoryRecord(store, { ...before, opening: inProgress });

  const renamed = applyPlan(existing, staging, plan);
  restamp(contents, dir, staging, [
    ...renamed,
    ...linked,
    ...secrets.restored.filter((wanted) => plan.writes.has(wanted)),
  ]);
  if (options.verify) verifyChanges(dir, staging, [...plan.writes, ...plan.modes]);
  const written = await writeOutside(request, contents, existing, staging, outside, request.isUndo);
  const wroteAt = Date.now();
  result.external = written.placed;
  result.withheldFiles = written.withheld;
  adaptOpenedAlternates(checkpoint.label, scan, outside, result);
  result.withheldSettings = adopt(false);
  const { owner } = staging;
  if (owner && adopts) lchownSync(join(dir, SETTINGS_FILE), owner.uid, owner.gid);

  // Opening a part does not finish an interrupted open of the whole.
  const unfinished = selection.isPartial && record?.opening?.digest !== checkpoint.digest ? record?.opening : undefined;
  const after = adopts
    ? { workspaceId, head: checkpoint.digest, openedSettings: settingsDigest(loadWorkspace(dir, options)) }
    : {};
  writeDirectoryRecord(store, { ...before, ...after, opening: unfinished });
  if (!selection.isPartial && !isFromGoBento(checkpoint)) {
    const outcome = { missingSecrets: secrets.missing, wroteAt: plan.writes.size > 0 ? wroteAt : 0 };
    writeFileIndex(store, dir, await indexAfterOpen(checkpoint.label, contents, existing, staging, outcome));
  }
  return result;
}

/** A checkpoint that was opened by its digest alone must be in an index, or its blobs would be collected. */
async function listInHistory({ workspace, workspaceId, checkpoint, options }: Request): Promise<void> {
  const layout = workspace.store.layout(workspaceId);
  if (layout.read().some(({ digest }) => digest === checkpoint.digest)) return;
  await layout.update((entries) => withTags(entries, checkpoint, []), options);
}

function describePlan(request: Request, scan: Scan, plan: Plan, outside: OutsideWrites): OpenResult {
  const written = [...plan.writes, ...plan.modes].map(({ entry }) => entry.path).filter((path) => !isOutside(path));
  return {
    workspaceId: request.workspaceId,
    tag: request.tag,
    digest: request.checkpoint.digest,
    dir: request.workspace.dir,
    added: written.filter((path) => !scan.found.has(path)).sort(),
    replaced: written.filter((path) => scan.found.has(path)).sort(),
    deleted: plan.deletes.map(({ path }) => path).reverse(),
    external: outside.allowed.map(({ entry }) => entry.path),
    withheldFiles: outside.withheld,
    withheldSettings: [],
    missingSecrets: [],
    relocated: [],
    advice: [],
  };
}
