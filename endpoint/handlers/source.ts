import { resolveCheckpoint } from "../../core/checkpoint/read/resolve.ts";
import { openSealed } from "../../core/checkpoint/read/unseal.ts";
import { saveWorkspace } from "../../core/checkpoint/save/save.ts";
import type { OwnSaveOptions, SaveResult } from "../../core/checkpoint/save/types.ts";
import { hookCommand, runHook } from "../../core/config/hooks.ts";
import { SETTINGS_FILE, writeId } from "../../core/config/settings.ts";
import { messageOf } from "../../core/errors.ts";
import type { Label } from "../../core/format/label.ts";
import { type Checkpoint, loadCheckpoint } from "../../core/format/manifest.ts";
import { attachmentBlobs, attachmentEntries, readManifest } from "../../core/history/attachments.ts";
import { blobsOf } from "../../core/oci/copy.ts";
import { isRemoteReference, parseReference, parseRemote, repositoryName } from "../../core/oci/reference.ts";
import { annotations, type Descriptor, isTag } from "../../core/oci/spec.ts";
import { operationOf } from "../../core/operation.ts";
import { exportSealed, pushRecipients } from "../../core/secrets/seal/envelope.ts";
import { openVault } from "../../core/secrets/seal/vault.ts";
import { lineageOf } from "../../core/sync/lineage.ts";
import { isEnvelope } from "../../core/sync/referrers.ts";
import { fetchCheckpoint, pushCheckpoints } from "../../core/sync/sync.ts";
import { readHops } from "../../core/workspace/hops.ts";
import { sidecarRecipients } from "../../sidecar/recipients.ts";
import { type BlobRef, LEASE_MS, MAX_LISTED, type Requests } from "../protocol.ts";
import type { Outgoing, Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { approveOwnFiles } from "./approved-files.ts";
import { asDeltas, hold, inlineBundle } from "./bundle.ts";
import { freeze, renew } from "./processes.ts";
import { sendingAhead } from "./send-ahead.ts";
import { assertSavedSystem, checkSystemSide, findUncarried, noteLeftBehind } from "./system.ts";

/** A migration pushes only a few times, so it pays more than a sidecar does to keep other tools up to date. */
const CHEAP_ONCE_BYTES = 1024 * 1024;

export async function capture(side: OwnSide, request: Requests["capture"]): Promise<Replies["capture"]> {
  const { hooks, destination } = request;
  const frozen = request.freeze ? await freeze(side) : undefined;
  // The controller learns the token from our answer, so until then we renew the lease ourselves.
  const renewal = frozen && setInterval(() => renew(side, frozen).catch(() => {}), LEASE_MS / 3);
  try {
    if (!workspaceOf(side).known) adoptId(side, request.workspaceId);
    if (hooks && side.sandbox && !side.needsSavedSystem)
      await (side.system ? checkSystemSide(side) : noteLeftBehind(side));
    // A pre_push hook may forbid the push, and it runs after the save.
    const [saved, sentAhead] =
      hooks && !hookCommand("pre_push", workspaceOf(side).settings)
        ? await sendingAhead(side, destination.repository, (onShard) => saveNow(side, hooks, { onShard }))
        : [await saveNow(side, hooks, { frozen: frozen?.unfrozen.length === 0 }), 0];
    const { dir, settings, store } = workspaceOf(side);
    const checkpoint = loadCheckpoint(store, saved.digest);
    if (side.needsSavedSystem) assertSavedSystem(checkpoint);
    if (hooks && !side.sandbox) await approveOwnFiles(side, checkpoint);
    const remote = destination.repository ?? request.mirror;
    const hook = hooks && remote && { dir, settings, variables: { BENTO_REMOTE: remote } };
    if (hook) await runHook("pre_push", hook, side);
    const direct = await inlineChange(side, checkpoint, saved.workspaceId, request);
    const outgoing = direct ?? (await sendCheckpoint(side, checkpoint, saved.workspaceId, destination, !hooks));
    outgoing.bytesSent += sentAhead;
    if (hook && destination.repository) await runHook("post_push", hook, side);
    const [unreadable, ignored] = [saved.unreadable.slice(0, MAX_LISTED), saved.ignored.slice(0, MAX_LISTED)];
    return {
      outgoing,
      isDirect: direct !== undefined,
      tag: isTag(saved.tag) ? saved.tag : "untagged",
      freeze: frozen,
      unreadable,
      ignored,
    };
  } finally {
    clearInterval(renewal);
  }
}

async function inlineChange(
  side: OwnSide,
  checkpoint: Checkpoint,
  workspaceId: string,
  { directFrom, destination }: Requests["capture"],
): Promise<Outgoing | undefined> {
  const { store } = workspaceOf(side);
  if (directFrom === undefined || !store.hasBlob({ digest: directFrom })) return undefined;
  const attached = attachmentEntries(store, workspaceId, directFrom).filter((entry) => !isEnvelope(entry));
  const known = [
    ...blobsOf(readManifest(store, directFrom)),
    ...attached.flatMap((entry) => attachmentBlobs(store, entry)),
  ];
  const { recipient } = destination;
  const outgoing = await sendCheckpoint(side, checkpoint, workspaceId, {
    recipient,
    known: known.map(({ digest }) => digest),
  });
  return outgoing.inline === undefined ? undefined : outgoing;
}

/** A new workspace must keep the id that `hello` gave, because the controller has made keys and approvals for it. */
function adoptId(side: OwnSide, id: string): void {
  try {
    writeId(side.dir, id);
  } catch (error) {
    side.onNote?.(`Could not write bento.yaml: ${messageOf(error)}`);
  }
}

async function saveNow(
  side: OwnSide,
  hooks: boolean,
  { onShard, frozen }: Pick<OwnSaveOptions, "onShard" | "frozen"> = {},
): Promise<SaveResult> {
  const request = { message: "migrate", unattended: true, skipHooks: !hooks, system: side.system, frozen };
  // A sidecar of an earlier release would pass over `system` without a word.
  const sidecar = side.system && (await side.sidecar?.status(side))?.system === undefined ? undefined : side.sidecar;
  return sidecar
    ? sidecar.save(request, side)
    : saveWorkspace({ ...operationOf(side), ...request, dir: side.dir, onShard });
}

export async function compare(side: OwnSide, { digest }: Requests["compare"]): Promise<Replies["compare"]> {
  const equal = (await saveNow(side, false)).digest === digest;
  return { equal, uncarried: side.system ? await findUncarried(side) : undefined };
}

export async function resolve(side: OwnSide, { ref }: Requests["resolve"]): Promise<Replies["resolve"]> {
  const workspace = workspaceOf(side);
  const repository = isRemoteReference(ref) ? repositoryName(parseReference(ref)) : undefined;
  const options = { ...operationOf(side), wantsShard: repository === undefined ? undefined : () => false };
  const { checkpoint, workspaceId, tag } = await workspace.store.keepingBlobs(side, () =>
    resolveCheckpoint(workspace, ref, options),
  );
  const { digest, label } = checkpoint;
  return {
    digest,
    tag,
    workspaceId: label.workspaceId ?? workspaceId,
    settings: await settingsOf(side, label),
    repository,
    image: label.system?.image,
  };
}

/** A bento.yaml that holds a secret is sealed, and the label has it masked. */
async function settingsOf(side: OwnSide, label: Label): Promise<string | undefined> {
  const seal = label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  const sealed = seal && (await openSealed(openVault(workspaceOf(side).store, side.env), seal));
  return sealed?.content.toString() ?? label.settings;
}

export function send(
  side: OwnSide,
  { digest, origin, destination, isLaterRound }: Requests["send"],
): Promise<Outgoing> {
  const { store, id } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    if (origin === undefined) {
      const checkpoint = loadCheckpoint(store, digest);
      return sendCheckpoint(side, checkpoint, checkpoint.label.workspaceId ?? id, destination, isLaterRound);
    }
    const staysThere = origin === destination.repository;
    const shards = staysThere ? () => false : undefined;
    const fetched = await fetchCheckpoint(store, { ...parseRemote(origin), digest }, { ...operationOf(side), shards });
    if (!staysThere) return sendCheckpoint(side, fetched, fetched.workspaceId, destination);
    // We may have no right to push there, so the envelope for the target's key goes in a bundle.
    return bundleOf(side, fetched, [], destination.recipient);
  });
}

