import { resolveCheckpoint } from "../../core/checkpoint/read/resolve.ts";
import { openSealed } from "../../core/checkpoint/read/unseal.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import type { SaveResult } from "../../core/checkpoint/save/types.ts";
import { runHook } from "../../core/config/hooks.ts";
import { SETTINGS_FILE, updateSettings } from "../../core/config/settings.ts";
import { messageOf } from "../../core/errors.ts";
import type { Label } from "../../core/format/label.ts";
import { type Checkpoint, loadCheckpoint } from "../../core/format/manifest.ts";
import { attachmentBlobs, attachmentEntries } from "../../core/history/attachments.ts";
import { isRemoteReference, parseReference, parseRemote, repositoryName } from "../../core/oci/reference.ts";
import { isTag } from "../../core/oci/spec.ts";
import { operationOf } from "../../core/operation.ts";
import { exportSealed, pushRecipients } from "../../core/secrets/seal/envelope.ts";
import { openVault } from "../../core/secrets/seal/vault.ts";
import { lineageOf } from "../../core/sync/lineage.ts";
import { isEnvelope } from "../../core/sync/referrers.ts";
import { fetchCheckpoint, pushCheckpoints } from "../../core/sync/sync.ts";
import { type BlobRef, LEASE_MS, MAX_LISTED, type Replies, type Requests, type Shipment } from "../protocol.ts";
import { type End, workspaceOf } from "../side.ts";
import { approveOwnFiles } from "./approved-files.ts";
import { holdEnvelope, inlineParcel } from "./bundle.ts";
import { freeze, renew } from "./processes.ts";

export async function capture(end: End, request: Requests["capture"]): Promise<Replies["capture"]> {
  const { hooks, departure } = request;
  const frozen = request.freeze ? await freeze(end) : undefined;
  // The controller can renew only once it has our answer.
  const renewal = frozen && setInterval(() => renew(end, frozen).catch(() => {}), LEASE_MS / 3);
  try {
    if (!workspaceOf(end).known) adoptId(end, request.workspaceId);
    const saved = await saveNow(end, hooks);
    const { dir, settings, store } = workspaceOf(end);
    const checkpoint = loadCheckpoint(store, saved.digest);
    if (hooks && !end.sandbox) await approveOwnFiles(end, checkpoint);
    const hook = hooks && departure.repository && { dir, settings, variables: { BENTO_REMOTE: departure.repository } };
    if (hook) await runHook("pre_push", hook, end);
    const shipment = await ship(end, checkpoint, saved.workspaceId, departure);
    if (hook) await runHook("post_push", hook, end);
    const [unreadable, ignored] = [saved.unreadable.slice(0, MAX_LISTED), saved.ignored.slice(0, MAX_LISTED)];
    return { shipment, tag: isTag(saved.tag) ? saved.tag : "untagged", freeze: frozen, unreadable, ignored };
  } finally {
    clearInterval(renewal);
  }
}

/** The controller has made keys and approvals for the id that `hello` proposed. */
function adoptId(end: End, id: string): void {
  try {
    updateSettings(end.dir, (document) => document.set("id", id));
  } catch (error) {
    end.onNote?.(`Could not write bento.yaml: ${messageOf(error)}`);
  }
}

function saveNow(end: End, hooks: boolean): Promise<SaveResult> {
  const request = { message: "migrate", unattended: true, skipHooks: !hooks };
  return end.sidecar ? end.sidecar.save(request, end) : save({ ...operationOf(end), ...request, dir: end.dir });
}

export async function compare(end: End, { digest }: Requests["compare"]): Promise<Replies["compare"]> {
  return { equal: (await saveNow(end, false)).digest === digest };
}

