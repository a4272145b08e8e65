import { mapConcurrently } from "../concurrency.ts";
import { BentoError, withBentoErrors } from "../errors.ts";
import { loadCheckpoint } from "../format/manifest.ts";
import { readManifest } from "../history/attachments.ts";
import { LATEST } from "../history/tags.ts";
import { blobsOf, downloadBlobs, PARALLEL_LOOKUPS } from "../oci/copy.ts";
import { parseRemote } from "../oci/reference.ts";
import { isFallbackTag } from "../oci/referrers.ts";
import { isRateLimit } from "../oci/registry/retry.ts";
import type { RawManifest, RemoteOperation, Repository } from "../oci/repository.ts";
import { isDigest, isTag, type Manifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { operationOf } from "../operation.ts";
import { withRemote } from "./carriers.ts";
import { noSuchCheckpoint, parseCheckpointManifest, workspaceIdOf } from "./fetch.ts";
import { lineageOf } from "./lineage.ts";
import { adoptPulledTags, impliedTags, type TagAdoption } from "./local-tags.ts";
import { withMemory } from "./memory.ts";
import { isEnvelope, openEnvelopes, receiveReferrers, type UnsealOptions } from "./referrers.ts";
import { isBackupTag, isNumberTag, numberOf } from "./tag-names.ts";

export interface PullCheckpointsOptions extends RemoteOperation, UnsealOptions {
  store: Store;
  /** Default: the workspace that the remote's newest checkpoint names. */
  workspaceId?: string | undefined;
  remote: string;
  /** Only the checkpoint with this tag or digest. */
  tag?: string | undefined;
}

export interface PullResult extends TagAdoption {
  remote: string;
  workspaceId: string;
  bytesReceived: number;
  /** Older checkpoints that were left for a later pull, because the registry limits reads. */
  postponed: string[];
}

interface Incoming {
  digest: string;
  size: number;
  manifest: Manifest;
  /** The manifest's bytes, where the store has no good copy. */
  raw: RawManifest | undefined;
  tags: string[];
}

/** The checkpoints that `refs` name. Other images are passed over, unless one was asked for by name. */
async function findIncoming(
  repository: Repository,
  refs: string[],
  options: PullCheckpointsOptions,
): Promise<{ incoming: Incoming[]; postponed: string[] }> {
  const { store } = options;
  const isStored = (digest: string): boolean => {
    try {
      return readManifest(store, digest) !== undefined;
    } catch {
      return false;
    }
  };
  const digests = await mapConcurrently(refs, PARALLEL_LOOKUPS, async (ref) =>
    isDigest(ref) ? ref : repository.resolve(ref),
  );
  const tagsOf = new Map<string, string[]>();
  for (const [position, ref] of refs.entries()) {
    const digest = digests[position];
    if (digest) tagsOf.set(digest, [...(tagsOf.get(digest) ?? []), ...(isDigest(ref) ? [] : [ref])]);
  }
  const postponed: string[] = [];
  // What has a name comes first and then the newest, so that a limit on reads holds up only old history.
  const rank = (tags: string[]): number => (tags.every(isNumberTag) ? numberOf(tags[0] ?? "cp-0") : Number.MAX_VALUE);
  const wanted = [...tagsOf].sort(([, a], [, b]) => rank(b) - rank(a));
  async function read(digest: string, tags: string[]): Promise<RawManifest | undefined> {
    const optional = tags.every(isNumberTag) && digest !== wanted[0]?.[0];
    return repository.getManifest(digest, { optional }).catch((error: unknown) => {
      if (!optional || !isRateLimit(error)) throw error;
      return void postponed.push(...tags);
    });
  }
  const found = await mapConcurrently(wanted, PARALLEL_LOOKUPS, async ([digest, tags]): Promise<Incoming[]> => {
    const stored = isStored(digest);
    const raw = stored ? { digest, mediaType: "", bytes: store.readBlob(digest) } : await read(digest, tags);
    if (!raw) return [];
    try {
      const manifest = parseCheckpointManifest(raw, `${tags[0] ?? digest} in ${repository.name}`);
      return [{ digest, size: raw.bytes.length, manifest, raw: stored ? undefined : raw, tags }];
    } catch (error) {
      if (options.tag !== undefined || !(error instanceof BentoError)) throw error;
      if (error.hint || error.code !== "USAGE") options.onNote?.(`Not pulled: ${error.message}`);
      return [];
    }
  });
  return { incoming: found.flat().reverse(), postponed };
}

async function pullAll(repository: Repository, options: PullCheckpointsOptions): Promise<PullResult> {
  const { store, tag } = options;
  const listed = tag === undefined ? new Set(await repository.listTags()) : undefined;
  const refs =
    tag === undefined ? [...(listed ?? [])].filter((name) => !isFallbackTag(name) && !isBackupTag(name)) : [tag];
  const { incoming, postponed } = await findIncoming(repository, refs, options);
  const newest = incoming.find(({ tags }) => tags.includes(LATEST)) ?? incoming.at(-1);
  if (!newest) throw await noSuchCheckpoint(repository, tag ?? "to pull");

  // Blobs that are here are read too, so that a pull repairs a damaged store.
  const operation = { ...operationOf(options), repair: true };
  await downloadBlobs(
    repository,
    store,
    incoming.flatMap(({ manifest }) => blobsOf(manifest)),
    operation,
  );
  const pulledTags = await mapConcurrently(incoming, PARALLEL_LOOKUPS, async ({ raw, tags, ...checkpoint }) => {
    const attached = await receiveReferrers(repository, store, checkpoint.digest, { ...operation, tags: listed });
    if (raw) await store.putBlob(raw.bytes, raw.mediaType);
    // Refuses a config that no command could read, before the index names it.
    const loaded = raw || tag !== undefined ? loadCheckpoint(store, checkpoint.digest) : undefined;
    const optionalTags = loaded && tag !== undefined ? impliedTags(loaded).filter((name) => name !== LATEST) : [];
    return { checkpoint, tags, optionalTags, attached };
  });

  const workspaceId = options.workspaceId ?? workspaceIdOf(loadCheckpoint(store, newest.digest), repository.name);
  for (const { checkpoint, attached } of pulledTags.filter((pulledTag) => pulledTag.attached.some(isEnvelope))) {
    await openEnvelopes(store, workspaceId, loadCheckpoint(store, checkpoint.digest), options, attached);
  }
  const outcomes = await withMemory(store, workspaceId, repository.name, (memory) => {
    memory.recent = newest.digest;
    const lineage = lineageOf(store, workspaceId, repository);
    return adoptPulledTags({ ...operation, store, workspaceId, lineage, memory }, pulledTags);
  });
  if (postponed.length > 0) {
    options.onNote?.(
      `${repository.name} limits reads, so ${postponed.length} older checkpoints are left for a later pull. --tag gets one now.`,
    );
  }
  return { remote: repository.name, workspaceId, ...outcomes, postponed, bytesReceived: repository.traffic.received };
}

/** Copies a remote's checkpoints and attachments into a store. The index changes once, after everything has come. */
export function pullCheckpoints(options: PullCheckpointsOptions): Promise<PullResult> {
  return withBentoErrors(async () => {
    if (options.tag !== undefined && !isTag(options.tag) && !isDigest(options.tag)) {
      throw new BentoError("USAGE", `${JSON.stringify(options.tag)} is neither a tag nor a digest`);
    }
    return withRemote(parseRemote(options.remote), "pull", options, (repository) =>
      options.store.keepingBlobs(options, () => pullAll(repository, options)),
    );
  });
}