async function sendCheckpoint(
  side: OwnSide,
  checkpoint: Checkpoint,
  workspaceId: string,
  destination: Requests["send"]["destination"],
  isLaterRound = false,
): Promise<Outgoing> {
  const { store, settings, env, dir } = workspaceOf(side);
  const { digest, size, manifest } = checkpoint;
  const ancestors = (await lineageOf(store, workspaceId).chain(digest)).slice(1, MAX_LISTED);
  const hops = readHops(store, dir);
  const { repository: remote, recipient } = destination;
  const shards = checkpoint.shards.flatMap((shard) => (shard.times === undefined ? shard.digest : []));
  if (remote !== undefined) {
    const others = settings.recipients?.length ? await pushRecipients(settings, {}, env) : [];
    const pushed = await pushCheckpoints({
      ...side,
      store,
      workspaceId,
      remote,
      digests: [digest],
      mayCarry: isLaterRound,
      cheapBytes: CHEAP_ONCE_BYTES,
      onUploaded: (blob) => side.onReady?.({ ...blob, isShard: shards.includes(blob.digest) }),
      recipients: [...new Set([recipient, ...others, ...(side.sandbox ? sidecarRecipients(side.dir, env) : [])])],
    });
    if (pushed.carriedSince !== undefined && pushed.pushed.length > 0) {
      side.onNote?.(
        `The latest changes went to ${remote} as a delta. Other tools see them after the next whole push, by a sidecar or \`bento push\`.`,
      );
    }
    for (const { tag, keptAs } of pushed.diverged) {
      side.onNote?.(`${tag} in ${remote} has another history, and was left alone. This checkpoint is ${keptAs} there.`);
    }
    return {
      digest,
      bytesSent: pushed.bytesSent,
      blobs: [],
      shards: [],
      deltas: [],
      bases: [],
      attachments: [],
      ancestors,
      hops,
    };
  }
  const attached = attachmentEntries(store, workspaceId, digest)
    .filter((entry) => !isEnvelope(entry))
    .slice(0, MAX_LISTED);
  // Creating files takes the target longest, so the shards with the most come first. The manifest comes last, because
  // a stored manifest is taken to mean that the checkpoint is there.
  const all = [
    ...manifest.layers.toSorted((a, b) => fileCountOf(b) - fileCountOf(a)),
    manifest.config,
    ...attached.flatMap((entry) => attachmentBlobs(store, entry)),
    { digest, size },
  ];
  const known = new Set(destination.known);
  const blobs = all.filter((blob) => !known.has(blob.digest) && known.add(blob.digest));
  const coded = await asDeltas(side, blobs, all, destination.known);
  const bases = new Set(blobs.flatMap((blob) => store.sourcesOf(blob.digest)));
  return {
    ...(await bundleOf(side, checkpoint, coded.blobs, recipient)),
    shards: shards.filter((shard) => coded.blobs.some(({ digest }) => digest === shard)).slice(0, MAX_LISTED),
    deltas: coded.deltas,
    bases: [...bases]
      .flatMap((base) => (store.hasBlob({ digest: base }) ? { digest: base, size: store.blobSize(base) ?? 0 } : []))
      .slice(0, MAX_LISTED),
    attachments: attached.map((entry) => entry.digest),
    ancestors,
    hops,
  };
}

function fileCountOf(layer: Descriptor): number {
  return Number(layer.annotations?.[annotations.fileCount]) || 0;
}

export async function bundleOf(
  side: OwnSide,
  checkpoint: Pick<Checkpoint, "digest" | "label">,
  stored: BlobRef[],
  recipient: string,
): Promise<Outgoing> {
  const sealed = await exportSealed(workspaceOf(side).store, checkpoint, [recipient], side.env);
  const envelope = sealed && hold(side, sealed);
  const blobs = [...(envelope ? [envelope] : []), ...stored].map(({ digest, size }) => ({ digest, size }));
  const { digest } = checkpoint;
  return {
    digest,
    bytesSent: 0,
    blobs,
    inline: await inlineBundle(side, blobs),
    envelope: envelope?.digest,
    shards: [],
    deltas: [],
    bases: [],
    attachments: [],
    ancestors: [],
    hops: [],
  };
}
