import { isOnlyTouched, type Pair } from "../../core/checkpoint/diff/change.ts";
import { compareStored } from "../../core/checkpoint/diff/stored.ts";
import type { EarlyStaging } from "../../core/checkpoint/open/early-staging.ts";
import { refuseMissingSecrets } from "../../core/checkpoint/open/missing-secrets.ts";
import { open, openMerging } from "../../core/checkpoint/open/open.ts";
import type { MergedOpen } from "../../core/checkpoint/open/restore.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { isOutside } from "../../core/format/entry.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { recordAttachments } from "../../core/history/attachments.ts";
import { bestTag, PRE_OPEN } from "../../core/history/tags.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { operationOf } from "../../core/operation.ts";
import { importSealed } from "../../core/secrets/seal/envelope.ts";
import { workspaceIdOf } from "../../core/sync/fetch.ts";
import { fetchCheckpoint, recordCheckpoint } from "../../core/sync/sync.ts";
import { writeDirectoryRecord } from "../../core/workspace/directory-record.ts";
import type { SurveyMemory } from "../../core/workspace/settled.ts";
import type { Workspace } from "../../core/workspace/workspace.ts";
import { MAX_LISTED, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { hasOnlyApprovedFiles } from "./approved-files.ts";
import { removeBundles, unpack } from "./bundle.ts";
import { lackedAncestors } from "./history.ts";
import { launch, restartReplacedLaunch, withdraw } from "./launch.ts";
import { warnOfOpenAgents } from "./open-agents.ts";
import { earlyStagingOf, endEarlyStaging } from "./prefetch.ts";
import { removeFiles } from "./remove.ts";
import { receiveSystem, revertSystem } from "./system.ts";

/** Dependencies that one round has found in order need not be looked at again in the pause. */
const surveys: SurveyMemory = {};

/** Brings a checkpoint into this side's store and history. */
export function receive(side: OwnSide, { digest, incoming }: Requests["receive"], early?: EarlyStaging): Promise<void> {
  const { store, env } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    const envelope = await unpack(side, store, [digest], incoming);
    if (envelope) await importSealed(store, envelope, { env });
    if (incoming.repository !== undefined) {
      await fetchCheckpoint(
        store,
        { ...parseRemote(incoming.repository), digest },
        { ...side, onShard: (shard) => early?.add(shard) },
      );
      return;
    }
    const checkpoint = loadCheckpoint(store, digest);
    const workspaceId = workspaceIdOf(checkpoint, side.dir);
    await recordCheckpoint(store, workspaceId, checkpoint, { ...side, ancestors: incoming.ancestors });
    await recordAttachments(store, workspaceId, digest, incoming.attachments, side);
  });
}

export async function openCheckpoint(side: OwnSide, request: Requests["open"]): Promise<Replies["open"]> {
  try {
    return await receiveAndOpen(side, request, earlyStagingOf(side));
  } finally {
    await endEarlyStaging();
  }
}

async function receiveAndOpen(side: OwnSide, request: Requests["open"], early: EarlyStaging): Promise<Replies["open"]> {
  const { digest, incoming, final, trust, related } = request;
  if (incoming) await receive(side, { digest, incoming }, early);
  await early.finish();
  await receiveSystem(side, request);
  const quietly = { ...operationOf(side), dir: side.dir, trust, relocate: false, skipHooks: true };
  const interrupted = workspaceOf(side).record?.opening;
  // A mix of two states would pass for the target's own changes.
  const finished =
    interrupted && related.length > 0
      ? await openMerging({ ...quietly, ref: interrupted.digest }, undefined)
      : undefined;
  const before = workspaceOf(side);
  const options = {
    ...quietly,
    ref: digest,
    keepTimes: request.keepTimes || undefined,
    verify: final,
    relocate: final,
    skipHooks: !final,
    allowExternal: await mayWriteOutside(side, request),
  };
  // Merging once, in the last round, gives one backup and one list of conflicts.
  const opened = await openMerging(
    options,
    { ancestors: related, mayPostpone: !final },
    { early, surveys: request.isUnused ? surveys : undefined },
  );
  const { store, record } = workspaceOf(side);
  if (request.again && record && opened.backup && !(await holdsOwnWork(before, opened, side))) {
    writeDirectoryRecord(store, { ...record, undo: before.record?.undo });
    opened.backup = undefined;
  }
  const hasMerged = request.postponed !== undefined && request.postponed !== stateOf(before);
  const earlier = (finished || hasMerged) && before.record?.undo;
  const backup = earlier
    ? { ...earlier, tag: bestTag(store.layout(earlier.workspaceId).read(), earlier.digest) ?? PRE_OPEN, created: true }
    : opened.backup;
  if (request.needsSecrets)
    refuseMissingSecrets(opened.missingSecrets, "Import the key that opens them where they come from");
  if (request.start) await launch(side, request.start);
  if (final) removeBundles(side);
  return {
    ...replyTo({
      ...(final && !side.sandbox ? await warnOfOpenAgents(side, opened) : opened),
      merged: opened.merged,
      backup,
    }),
    postponed: opened.postponed ? stateOf(before) : undefined,
    lacked: lackedAncestors(side, opened.workspaceId, incoming?.ancestors ?? []),
  };
}

