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
import { markReleased } from "../../sidecar/workload/launch-record.ts";
import { startSidecar } from "../../sidecar/workload.ts";
import { MAX_LISTED, type Replies, type Requests } from "../protocol.ts";
import { type End, workspaceOf } from "../side.ts";
import { hasOnlyApprovedFiles } from "./approved-files.ts";
import { removeParcels, unpack } from "./bundle.ts";
import { removeFiles } from "./remove.ts";

/** Brings a checkpoint into this end's store and history. */
export function arrive(end: End, { digest, arrival }: Requests["receive"]): Promise<void> {
  const { store, env } = workspaceOf(end);
  return store.keepingBlobs(end, async () => {
    const envelope = await unpack(end, store, arrival);
    if (envelope) await importSealed(store, envelope, { env });
    if (arrival.repository !== undefined) {
      await fetchCheckpoint(store, { ...parseRemote(arrival.repository), digest }, end);
      return;
    }
    const checkpoint = loadCheckpoint(store, digest);
    const workspaceId = workspaceIdOf(checkpoint, end.dir);
    await recordCheckpoint(store, workspaceId, checkpoint, { ...end, ancestors: arrival.ancestors });
    await recordAttachments(store, workspaceId, digest, arrival.attachments, end);
  });
}

export async function openCheckpoint(end: End, request: Requests["open"]): Promise<Replies["open"]> {
  const { digest, arrival, final, trust } = request;
  if (arrival) await arrive(end, { digest, arrival });
  const before = workspaceOf(end);
  const options = {
    ...operationOf(end),
    dir: end.dir,
    ref: digest,
    trust,
    verify: final,
    relocate: final,
    skipHooks: !final,
  };
  const opened = await open({ ...options, allowExternal: await mayWriteOutside(end, request) });
  const { store, record } = workspaceOf(end);
  if (request.again && record && record.undo?.digest !== before.record?.undo?.digest && !opened.backup?.created) {
    writeDirectoryRecord(store, { ...record, undo: before.record?.undo });
  }
  if (request.launch) await launch(end, { launch: request.launch });
  if (final) removeParcels(end);
  return replyTo(opened);
}

async function mayWriteOutside(end: End, { digest, allowExternal }: Requests["open"]): Promise<boolean> {
  if (allowExternal || !end.sandbox || !end.env.BENTO_APPROVALS) return allowExternal;
  const checkpoint = loadCheckpoint(workspaceOf(end).store, digest);
  return hasOnlyApprovedFiles(end, checkpoint, workspaceIdOf(checkpoint, end.dir));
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

export async function launch(end: End, request: Requests["launch"]): Promise<void> {
  // The key and the approvals reach the sidecar through the launch, which keeps them from the workload.
  const { BENTO_SECRET_KEY: _key, BENTO_APPROVALS: _approvals, ...env } = end.env;
  const sidecarEnv = { ...request.launch.sidecarEnv, BENTO_STORE: workspaceOf(end).store.root };
  await startSidecar({ ...operationOf(end), env, dir: end.dir, launch: { ...request.launch, sidecarEnv } });
}

export async function revert(end: End, request: Requests["revert"]): Promise<void> {
  const { backup, wasEmpty, launched, earlierSidecar } = request;
  // The source goes on, so the work must not run here too.
  if (launched && end.sidecar && (await end.sidecar.status(end)).pid !== earlierSidecar) {
    await end.sidecar.retire({ endWorkload: true }, end);
    markReleased(end.dir, end.env);
  }
  const { record } = workspaceOf(end);
  const undo = { ...operationOf(end), dir: end.dir, relocate: false, skipHooks: true };
  if (record?.opening || (backup !== undefined && record?.undo?.digest === backup))
    await open({ ...undo, ref: "undo" });
  else if (backup !== undefined) await open({ ...undo, ref: backup });
  const { head } = workspaceOf(end);
  if (wasEmpty && head) await removeFiles(end, head);
  removeParcels(end);
}
