import { BentoError, withBentoErrors } from "../errors.ts";
import { assertCheckpoint, type Checkpoint, isFromGoBento, loadCheckpoint, metadataOf } from "../format/manifest.ts";
import { LATEST } from "../history/tags.ts";
import { nearest } from "../nearest.ts";
import { downloadBlobs } from "../oci/copy.ts";
import { isWorkspaceId } from "../oci/layout.ts";
import { parseReference, type Reference } from "../oci/reference.ts";
import type { RawManifest, RemoteOperation, Repository } from "../oci/repository.ts";
import {
  annotations,
  type BlobRef,
  type Descriptor,
  digestOf,
  hexOf,
  type Manifest,
  mediaTypes,
  parseManifest,
} from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { operationOf } from "../operation.ts";
import { withRemote } from "./carriers.ts";
import { lineageOf } from "./lineage.ts";
import { adoptPulledTags, impliedTags } from "./local-tags.ts";
import { withMemory } from "./memory.ts";
import { isEnvelope, openEnvelopes, receiveReferrers, type UnsealOptions } from "./referrers.ts";
import { isBackupTag, isNumberTag, numberOf } from "./tag-names.ts";

export interface FetchOptions extends RemoteOperation, UnsealOptions {
  /** Downloads only these shards. Such a fetch is for inspection, and adds nothing to the workspace's history. */
  shards?: ((shard: Descriptor) => boolean) | undefined;
  /** Whose history it joins. Default: the workspace that the checkpoint names. */
  workspaceId?: string | undefined;
  /** Reads the blobs that are here already, and replaces damaged ones. */
  repair?: boolean | undefined;
  /** Told of each shard as soon as it is downloaded and verified, if its files have the times in its tar. */
  onShard?: ((shard: BlobRef) => void) | undefined;
}

export interface FetchedCheckpoint extends Checkpoint {
  workspaceId: string;
  bytesReceived: number;
  /** The index entries of its attachments. With `shards`, their content has not been downloaded. */
  attached: Descriptor[];
}

export async function noSuchCheckpoint(repository: Repository, ref: string): Promise<BentoError> {
  const tags = (await repository.listTags().catch(() => [])).filter((tag) => !tag.startsWith("sha256-"));
  const near = nearest(ref, tags, { always: true });
  return new BentoError("NOT_FOUND", `${repository.name} has no checkpoint ${ref}`, {
    hint: near.length > 0 ? `Nearest: ${near.join(", ")}.` : "Nothing has been pushed there. Check its name.",
  });
}

export function parseCheckpointManifest({ mediaType, bytes }: RawManifest, name: string): Manifest {
  if (mediaType === mediaTypes.index || mediaType.startsWith("application/vnd.docker.")) {
    throw new BentoError("USAGE", `${name} is not a bento checkpoint`);
  }
  const manifest = parseManifest(bytes, `The manifest of ${name}`);
  assertCheckpoint(manifest, name);
  return manifest;
}

async function highestNumberTag(repository: Repository): Promise<string | undefined> {
  return (await repository.listTags()).filter(isNumberTag).sort((a, b) => numberOf(b) - numberOf(a))[0];
}

/** `latest`, or the highest number where a first push ended before it could write `latest`. */
export async function newestManifest(repository: Repository): Promise<[string, RawManifest] | undefined> {
  const latest = await repository.getManifest(LATEST);
  if (latest) return [LATEST, latest];
  const tag = await highestNumberTag(repository);
  const manifest = tag && (await repository.getManifest(tag));
  return manifest ? [tag, manifest] : undefined;
}

async function chosenManifest(repository: Repository, { tag, digest }: Reference): Promise<[string, RawManifest]> {
  const ref = digest ?? tag;
  const manifest = ref === undefined ? undefined : await repository.getManifest(ref);
  const found = ref === undefined ? await newestManifest(repository) : manifest && ([ref, manifest] as const);
  if (!found) throw await noSuchCheckpoint(repository, ref ?? LATEST);
  return [...found];
}

