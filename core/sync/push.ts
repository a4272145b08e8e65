import { mapConcurrently } from "../concurrency.ts";
import { BentoError, withBentoErrors } from "../errors.ts";
import { sealedIds } from "../format/label.ts";
import { loadCheckpoint } from "../format/manifest.ts";
import { readManifest } from "../history/attachments.ts";
import { LATEST } from "../history/tags.ts";
import { blobsOf, PARALLEL_LOOKUPS, storedManifest, UNASKED_BYTES, type UploadPlan, uploadBlobs } from "../oci/copy.ts";
import { parseRemote } from "../oci/reference.ts";
import type { RawManifest, RemoteOperation } from "../oci/repository.ts";
import { annotations, type Descriptor, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { operationOf } from "../operation.ts";
import { type CarriedView, withRemote } from "./carriers.ts";
import { lineageOf } from "./lineage.ts";
import { knownBlobs, mountSources, type RemoteMemory, rememberTag, withMemory } from "./memory.ts";
import { type Outgoing, type Selection, selectOutgoing } from "./outgoing.ts";
import { type CarrierPush, pushCarrier } from "./push-carrier.ts";
import { sendReferrers } from "./referrers.ts";
import { placeName, placeNumber, type Tagging, type TagOutcomes } from "./remote-tags.ts";
import { aliasOf, isNumberTag, withoutAlias } from "./tag-names.ts";

export interface PushCheckpointsOptions
  extends RemoteOperation,
    Selection,
    Pick<UploadPlan, "onUploaded">,
    Pick<CarrierPush, "cheapBytes"> {
  store: Store;
  workspaceId: string;
  remote: string;
  /** The public keys that sealed secrets are sent for. With none they stay here. */
  recipients?: string[] | undefined;
  /** Moves diverged names all the same. What they named stays on the remote under an alias. */
  force?: boolean | undefined;
  /** Sends every blob again, whatever the remote claims to have. */
  repair?: boolean | undefined;
  /** Lets a checkpoint go as a carrier where that is much cheaper than a whole image. */
  mayCarry?: boolean | undefined;
}

export interface PushResult extends TagOutcomes {
  /** Set when the newest checkpoint went as a carrier: since when `latest` is behind, in milliseconds since 1970. */
  carriedSince?: number | undefined;
  remote: string;
  attachments: number;
  /** The newest checkpoint sent has sealed secrets, and they stayed here. */
  secretsWithheld: boolean;
  bytesSent: number;
}

interface Push extends Tagging {
  options: PushCheckpointsOptions;
  /** The remote's tags as they were at the start, as far as we looked. */
  seen: Map<string, string | undefined>;
  /** Blobs that the remote is known to have. */
  delivered: Set<string>;
  /** Whether another writer may have carried checkpoints under our numbers. */
  mayHaveRivals: boolean;
  mountSource(blob: Descriptor): string | undefined;
  carriedSince?: number | undefined;
}

function tagsOf({ digest, number, names }: Outgoing): string[] {
  return [...(number ? [withoutAlias(number, digest)] : []), ...names];
}

/** Looks up the tags that matter, all at once. For a whole history, the tag list and what we remember answer most of it. */
async function survey(
  view: CarriedView,
  memory: RemoteMemory,
  outgoing: Outgoing[],
  whole: boolean,
): Promise<Map<string, string | undefined>> {
  const repository = view.whole;
  const seen = new Map<string, string | undefined>();
  const lookUp = (tags: string[]): Promise<unknown> =>
    mapConcurrently([...new Set(tags)], PARALLEL_LOOKUPS, async (tag) => seen.set(tag, await repository.resolve(tag)));
  // The previous push's number is checked again, in case a simultaneous push overwrote it.
  const previous = [...memory.tags].filter(([tag, { digest }]) => digest === memory.recent && isNumberTag(tag));
  const first = [LATEST, ...previous.map(([tag]) => tag)];
  if (!whole) return lookUp([...first, ...outgoing.flatMap(tagsOf)]).then(() => seen);

  const [listed] = await Promise.all([view.storedTags().then((tags) => new Set(tags)), lookUp(first)]);
  if (seen.get(LATEST) === memory.tags.get(LATEST)?.digest) {
    for (const [tag, { digest }] of memory.tags) {
      if (isNumberTag(tag) && listed.has(tag) && !seen.has(tag)) seen.set(tag, digest);
    }
  }
  await lookUp(outgoing.flatMap(tagsOf).filter((tag) => listed.has(tag) && !seen.has(tag)));
  return seen;
}

async function sendBlobs({ options, repository, delivered, mountSource }: Push, all: Descriptor[]): Promise<void> {
  const blobs = all.filter(({ digest }) => !delivered.has(digest));
  const isSmallChange = delivered.size > 0 && blobs.reduce((sum, { size }) => sum + size, 0) <= UNASKED_BYTES;
  const unasked = options.repair || (isSmallChange && repository.reference.kind === "registry");
  const plan = {
    ...operationOf(options),
    onUploaded: options.onUploaded,
    unasked,
    mountSource: unasked ? undefined : mountSource,
  };
  await uploadBlobs(options.store, repository, blobs, plan);
  for (const { digest } of blobs) delivered.add(digest);
}

/** Go bento keeps encrypted secrets in a layer, which cannot be left behind without changing the checkpoint. */
function mustStayLocal({ options }: Push, { digest, number, names }: Outgoing, alone: boolean): boolean {
  if (options.recipients?.length) return false;
  const { layers } = readManifest(options.store, digest);
  if (!layers.some((layer) => layer.annotations?.[annotations.goSecrets] === "true")) return false;
  const reason = `${number ?? names[0]} was saved by Go bento with encrypted secrets inside it`;
  const hint = "Push with --include-secrets, or open it and save it again.";
  if (alone) throw new BentoError("SECRETS_FOUND", reason, { hint });
  options.onNote?.(`Not pushed: ${reason}. ${hint}`);
  return true;
}

async function rivalFor({ view, mayHaveRivals }: Push, number: string, digest: string): Promise<string | undefined> {
  const holder = mayHaveRivals ? (await view.carrierNumbered(number))?.checkpoint : undefined;
  return holder === digest ? undefined : holder;
}

/** Whether the remote's newest checkpoint is one that this store has put there. A sidecar then need not list the tags. */
async function wroteLast(view: CarriedView, memory: RemoteMemory, latest: string): Promise<boolean> {
  const { digest, ours } = memory.tags.get(LATEST) ?? {};
  return ours === true && digest === ((await view.carrierAfter(latest))?.checkpoint ?? latest);
}

async function pushOne(push: Push, outgoing: Outgoing, alone: boolean): Promise<number> {
  const { options, repository, memory, seen } = push;
  const { digest, number, attached } = outgoing;
  const { store, recipients = [], repair = false, mayCarry = false } = options;
  const isThere = (tag: string): boolean => seen.get(tag) === digest;
  let numbered = number ? [withoutAlias(number, digest), aliasOf(number, digest)].find(isThere) : undefined;
  // A carrier may be ahead of a `latest` that is there.
  const names = outgoing.names.filter((tag) => !isThere(tag) || (tag === LATEST && (push.force || mayCarry)));
  for (const tag of tagsOf(outgoing).filter(isThere)) if (!names.includes(tag)) rememberTag(memory, tag, digest);
  const isNew = repair || !(numbered || tagsOf(outgoing).some(isThere));
  const manifest = (): RawManifest => storedManifest(store, digest);

  if (isNew && mustStayLocal(push, outgoing, alone)) return 0;
  const sending = { ...operationOf(options), store, repository, memory, recipients };
  const latest = seen.get(LATEST);
  const rival = number && !numbered ? await rivalFor(push, withoutAlias(number, digest), digest) : undefined;
  if (isNew && latest && mayCarry && !repair && !push.force && !rival) {
    const since = await pushCarrier(
      {
        ...sending,
        tagging: push,
        latest,
        cheapBytes: options.cheapBytes,
        sendReferrers: () => sendReferrers(sending, digest, attached, false),
      },
      outgoing,
    );
    if (names.includes(LATEST)) push.carriedSince = since;
    if (since !== undefined) return 0;
  }
  if (isNew) await sendBlobs(push, blobsOf(readManifest(store, digest)));
  if (repair) await repository.putManifest(manifest());
  if (number && !numbered) numbered = await placeNumber(push, manifest(), number, rival);
  // Before `latest` moves, so that whoever restores from it finds its secrets.
  const attachments = await sendReferrers(sending, digest, attached, isNew);
  for (const tag of names) await placeName(push, manifest(), tag, tag === LATEST ? numbered : undefined);
  return attachments;
}

async function pushAll(options: PushCheckpointsOptions, view: CarriedView, memory: RemoteMemory): Promise<PushResult> {
  const repository = view.whole;
  const { store, workspaceId } = options;
  const outgoing = await selectOutgoing(store, store.layout(workspaceId), options);
  const whole = options.tag === undefined && options.digests === undefined;
  if (whole && outgoing.length === 0) {
    throw new BentoError("NOT_FOUND", "There is no checkpoint to push", { hint: "Make one with `bento save`." });
  }
  const seen = await survey(view, memory, outgoing, whole);
  // A directory does not check that a manifest's blobs are there, so nothing is assumed about one.
  const trusting = repository.reference.kind === "registry" && !options.repair;
  const bases = [seen.get(LATEST), [...seen.values()].find((digest) => digest === memory.recent)];
  const latest = seen.get(LATEST);
  const push: Push = {
    mayHaveRivals: latest !== undefined && (whole || !(await wroteLast(view, memory, latest))),
    options,
    repository,
    view,
    memory,
    seen,
    lineage: lineageOf(store, workspaceId, view),
    outcomes: { pushed: [], diverged: [], renumbered: [], behind: [] },
    force: options.force === true,
    delivered: new Set(trusting ? bases.flatMap((digest) => knownBlobs(store, digest)) : []),
    mountSource: mountSources(store, repository.reference),
    async put(manifest, tag) {
      await repository.putManifest(manifest, tag).catch(async (error: unknown) => {
        if (!(error instanceof BentoError && error.code === "NOT_FOUND")) throw error;
        // The registry has lost a blob that we assumed it had.
        await uploadBlobs(store, repository, blobsOf(parseManifest(manifest.bytes, tag)), operationOf(options));
        await repository.putManifest(manifest, tag);
      });
    },
  };

  for (const [tag, { digest, ours }] of [...memory.tags]) {
    const overwritten = ours && isNumberTag(tag) && (seen.get(tag) ?? digest) !== digest;
    if (overwritten && !outgoing.some((one) => one.digest === digest) && store.hasBlob({ digest })) {
      outgoing.push({ digest, number: tag, names: [], attached: [] });
    }
  }
  let attachments = 0;
  for (const one of outgoing) {
    attachments += await pushOne(push, one, !whole);
    if (one === outgoing[0]) memory.recent = one.digest;
  }
  const newest = outgoing.find(({ digest }) => push.outcomes.pushed.some((sent) => sent.digest === digest));
  const secretsWithheld =
    newest !== undefined &&
    !options.recipients?.length &&
    sealedIds(loadCheckpoint(store, newest.digest).label).length > 0;
  return {
    remote: repository.name,
    ...push.outcomes,
    attachments,
    secretsWithheld,
    carriedSince: push.carriedSince,
    bytesSent: repository.traffic.sent,
  };
}

/** Copies checkpoints and their attachments from a store to a remote. Divergence is a result, not an error. */
export function pushCheckpoints(options: PushCheckpointsOptions): Promise<PushResult> {
  const { store, workspaceId, remote } = options;
  return withBentoErrors(() =>
    withRemote(parseRemote(remote), "push", options, (repository) =>
      store.keepingBlobs(options, () =>
        withMemory(store, workspaceId, repository.name, (memory) => pushAll(options, repository, memory)),
      ),
    ),
  );
}
