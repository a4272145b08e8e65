import { Readable } from "node:stream";
import { type Delta, findDeltas } from "../archive/delta.ts";
import { mapConcurrently } from "../concurrency.ts";
import { BentoError } from "../errors.ts";
import { readManifest } from "../history/attachments.ts";
import { LATEST } from "../history/tags.ts";
import { blobsOf, PARALLEL_LOOKUPS, PARALLEL_TRANSFERS, UNASKED_BYTES, uploadBlobs } from "../oci/copy.ts";
import { flatten, type Recipe, sourcesOf } from "../oci/recipe.ts";
import { TransientError } from "../oci/registry/retry.ts";
import type { BlobContent } from "../oci/repository.ts";
import { type BlobRef, type Descriptor, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { type Carrier, carrierTag, encodeCarrier, LATEST_CARRIER, SOURCE_TYPE, shortDigest } from "./carriers.ts";
import { rememberTag } from "./memory.ts";
import type { Outgoing } from "./outgoing.ts";
import { judge, type Tagging } from "./remote-tags.ts";

/** A carrier's own manifest and config can take half of this. */
const CHEAP_BYTES = 128 * 1024;
/** A whole image is also pushed once a carrier and what it needs of earlier ones cost this part of it. */
const MOST_CARRIED_PART = 0.5;
/** With this many blobs, the next carrier starts again from the whole image, which joins the small packs in one. */
const MOST_SOURCES = 200;
const MOST_CONTINUED = 1000;

export interface CarrierPush extends Operation {
  store: Store;
  tagging: Tagging;
  /** The remote's whole image. */
  latest: string;
  /** A whole image that costs no more than this is always pushed. */
  cheapBytes?: number | undefined;
  /** Runs before the carrier gets its tags. */
  sendReferrers(): Promise<unknown>;
}

/** Blobs that the remote can give: whole, or by a recipe. */
interface Available {
  whole: Map<string, BlobRef>;
  recipes: Map<string, Recipe>;
  /** The blobs of the newest checkpoint there. */
  newest: string[];
}

function totalSize(blobs: BlobRef[]): number {
  return blobs.reduce((sum, { size }) => sum + size, 0);
}

/**
 * Pushes a checkpoint as a carrier, if that is much cheaper and hides nobody's work. Returns since when `latest` has
 * been behind, or undefined if a whole image has to be pushed.
 */
export async function pushCarrier(push: CarrierPush, outgoing: Outgoing): Promise<number | undefined> {
  try {
    return await attempt(push, outgoing);
  } catch (error) {
    // A registry may refuse the artifact or have lost one of its blobs. A whole image depends on neither.
    const isOutage = error instanceof TransientError || (error as Error).cause instanceof TransientError;
    if (!(error instanceof BentoError) || isOutage || push.signal?.aborted) throw error;
    push.onNote?.(`Pushing a whole image, since a carrier failed: ${error.message}`);
    return undefined;
  }
}

async function attempt(push: CarrierPush, { digest, number, names }: Outgoing): Promise<number | undefined> {
  const { store, tagging, latest } = push;
  const { repository, view, memory, outcomes } = tagging;
  const isHead = names.includes(LATEST);
  if (!number || names.some((name) => name !== LATEST)) return undefined;
  const blobs = blobsOf(readManifest(store, digest));
  const inWhole = await blobsOfWhole(push);
  const beyondWhole = (all: BlobRef[]): BlobRef[] =>
    all.filter((blob) => !inWhole.some((it) => it.digest === blob.digest));
  const wholeCost = totalSize(beyondWhole(blobs));
  if (wholeCost <= (push.cheapBytes ?? CHEAP_BYTES)) return undefined;

  const previous = await view.carrierAfter(latest);
  const since = Math.min(Date.now(), previous?.since ?? Infinity);
  const theirs = previous?.checkpoint ?? latest;
  if (isHead && theirs !== digest && (await judge(tagging, LATEST, digest, theirs)) !== "move") return undefined;
  if (theirs === digest) return push.sendReferrers().then(() => since);

  const available = await availableBlobs(inWhole, previous);
  const unknown = blobs.filter((blob) => !available.whole.has(blob.digest) && !available.recipes.has(blob.digest));
  const isReplaced = (base: string): boolean => !blobs.some((blob) => blob.digest === base);
  const replaced = available.newest.filter(isReplaced);
  const others = [...available.newest, ...inWhole.map((blob) => blob.digest)].filter((one) => !replaced.includes(one));
  const deltas = await findDeltas(store, unknown, { replaced, others }, push);
  const { recipes, sources } = describe(blobs, deltas, available);
  if (totalSize(beyondWhole(sources)) > wholeCost * MOST_CARRIED_PART) return undefined;

  const continues = isHead ? await continuedBy(push, digest, previous) : [];
  const facts = { checkpoint: digest, continues, since, sources };
  const { raw, config, configBytes } = encodeCarrier(facts, { manifest: store.readBlob(digest), recipes });
  const uploads: [BlobRef, BlobContent][] = [
    [config, () => Readable.from([configBytes])],
    ...deltas
      .filter(({ pack }) => pack.size > 0)
      .map(({ pack, packContent }): [BlobRef, BlobContent] => [pack, packContent]),
  ];
  const plain = unknown.filter((blob) => !recipes.has(blob.digest));
  const sent = await Promise.allSettled([
    uploadBlobs(store, repository, plain, { ...push, unasked: totalSize(plain) <= UNASKED_BYTES }),
    mapConcurrently(uploads, PARALLEL_TRANSFERS, ([blob, content]) =>
      repository.putBlob({ mediaType: SOURCE_TYPE, ...blob }, content),
    ),
    push.sendReferrers(),
  ]);
  for (const result of sent) if (result.status === "rejected") throw result.reason;
  // A registry refuses a manifest whose blobs it lacks. A directory does not.
  const unchecked = repository.reference.kind === "directory" ? sources : [];
  if ((await mapConcurrently(unchecked, PARALLEL_LOOKUPS, (blob) => repository.hasBlob(blob))).includes(false)) {
    return undefined;
  }

  const tag = carrierTag(number, digest);
  await repository.putManifest(raw, tag);
  if (isHead) {
    const moved = await repository.exclusively(async () => {
      // Another push may have come in between, and this carrier would then be overlooked or hide it.
      const [nowLatest, nowCarried] = await Promise.all([repository.resolve(LATEST), view.carrierAfter(latest)]);
      if (nowLatest !== latest || nowCarried?.raw.digest !== previous?.raw.digest) return false;
      await repository.putManifest(raw, LATEST_CARRIER);
      return true;
    });
    if (!moved) return undefined;
    rememberTag(memory, LATEST, digest, true);
  }
  outcomes.pushed.push({ tag, digest });
  return since;
}

async function blobsOfWhole({ store, tagging, latest }: CarrierPush): Promise<Descriptor[]> {
  if (store.hasBlob({ digest: latest })) return blobsOf(readManifest(store, latest));
  const raw = await tagging.repository.getManifest(latest);
  return raw ? blobsOf(parseManifest(raw.bytes, `The manifest of ${LATEST}`)) : [];
}

async function availableBlobs(inWhole: Descriptor[], previous: Carrier | undefined): Promise<Available> {
  const carrier = previous && previous.sources.length < MOST_SOURCES ? previous : undefined;
  const content = await carrier?.content();
  const newest = content ? blobsOf(parseManifest(content.manifest, "A carried manifest")) : inWhole;
  return {
    whole: new Map([...inWhole, ...(carrier?.sources ?? [])].map((blob) => [blob.digest, blob])),
    recipes: content?.recipes ?? new Map(),
    newest: newest.map(({ digest }) => digest),
  };
}

/** The carrier's recipes, which name only blobs that the remote holds whole, and all the blobs that it needs. */
function describe(
  blobs: Descriptor[],
  deltas: Delta[],
  available: Available,
): { recipes: Map<string, Recipe>; sources: Descriptor[] } {
  const earlier = (digest: string): Recipe | undefined =>
    available.whole.has(digest) ? undefined : available.recipes.get(digest);
  const known = new Map([...available.whole, ...deltas.map(({ pack }): [string, BlobRef] => [pack.digest, pack])]);
  const recipes = new Map<string, Recipe>();
  const sources = new Map<string, BlobRef>();
  for (const blob of blobs) {
    const delta = deltas.find((one) => one.blob.digest === blob.digest);
    const recipe = delta ? flatten(delta.recipe, earlier) : earlier(blob.digest);
    if (!recipe) sources.set(blob.digest, blob);
    else recipes.set(blob.digest, recipe);
    for (const source of sourcesOf(recipe ?? []).keys()) sources.set(source, known.get(source) as BlobRef);
  }
  return {
    recipes,
    sources: [...sources.values()].map(({ digest, size }) => ({ mediaType: SOURCE_TYPE, digest, size })),
  };
}

/** With these listed, a whole push of one of them can move `latest` without making this carrier void. */
async function continuedBy(
  { tagging, latest }: CarrierPush,
  digest: string,
  previous: Carrier | undefined,
): Promise<string[]> {
  const earlier = previous?.continues.slice(previous.continues.indexOf(shortDigest(latest)) + 1) ?? [];
  const ancestors = (await tagging.lineage.chain(digest)).slice(1).map(shortDigest);
  const joinsAt = ancestors.indexOf(shortDigest(previous?.checkpoint ?? latest));
  const between = joinsAt < 0 ? [] : [...earlier, ...ancestors.slice(0, joinsAt + (previous ? 1 : 0)).reverse()];
  return [shortDigest(latest), ...between.slice(-MOST_CONTINUED)];
}
