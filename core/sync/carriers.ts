// A registry takes only whole blobs, so one changed row of a database would cost its whole shard. Between whole
// images, a checkpoint can travel as a carrier: an artifact with recipes over blobs that the remote has already.
// Other tools see only the whole images. This file reads carriers; push-carrier.ts writes them.

import { buffer } from "node:stream/consumers";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { LATEST } from "../history/tags.ts";
import { checkedChunks } from "../oci/digest-check.ts";
import { decodeRecipe, encodeRecipe, type Recipe, sourcesOf } from "../oci/recipe.ts";
import type { Reference } from "../oci/reference.ts";
import { isFallbackTag } from "../oci/referrers.ts";
import {
  type RawManifest,
  type RemoteOperation,
  type RemoteRecipe,
  type Repository,
  withRepository,
} from "../oci/repository.ts";
import {
  type Descriptor,
  digestOf,
  digestSchema,
  hexOf,
  isDigest,
  isTag,
  type Manifest,
  mediaTypes,
  parseJson,
  parseManifest,
} from "../oci/spec.ts";
import { aliasOf, isNumberTag } from "./tag-names.ts";

const CARRIER_TYPE = "application/vnd.bento.carrier.v1";
const CONFIG_TYPE = "application/vnd.bento.carrier.config.v1+json";
export const SOURCE_TYPE = "application/vnd.bento.carrier.source.v1";
const CHECKPOINT = "dev.bento.carrier.checkpoint";
const CONTINUES = "dev.bento.carrier.continues";
const SINCE = "dev.bento.carrier.since";
const MAX_CONFIG_BYTES = 64 * 1024 * 1024;

/** A carrier's tag is this, and then the tag that its checkpoint would have. */
const PREFIX = "bento-carrier-";
/** Names the newest carrier. It counts only while `latest` is one of the checkpoints that it continues. */
export const LATEST_CARRIER = PREFIX + LATEST;

export interface CarrierFacts {
  /** The digest of the checkpoint that it carries. */
  checkpoint: string;
  /** By `shortDigest`: a whole image, then the checkpoints between that and this one. */
  continues: string[];
  /** When `latest` first fell behind, in milliseconds since 1970. */
  since: number;
  /** Every blob that the checkpoint needs: its own, or the sources of their recipes. */
  sources: Descriptor[];
}

export interface CarrierContent {
  /** The checkpoint's. */
  manifest: Buffer;
  recipes: Map<string, Recipe>;
}

export interface Carrier extends CarrierFacts {
  raw: RawManifest;
  content(): Promise<CarrierContent>;
}

/** A repository as bento sees it: a carried checkpoint is there like any other, under its number and `latest`. */
export interface CarriedView extends Repository {
  /** The same repository as other tools see it. */
  readonly whole: Repository;
  /** The carrier that is ahead of the whole image `latest`. */
  carrierAfter(latest: string): Promise<Carrier | undefined>;
  /** The carrier that answers for `cp-N` while no whole image does. */
  carrierNumbered(number: string): Promise<Carrier | undefined>;
  /** The tags of `whole`, which are listed only once. */
  storedTags(): Promise<string[]>;
}

export function shortDigest(digest: string): string {
  return hexOf(digest).slice(0, 16);
}

/** With a part of the digest, so that two writers never compete for one tag. */
export function carrierTag(number: string, digest: string): string {
  return PREFIX + aliasOf(number, digest);
}

function plainNumber(tag: string): string {
  return tag.split("-", 2).join("-");
}

const configSchema = z.object({ manifest: z.base64(), recipes: z.record(digestSchema, z.base64()) });

