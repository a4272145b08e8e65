import { open } from "../../core/checkpoint/open/open.ts";
import type { OpenResult } from "../../core/checkpoint/open/types.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { recordAttachments } from "../../core/history/attachments.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { operationOf } from "../../core/operation.ts";
import { importSealed } from "../../core/secrets/seal/envelope.ts";
import { workspaceIdOf } from "../../core/sync/fetch.ts";
import { fetchCheckpoint, recordCheckpoint } from "../../core/sync/sync.ts";
import { writeDirectoryRecord } from "../../core/workspace/directory-record.ts";
import { MAX_LISTED, type Replies, type Requests } from "../protocol.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { hasOnlyApprovedFiles } from "./approved-files.ts";
import { removeBundles, unpack } from "./bundle.ts";
import { launch, restartReplacedLaunch, withdraw } from "./launch.ts";
import { warnOfOpenAgents } from "./open-agents.ts";
import { removeFiles } from "./remove.ts";
import { receiveSystem, revertSystem } from "./system.ts";

/** Brings a checkpoint into this side's store and history. */
export function receive(side: OwnSide, { digest, incoming }: Requests["receive"]): Promise<void> {
  const { store, env } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    const envelope = await unpack(side, store, digest, incoming);
    if (envelope) await importSealed(store, envelope, { env });
    if (incoming.repository !== undefined) {
      await fetchCheckpoint(store, { ...parseRemote(incoming.repository), digest }, side);
      return;
    }
    const checkpoint = loadCheckpoint(store, digest);
    const workspaceId = workspaceIdOf(checkpoint, side.dir);
    await recordCheckpoint(store, workspaceId, checkpoint, { ...side, ancestors: incoming.ancestors });
    await recordAttachments(store, workspaceId, digest, incoming.attachments, side);
  });
}

export async function openCheckpoint(side: OwnSide, request: Requests["open"]): Promise<Replies["open"]> {
  const { digest, incoming, final, trust } = request;
  if (incoming) await receive(side, { digest, incoming });
  await receiveSystem(side, request);
  const before = workspaceOf(side);
  const options = {
    ...operationOf(side),
    dir: side.dir,
    ref: digest,
    trust,
    keepTimes: true,
    verify: final,
    relocate: final,
    skipHooks: !final,
  };
  const opened = await open({ ...options, allowExternal: await mayWriteOutside(side, request) });
  const { store, record } = workspaceOf(side);
  if (request.again && record && record.undo?.digest !== before.record?.undo?.digest && !opened.backup?.created) {
    writeDirectoryRecord(store, { ...record, undo: before.record?.undo });
  }
  if (request.start) await launch(side, request.start);
  if (final) removeBundles(side);
  return replyTo(final && !side.sandbox ? await warnOfOpenAgents(side, opened) : opened);
}

async function mayWriteOutside(side: OwnSide, { digest, allowExternal }: Requests["open"]): Promise<boolean> {
  if (allowExternal || !side.sandbox || !side.env.BENTO_APPROVALS) return allowExternal;
  const checkpoint = loadCheckpoint(workspaceOf(side).store, digest);
  return hasOnlyApprovedFiles(side, checkpoint, workspaceIdOf(checkpoint, side.dir));
}

function replyTo({ digest, backup, resume, ...lists }: OpenResult): Replies["open"] {
  const cut = (list: string[]): string[] => list.slice(0, MAX_LISTED).map((line) => line.slice(0, 4096));
  return {
    digest,
    backup,
    resume,
    withheldFiles: cut(lists.withheldFiles),
    withheldSettings: cut(lists.withheldSettings),
    missingSecrets: cut(lists.missingSecrets),
    advice: cut(lists.advice),
  };
}

export async function revert(side: OwnSide, request: Requests["revert"]): Promise<void> {
  const { backup, wasEmpty, launched, earlierSidecar } = request;
  // The source goes on, so the work must not run here too.
  if (launched && side.sidecar && (await side.sidecar.status(side)).pid !== earlierSidecar) await withdraw(side);
  const { record } = workspaceOf(side);
  const undo = { ...operationOf(side), dir: side.dir, keepTimes: true, relocate: false, skipHooks: true };
  if (record?.opening || (backup !== undefined && record?.undo?.digest === backup))
    await open({ ...undo, ref: "undo" });
  else if (backup !== undefined) await open({ ...undo, ref: backup });
  const { head } = workspaceOf(side);
  if (wasEmpty && head) await removeFiles({ ...side, sidecar: launched ? undefined : side.sidecar }, head);
  await revertSystem(side, request.systemUndoId);
  if (launched) await restartReplacedLaunch(side);
  removeBundles(side);
}