/** Whether a later round's backup has more than the round before left in the directory. */
async function holdsOwnWork(before: Workspace, { backup, merged }: MergedOpen, side: OwnSide): Promise<boolean> {
  if (!backup?.created || before.head === undefined) return backup?.created === true;
  if (merged) return merged.conflicts.length + merged.keptRefs.length > 0;
  const [head, saved] = [loadCheckpoint(before.store, before.head), loadCheckpoint(before.store, backup.digest)];
  // Agent sessions that only the target has are never replaced, and bento.yaml differs by what it withheld.
  const isWork = (pair: Pair): boolean => !isOnlyTouched(pair) && !isOutside(pair.path) && pair.path !== SETTINGS_FILE;
  return (await compareStored(before, head, saved, side)).some(isWork);
}

/** Changes whenever an open changes the directory. */
function stateOf({ record }: Workspace): string {
  return record?.undo?.digest ?? "";
}

async function mayWriteOutside(side: OwnSide, { digest, allowExternal }: Requests["open"]): Promise<boolean> {
  if (allowExternal || !side.sandbox || !side.env.BENTO_APPROVALS) return allowExternal;
  const checkpoint = loadCheckpoint(workspaceOf(side).store, digest);
  return hasOnlyApprovedFiles(side, checkpoint, workspaceIdOf(checkpoint, side.dir));
}

function replyTo({ digest, backup, resume, merged, ...lists }: MergedOpen): Omit<Replies["open"], "lacked"> {
  const cut = (list: string[]): string[] => list.slice(0, MAX_LISTED).map((line) => line.slice(0, 4096));
  const cutAndCount = (list: string[]): string[] =>
    list.length > MAX_LISTED ? [...cut(list).slice(0, -1), `(and ${list.length - MAX_LISTED + 1} more)`] : cut(list);
  return {
    digest,
    backup,
    resume,
    merged: merged && {
      kept: cutAndCount(merged.kept),
      conflicts: cutAndCount(merged.conflicts),
      keptRefs: merged.keptRefs.slice(0, MAX_LISTED),
    },
    underMounts: cut(lists.underMounts),
    withheldFiles: cut(lists.withheldFiles),
    withheldSettings: cut(lists.withheldSettings),
    missingSecrets: cut(lists.missingSecrets),
    advice: cut(lists.advice),
  };
}

export async function revert(side: OwnSide, request: Requests["revert"]): Promise<void> {
  const { launched, earlierSidecar } = request;
  // The source goes on, so the work must not run here too.
  if (launched && side.sidecar && (await side.sidecar.status(side)).pid !== earlierSidecar) await withdraw(side);
  await revertFiles(side, request).finally(() => revertSystem(side, request.systemUndoId));
  if (launched) await restartReplacedLaunch(side);
  removeBundles(side);
}

async function revertFiles(
  side: OwnSide,
  { backup, postponed, wasEmpty, launched }: Requests["revert"],
): Promise<void> {
  const { record } = workspaceOf(side);
  const undo = { ...operationOf(side), dir: side.dir, keepTimes: true, relocate: false, skipHooks: true };
  const hasMerged = backup === undefined && postponed !== undefined && postponed !== stateOf(workspaceOf(side));
  if (record?.opening || hasMerged || (backup !== undefined && record?.undo?.digest === backup))
    await open({ ...undo, ref: "undo" });
  else if (backup !== undefined) await open({ ...undo, ref: backup });
  const { head } = workspaceOf(side);
  if (wasEmpty && head) await removeFiles({ ...side, sidecar: launched ? undefined : side.sidecar }, head);
}