export function encodeCarrier(
  { checkpoint, continues, since, sources }: CarrierFacts,
  { manifest, recipes }: CarrierContent,
): { raw: RawManifest; config: Descriptor; configBytes: Buffer } {
  const encoded = [...recipes].map(([digest, recipe]) => [digest, encodeRecipe(recipe).toString("base64")]);
  const configBytes = Buffer.from(
    JSON.stringify({ manifest: manifest.toString("base64"), recipes: Object.fromEntries(encoded) }),
  );
  const config = { mediaType: CONFIG_TYPE, digest: digestOf(configBytes), size: configBytes.length };
  const carrier: Manifest = {
    schemaVersion: 2,
    mediaType: mediaTypes.manifest,
    artifactType: CARRIER_TYPE,
    config,
    layers: sources.map(({ digest, size }) => ({ mediaType: SOURCE_TYPE, digest, size })),
    annotations: { [CHECKPOINT]: checkpoint, [CONTINUES]: continues.join(" "), [SINCE]: new Date(since).toISOString() },
  };
  const bytes = Buffer.from(JSON.stringify(carrier));
  return { raw: { mediaType: mediaTypes.manifest, digest: digestOf(bytes), bytes }, config, configBytes };
}

/** Undefined for any other image under such a tag. */
async function readCarrier(repository: Repository, digest: string): Promise<Carrier | undefined> {
  const raw = await repository.getManifest(digest);
  if (raw?.mediaType !== mediaTypes.manifest) return undefined;
  const name = `The carrier ${digest} in ${repository.name}`;
  const { artifactType, config, layers, annotations = {} } = parseManifest(raw.bytes, name);
  if (artifactType !== CARRIER_TYPE) return undefined;
  const checkpoint = annotations[CHECKPOINT] ?? "";
  const damaged = (cause?: unknown): BentoError =>
    new BentoError("CORRUPT", `${name} is damaged`, {
      hint: "Run `bento push` where the checkpoint is complete, or name an earlier cp-N.",
      cause,
    });
  if (!isDigest(checkpoint) || config.size > MAX_CONFIG_BYTES) throw damaged();

  async function load(): Promise<CarrierContent> {
    const parsed = parseJson(await buffer(checkedChunks(config, repository.readBlob(config))), configSchema, name);
    const manifest = Buffer.from(parsed.manifest, "base64");
    const recipes = new Map(
      Object.entries(parsed.recipes).map(([blob, text]) => [blob, decodeRecipe(Buffer.from(text, "base64"), blob)]),
    );
    const listed = new Set(layers.map((layer) => layer.digest));
    const isComplete = (recipe: Recipe): boolean => [...sourcesOf(recipe).keys()].every((one) => listed.has(one));
    if (digestOf(manifest) !== checkpoint || ![...recipes.values()].every(isComplete)) throw damaged();
    return { manifest, recipes };
  }
  let content: Promise<CarrierContent> | undefined;
  return {
    raw,
    checkpoint,
    continues: annotations[CONTINUES]?.split(" ") ?? [],
    since: Date.parse(annotations[SINCE] ?? "") || 0,
    sources: layers,
    content() {
      content ??= load().catch((error: unknown) => {
        throw error instanceof BentoError && error.code === "CORRUPT" ? damaged(error) : error;
      });
      return content;
    },
  };
}