/** The id that a checkpoint names, or one made from the remote's name where that is absent or unusable. */
export function workspaceIdOf({ label }: Checkpoint, remote: string): string {
  const id = label.workspaceId;
  return id && isWorkspaceId(id) ? id : `ws-${hexOf(digestOf(remote)).slice(0, 16)}`;
}

/** `latest` can be behind after a rollback, or where an earlier bento could not move an immutable tag. */
async function noteHigherNumber(repository: Repository, manifest: Manifest, options: FetchOptions): Promise<void> {
  const highest = await highestNumberTag(repository).catch(() => undefined);
  const own = Number(manifest.annotations?.[annotations.sequence]);
  if (!highest || !(numberOf(highest) > own)) return;
  options.onNote?.(
    `${LATEST} is cp-${own}, but ${highest} is there too: \`bento open ${repository.name}:${highest}\`.`,
  );
}

async function fetchFrom(repository: Repository, store: Store, options: FetchOptions): Promise<FetchedCheckpoint> {
  const [ref, raw] = await chosenManifest(repository, repository.reference);
  const manifest = parseCheckpointManifest(raw, `${ref} in ${repository.name}`);
  const operation = { ...operationOf(options), repair: options.repair };
  const { shards } = options;
  if (ref === LATEST && !shards) await noteHigherNumber(repository, manifest, options);
  const hasOwnTimes = !isFromGoBento({ manifest }) && metadataOf(manifest).length === 1;
  const onDownloaded = (blob: BlobRef): void => {
    if (hasOwnTimes && manifest.layers.some(({ digest }) => digest === blob.digest)) options.onShard?.(blob);
  };
  const [blobs, referrers] = await Promise.allSettled([
    downloadBlobs(repository, store, [...metadataOf(manifest), ...manifest.layers.filter(shards ?? (() => true))], {
      ...operation,
      onDownloaded,
    }),
    receiveReferrers(repository, store, raw.digest, {
      ...operation,
      onProgress: undefined,
      wanted: shards && isEnvelope,
    }),
  ]);
  if (blobs.status === "rejected") throw blobs.reason;
  if (referrers.status === "rejected") throw referrers.reason;
  // Last, because a stored manifest is taken to mean that the checkpoint is here.
  await store.putBlob(raw.bytes, raw.mediaType);

  const checkpoint = loadCheckpoint(store, raw.digest);
  const attached = referrers.value;
  const workspaceId = options.workspaceId ?? workspaceIdOf(checkpoint, repository.name);
  await openEnvelopes(store, workspaceId, checkpoint, options, attached);
  await withMemory(store, workspaceId, repository.name, async (memory) => {
    memory.recent = checkpoint.digest;
    if (shards) return;
    const tags = ref === raw.digest || isBackupTag(ref) ? [] : [ref];
    const lineage = lineageOf(store, workspaceId, repository);
    const pulledTag = { checkpoint, tags, optionalTags: impliedTags(checkpoint), attached };
    await adoptPulledTags({ ...operation, store, workspaceId, lineage, memory }, [pulledTag]);
  });
  return { ...checkpoint, workspaceId, attached, bytesReceived: repository.traffic.received };
}

/**
 * Brings one remote checkpoint into the store, with its attachments, and its sealed values if a key here opens them.
 * Without a tag or digest it takes the newest. NOT_FOUND means that the remote answered and has no such checkpoint.
 * Hold `keepingBlobs` for as long as the result is used.
 */
export function fetchCheckpoint(
  store: Store,
  reference: string | Reference,
  options: FetchOptions,
): Promise<FetchedCheckpoint> {
  return withBentoErrors(() =>
    withRemote(typeof reference === "string" ? parseReference(reference) : reference, "pull", options, (repository) =>
      store.keepingBlobs(options, () => fetchFrom(repository, store, options)),
    ),
  );
}
