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
import { removeStaging } from "../../workspace/staging.ts";
import { loadWorkspace, type Workspace } from "../../workspace/workspace.ts";
import type { Resolved } from "../read/resolve.ts";
import type { Selection } from "../read/selection.ts";
import { backUp } from "../save/backup.ts";
import { loadHead } from "../save/baseline.ts";
import { settingsDigest } from "../save/record.ts";
import { applyPlan, changedSinceScan } from "./apply.ts";
import type { Opening } from "./context.ts";
import { type OutsideWrites, planOutside, writeOutside } from "./outside.ts";
import { type Plan, planOpen } from "./plan.ts";
import { prepareOpening } from "./prepare.ts";
import { indexAfterOpen, restamp, verifyChanges } from "./reindex.ts";
import { restoreSecrets, withUnsealedSettings } from "./secrets.ts";
import { dropIfSame, stageFiles, stageFoldersAndHardLinks, stageSymlinks } from "./stage.ts";
import type { OpenOptions, OpenResult } from "./types.ts";

const ATTEMPTS = 3;

export interface Request extends Resolved {
  selection: Selection;
  isUndo: boolean;
  options: OpenOptions;
}

/** Makes a locked directory equal a checkpoint. */
export async function restore(workspace: Workspace, request: Request): Promise<OpenResult> {
  const head = loadHead(workspace, request.options);
  try {
    for (let attempt = 1; ; attempt++) {
      const outcome = await attemptRestore(workspace, head, request);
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

/** Returns the path that changed under it, if one did before anything was replaced. */
async function attemptRestore(
  workspace: Workspace,
  head: Checkpoint | undefined,
  request: Request,
): Promise<OpenResult | string> {
  const { checkpoint, selection, options, workspaceId } = request;
  const { store, dir, record } = workspace;
  const opening = await prepareOpening(workspace, head, checkpoint, selection, options);
  const plan = planOpen(opening);
  await stageFiles(opening, plan);
  const linked = options.dryRun ? [] : stageFoldersAndHardLinks(opening, plan);
  const secrets = await restoreSecrets(opening, plan);
  for (const wanted of secrets.restored) dropIfSame(opening, plan, wanted);
  const outside = planOutside(opening, plan, secrets.missing);

  const settings = await withUnsealedSettings(opening);
  const adopts = checkpoint.digest !== "" && (!selection.isPartial || !workspace.known);
  const adopt = (dryRun: boolean | undefined): string[] => {
    const { env } = workspace;
    const common = { dir, env, workspaceId, dryRun, store: store.root, label: settings.label, head: checkpoint.digest };
    return adopts ? adoptSettings({ ...common, trust: options.trust === true, replace: request.isUndo }).withheld : [];
  };
  const result = describePlan(opening, request, plan, outside);
  result.missingSecrets = [...secrets.missing, ...(settings.missing && adopts ? [SETTINGS_FILE] : [])].sort();
  if (options.dryRun) return { ...result, withheldSettings: adopt(true) };
  stageSymlinks(opening, plan);

  let undo = workspace.known ? record?.undo : undefined;
  const endangered = [...result.replaced, ...result.deleted, ...outside.allowed.map(({ entry }) => entry.path)];
  const changesSomething =
    endangered.length + result.added.length > 0 || (adopts && head?.digest !== checkpoint.digest);
  if (changesSomething && opening.scan.found.size === 0 && !record?.opening) undo = undefined;
  else if (changesSomething && options.backup !== false) {
    const message = `${record?.opening ? "Interrupted open, before" : "Before"} opening ${request.tag ?? checkpoint.digest}`;
    result.backup = await backUp(
      { workspace, head, scan: opening.scan, index: opening.index, endangered, message },
      options,
    );
    // After an interrupted open, the state to go back to is still the one before that.
    if (!record?.opening) undo = { workspaceId: result.backup.workspaceId, digest: result.backup.digest };
  }
  options.signal?.throwIfAborted();
  const moved = options.backup === false ? undefined : changedSinceScan(opening, plan);
  if (moved !== undefined) return moved;

  const before: DirectoryRecord = { ...record, version: 1, dir, workspaceId: workspace.id, head: workspace.head, undo };
  if (checkpoint.digest !== "") await listInHistory(workspace, request);
  const inProgress = { workspaceId, digest: checkpoint.digest };
  if (changesSomething && checkpoint.digest !== "") writeDirectoryRecord(store, { ...before, opening: inProgress });

  const renamed = applyPlan(opening, plan);
  restamp(opening, [...renamed, ...linked, ...secrets.restored.filter((wanted) => plan.writes.has(wanted))]);
  if (options.verify) verifyChanges(opening, [...plan.writes, ...plan.modes]);
  const written = await writeOutside(opening, outside, request.isUndo);
  const wroteAt = Date.now();
  result.external = written.placed;
  result.withheldFiles = written.withheld;
  result.withheldSettings = adopt(false);
  const { owner } = opening.staging;
  if (owner && adopts) lchownSync(join(dir, SETTINGS_FILE), owner.uid, owner.gid);

  // Opening a part does not finish an interrupted open of the whole.
  const unfinished = selection.isPartial && record?.opening?.digest !== checkpoint.digest ? record?.opening : undefined;
  const after = adopts
    ? { workspaceId, head: checkpoint.digest, openedSettings: settingsDigest(loadWorkspace(dir, options)) }
    : {};
  writeDirectoryRecord(store, { ...before, ...after, opening: unfinished });
  if (!selection.isPartial && !isFromGoBento(checkpoint)) {
    writeFileIndex(store, dir, await indexAfterOpen(opening, secrets.missing, plan.writes.size > 0 ? wroteAt : 0));
  }
  return result;
}

/** A checkpoint that was opened by its digest alone must be in an index, or its blobs would be collected. */
async function listInHistory({ store }: Workspace, { workspaceId, checkpoint, options }: Request): Promise<void> {
  const layout = store.layout(workspaceId);
  if (layout.read().some(({ digest }) => digest === checkpoint.digest)) return;
  await layout.update((entries) => withTags(entries, checkpoint, []), options);
}

function describePlan({ scan, workspace }: Opening, request: Request, plan: Plan, outside: OutsideWrites): OpenResult {
  const written = [...plan.writes, ...plan.modes].map(({ entry }) => entry.path).filter((path) => !isOutside(path));
  return {
    workspaceId: request.workspaceId,
    tag: request.tag,
    digest: request.checkpoint.digest,
    dir: workspace.dir,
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