export function withCarriers(whole: Repository): CarriedView {
  /** By the carrier's own digest. */
  const carriers = new Map<string, Promise<Carrier | undefined>>();
  /** The carriers that answered for a checkpoint, by its digest. */
  const inUse = new Map<string, Carrier>();
  let tags: Promise<string[]> | undefined;

  async function carrierAt(tag: string): Promise<Carrier | undefined> {
    const digest = await whole.resolve(tag);
    if (digest && !carriers.has(digest)) carriers.set(digest, readCarrier(whole, digest));
    return digest ? carriers.get(digest) : undefined;
  }

  function storedTags(): Promise<string[]> {
    tags ??= whole.listTags();
    return tags;
  }

  /** The tags that carried checkpoints would have, but for `latest`. */
  async function carriedTags(): Promise<string[]> {
    return (await storedTags()).flatMap((tag) =>
      tag.startsWith(PREFIX) && tag !== LATEST_CARRIER ? tag.slice(PREFIX.length) : [],
    );
  }

  async function carrierAfter(latest: string): Promise<Carrier | undefined> {
    const carrier = await carrierAt(LATEST_CARRIER);
    return carrier?.continues.includes(shortDigest(latest)) ? carrier : undefined;
  }

  async function carrierNumbered(number: string): Promise<Carrier | undefined> {
    const match = (await carriedTags()).find((tag) => isNumberTag(tag) && plainNumber(tag) === number);
    return match === undefined ? undefined : carrierAt(PREFIX + match);
  }

  async function carriersOf(checkpoint: string): Promise<Carrier[]> {
    const likely = (await carriedTags()).filter((tag) => isNumberTag(tag) && aliasOf(tag, checkpoint) === tag);
    const found = await Promise.all(likely.map((tag) => carrierAt(PREFIX + tag)));
    return found.flatMap((carrier) => (carrier?.checkpoint === checkpoint ? carrier : []));
  }

  /** The carrier to use for `ref`, given what the whole images have under it. */
  async function find(ref: string, wholeDigest: string | undefined): Promise<Carrier | undefined> {
    let carrier: Carrier | undefined;
    if (ref === LATEST) carrier = wholeDigest ? await carrierAfter(wholeDigest) : undefined;
    else if (wholeDigest) return undefined;
    else if (isDigest(ref)) {
      const newest = await carrierAt(LATEST_CARRIER);
      carrier = newest?.checkpoint === ref ? newest : (await carriersOf(ref))[0];
    } else if (isNumberTag(ref) && ref === plainNumber(ref)) carrier = await carrierNumbered(ref);
    else if (!isFallbackTag(ref) && isTag(PREFIX + ref)) carrier = await carrierAt(PREFIX + ref);
    if (carrier) inUse.set(carrier.checkpoint, carrier);
    return carrier;
  }

  return {
    ...whole,
    whole,
    carrierAfter,
    carrierNumbered,
    storedTags,
    async resolve(tag) {
      const digest = await whole.resolve(tag);
      return (await find(tag, digest))?.checkpoint ?? digest;
    },
    async listTags() {
      tags = whole.listTags();
      const listed = new Set((await tags).filter((tag) => !tag.startsWith(PREFIX)));
      for (const tag of await carriedTags()) {
        listed.add(isNumberTag(tag) && !listed.has(plainNumber(tag)) ? plainNumber(tag) : tag);
      }
      return [...listed];
    },
    async getManifest(ref, ...options) {
      const raw = inUse.has(ref) ? undefined : await whole.getManifest(ref, ...options);
      const carrier = inUse.get(ref) ?? (await find(ref, raw?.digest));
      if (!carrier) return raw;
      return { mediaType: mediaTypes.manifest, digest: carrier.checkpoint, bytes: (await carrier.content()).manifest };
    },
    putManifest(manifest, tag) {
      // Naming a checkpoint that is only carried must not offer other tools an image without its blobs.
      const carrier = inUse.get(manifest.digest);
      return carrier ? whole.putManifest(carrier.raw, tag && PREFIX + tag) : whole.putManifest(manifest, tag);
    },
    async deleteManifest(digest) {
      for (const carrier of await carriersOf(digest))
        if (!(await whole.deleteManifest(carrier.raw.digest))) return false;
      return whole.deleteManifest(digest);
    },
    async recipes() {
      const found = new Map<string, RemoteRecipe>();
      for (const carrier of inUse.values()) {
        for (const [blob, recipe] of (await carrier.content()).recipes) {
          const needed = sourcesOf(recipe);
          found.set(blob, { recipe, sources: carrier.sources.filter(({ digest }) => needed.has(digest)) });
        }
      }
      return found;
    },
  };
}

/** `withRepository`, for a remote that holds checkpoints. */
export function withRemote<T>(
  reference: Reference,
  access: "pull" | "push",
  operation: RemoteOperation,
  work: (repository: CarriedView) => Promise<T>,
): Promise<T> {
  return withRepository(reference, access, operation, (repository) => work(withCarriers(repository)));
}