export async function resolve(end: End, { ref }: Requests["resolve"]): Promise<Replies["resolve"]> {
  const workspace = workspaceOf(end);
  const repository = isRemoteReference(ref) ? repositoryName(parseReference(ref)) : undefined;
  const options = { ...operationOf(end), wantsShard: repository === undefined ? undefined : () => false };
  const { checkpoint, workspaceId, tag } = await workspace.store.keepingBlobs(end, () =>
    resolveCheckpoint(workspace, ref, options),
  );
  const { digest, label } = checkpoint;
  return {
    digest,
    tag,
    workspaceId: label.workspaceId ?? workspaceId,
    settings: await settingsOf(end, label),
    repository,
  };
}

/** A bento.yaml that holds a secret is sealed, and the label has it masked. */
async function settingsOf(end: End, label: Label): Promise<string | undefined> {
  const seal = label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  const sealed = seal && (await openSealed(openVault(workspaceOf(end).store, end.env), seal));
  return sealed?.content.toString() ?? label.settings;
}

export function send(end: End, { digest, origin, departure }: Requests["send"]): Promise<Shipment> {
  const { store, id } = workspaceOf(end);
  return store.keepingBlobs(end, async () => {
    if (origin === undefined) {
      const checkpoint = loadCheckpoint(store, digest);
      return ship(end, checkpoint, checkpoint.label.workspaceId ?? id, departure);
    }
    const staysThere = origin === departure.repository;
    const shards = staysThere ? () => false : undefined;
    const fetched = await fetchCheckpoint(store, { ...parseRemote(origin), digest }, { ...operationOf(end), shards });
    if (!staysThere) return ship(end, fetched, fetched.workspaceId, departure);
    // We may have no right to push there, so the envelope for the target's key goes by parcel.
    return parcelOf(end, fetched, [], departure.recipient);
  });
}

async function ship(
  end: End,
  checkpoint: Checkpoint,
  workspaceId: string,
  departure: Requests["send"]["departure"],
): Promise<Shipment> {
  const { store, settings, env } = workspaceOf(end);
  const { digest, size, manifest } = checkpoint;
  const { repository: remote, recipient } = departure;
  if (remote !== undefined) {
    const others = settings.recipients?.length ? await pushRecipients(settings, {}, env) : [];
    const pushed = await pushCheckpoints({
      ...end,
      store,
      workspaceId,
      remote,
      digests: [digest],
      recipients: [recipient, ...others],
    });
    for (const { tag, keptAs } of pushed.diverged) {
      end.onNote?.(`${tag} in ${remote} has another history, and was left alone. This checkpoint is ${keptAs} there.`);
    }
    return { digest, bytesSent: pushed.bytesSent, blobs: [], attachments: [], ancestors: [] };
  }
  const attached = attachmentEntries(store, workspaceId, digest)
    .filter((entry) => !isEnvelope(entry))
    .slice(0, MAX_LISTED);
  // The manifest comes last, because a stored manifest is taken to mean that the checkpoint is there.
  const all = [
    ...manifest.layers,
    manifest.config,
    ...attached.flatMap((entry) => attachmentBlobs(store, entry)),
    { digest, size },
  ];
  const known = new Set(departure.known);
  const blobs = all.filter((blob) => !known.has(blob.digest) && known.add(blob.digest));
  return {
    ...(await parcelOf(end, checkpoint, blobs, recipient)),
    attachments: attached.map((entry) => entry.digest),
    ancestors: (await lineageOf(store, workspaceId).chain(digest)).slice(1, MAX_LISTED),
  };
}

async function parcelOf(end: End, checkpoint: Checkpoint, stored: BlobRef[], recipient: string): Promise<Shipment> {
  const sealed = await exportSealed(workspaceOf(end).store, checkpoint, [recipient], end.env);
  const envelope = sealed && holdEnvelope(end, sealed);
  const blobs = [...(envelope ? [envelope] : []), ...stored].map(({ digest, size }) => ({ digest, size }));
  const { digest } = checkpoint;
  return {
    digest,
    bytesSent: 0,
    blobs,
    inline: inlineParcel(end, blobs),
    envelope: envelope?.digest,
    attachments: [],
    ancestors: [],
  };
}
