// Moves attachments, and the envelopes of sealed secrets that travel as attachments.

import { mapConcurrently } from "../concurrency.ts";
import { BentoError } from "../errors.ts";
import { sealedIds } from "../format/label.ts";
import { type Checkpoint, loadCheckpoint } from "../format/manifest.ts";
import { attachmentEntries, attachmentEntry, readManifest, writeAttachment } from "../history/attachments.ts";
import { blobsOf, downloadBlobs, PARALLEL_LOOKUPS, storedManifest, uploadBlobs } from "../oci/copy.ts";
import { addToFallback, listReferrers } from "../oci/referrers.ts";
import type { Repository } from "../oci/repository.ts";
import { type Descriptor, digestOf, mediaTypes } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { envOf, type Operation } from "../operation.ts";
import { exportSealed, importSealed, SEALED_ARTIFACT_TYPE } from "../secrets/seal/envelope.ts";
import { openVault } from "../secrets/seal/vault.ts";
import type { RemoteMemory } from "./memory.ts";

const MAX_ENVELOPE_BYTES = 128 * 1024 * 1024;

export function isEnvelope(entry: Descriptor): boolean {
  return entry.artifactType === SEALED_ARTIFACT_TYPE;
}

interface Sending extends Operation {
  store: Store;
  repository: Repository;
  memory: RemoteMemory;
  recipients: string[];
}

/** Sends what the remote lacks of a checkpoint's attachments, or with `again` all of them. Returns how many went. */
export async function sendReferrers(
  sending: Sending,
  subject: string,
  attached: Descriptor[],
  again: boolean,
): Promise<number> {
  const { store, repository, memory, recipients } = sending;
  const isDue = (key: string): boolean => again || !memory.referrers.has(key);
  const due = attached.filter((entry) => isDue(entry.digest) && (recipients.length > 0 || !isEnvelope(entry)));
  const keys = due.map(({ digest }) => digest);

  // Encryption is randomised, so an envelope is remembered by whom it is for.
  const envelopeKey = digestOf([subject, ...recipients.toSorted()].join(" "));
  if (recipients.length > 0 && isDue(envelopeKey)) {
    const checkpoint = loadCheckpoint(store, subject);
    const envelope = await exportSealed(store, checkpoint, recipients, envOf(sending));
    if (envelope) {
      const content = await store.putBlob(envelope, SEALED_ARTIFACT_TYPE);
      const digest = await writeAttachment(store, checkpoint, { type: content.mediaType, name: "sealed.age", content });
      const entry = attachmentEntry(store, digest, subject);
      if (entry) due.push(entry);
      const vault = openVault(store, envOf(sending));
      if (sealedIds(checkpoint.label).every((id) => vault.has(id))) keys.push(envelopeKey);
    }
  }
  if (due.length === 0) return 0;

  const manifests = new Map(due.map(({ digest }) => [digest, readManifest(store, digest)]));
  await uploadBlobs(store, repository, [...manifests.values()].flatMap(blobsOf), sending);
  const unlisted: Descriptor[] = [];
  for (const entry of due) {
    const { indexed } = await repository.putManifest(storedManifest(store, entry.digest));
    if (!indexed) unlisted.push({ ...entry, annotations: manifests.get(entry.digest)?.annotations });
  }
  if (unlisted.length > 0) await addToFallback(repository, subject, unlisted);
  for (const key of keys) memory.referrers.add(key);
  return due.filter((entry) => !isEnvelope(entry)).length;
}

export interface Receiving extends Operation {
  /** The repository's tags, where they have been listed. */
  tags?: Set<string> | undefined;
  /** Whose content to download. The others' manifests are fetched all the same. */
  wanted?: ((entry: Descriptor) => boolean) | undefined;
  repair?: boolean | undefined;
}

/** Fetches a checkpoint's attachments and returns their index entries. A broken one is reported and left out. */
export async function receiveReferrers(
  repository: Repository,
  store: Store,
  subject: string,
  options: Receiving,
): Promise<Descriptor[]> {
  const skipBroken = (error: unknown): [] => {
    if (!(error instanceof BentoError) || !["CORRUPT", "LIMIT"].includes(error.code)) throw error;
    options.onNote?.(`Left out an attachment of ${subject}: ${error.message}`);
    return [];
  };
  function isSound(digest: string): boolean {
    try {
      return readManifest(store, digest) !== undefined;
    } catch {
      return false;
    }
  }
  async function receive({ digest }: Descriptor): Promise<Descriptor[]> {
    if (!store.hasBlob({ digest }) || (options.repair && !isSound(digest))) {
      const manifest = await repository.getManifest(digest);
      if (!manifest) return [];
      await store.putBlob(manifest.bytes, manifest.mediaType);
    }
    const entry = attachmentEntry(store, digest, subject);
    if (entry && (options.wanted?.(entry) ?? true)) {
      await downloadBlobs(repository, store, blobsOf(readManifest(store, digest)), options);
    }
    return entry ? [entry] : [];
  }
  const listed = await listReferrers(repository, subject, options.tags).catch(skipBroken);
  const manifests = listed.filter(({ mediaType }) => mediaType === mediaTypes.manifest);
  return (await mapConcurrently(manifests, PARALLEL_LOOKUPS, (entry) => receive(entry).catch(skipBroken))).flat();
}

export interface UnsealOptions extends Operation {
  privateKeyFile?: string | undefined;
}

/** Puts a checkpoint's sealed values in the vault, from whichever of its stored envelopes a key here opens. */
export async function openEnvelopes(
  store: Store,
  workspaceId: string,
  { digest, label }: Pick<Checkpoint, "digest" | "label">,
  options: UnsealOptions,
  attached?: Descriptor[],
): Promise<void> {
  const env = envOf(options);
  const isComplete = (): boolean => sealedIds(label).every((id) => openVault(store, env).has(id));
  if (isComplete()) return;
  const keys = { env, privateKeyFile: options.privateKeyFile, workspaceId: label.workspaceId ?? workspaceId };
  for (const entry of (attached ?? attachmentEntries(store, workspaceId, digest)).filter(isEnvelope)) {
    try {
      const [content] = readManifest(store, entry.digest).layers;
      if (content && content.size <= MAX_ENVELOPE_BYTES)
        await importSealed(store, store.readBlob(content.digest), keys);
    } catch (error) {
      if (!(error instanceof BentoError && error.code === "CORRUPT")) throw error;
      options.onNote?.(error.message);
    }
    if (isComplete()) return;
  }
}
