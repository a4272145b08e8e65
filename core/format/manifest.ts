import { BentoError } from "../errors.ts";
import { annotations, type Descriptor, type Manifest, mediaTypes, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { type Label, parseConfig } from "./label.ts";
import type { Times } from "./times.ts";
import { decodeTimesLayer } from "./times-layer.ts";

/** Written by this release. Go bento writes 0.3.0. A reader refuses a higher major version. */
export const FORMAT_VERSION = "1.0.0";
/** Written instead when a shard has a PAX sparse entry, which a reader of format 1 would unpack wrongly. */
export const SPARSE_FORMAT_VERSION = "2.0.0";
const MAX_CONFIG_BYTES = 32 * 1024 * 1024;

/** One OCI layer: a part of the logical layer that its title names. */
export interface Shard {
  digest: string;
  size: number;
  layer: string;
  /** The digest of the uncompressed tar. */
  diffId: string;
  /** Its files' times, where those in the tar are out of date. */
  times?: Times | undefined;
  /** Whether it has a PAX sparse entry. */
  sparse?: boolean | undefined;
}

export interface Checkpoint {
  digest: string;
  /** The manifest's size in bytes. */
  size: number;
  manifest: Manifest;
  label: Label;
  /** The layers that hold files, which leaves out the times and Go bento's encrypted secrets. */
  shards: Shard[];
}

/** Reads a checkpoint's manifest, config and times. Its shards need not be in the store. */
export function loadCheckpoint(store: Store, digest: string): Checkpoint {
  const bytes = store.readBlob(digest);
  const manifest = parseManifest(bytes, `Manifest ${digest}`);
  assertCheckpoint(manifest, digest);
  const { label, diffIds } = parseConfig(store.readBlob(manifest.config.digest), `The config of ${digest}`);
  const timesLayer = manifest.layers.find(isTimesLayer);
  const times = timesLayer && decodeTimesLayer(store.readBlob(timesLayer.digest), `The times of ${digest}`);
  const shards = manifest.layers.flatMap((layer, position): Shard[] => {
    if (layer.annotations?.[annotations.goSecrets] === "true" || layer === timesLayer) return [];
    const shard: Shard = {
      digest: layer.digest,
      size: layer.size,
      layer: layerName(layer),
      diffId: diffIds[position] ?? "",
    };
    if (times?.[layer.digest] !== undefined) shard.times = times[layer.digest];
    if (layer.annotations?.[annotations.sparse] === "true") shard.sparse = true;
    return [shard];
  });
  return { digest, size: bytes.length, manifest, label, shards };
}

function isTimesLayer(layer: Descriptor): boolean {
  return layer.annotations?.[annotations.times] === "true";
}

/** The blobs that `loadCheckpoint` reads. */
export function metadataOf({ config, layers }: Manifest): Descriptor[] {
  return [config, ...layers.filter(isTimesLayer)];
}

/** Tells two shards apart unless they open to the same files, however they were compressed. */
export function contentKey({ diffId, digest, times }: Shard): string {
  return (diffId || digest) + (times ?? "");
}

export function layerName(layer: Descriptor): string {
  return layer.annotations?.[annotations.title] ?? "project";
}

/** Refuses other images, and checkpoints that this release would misread. */
export function assertCheckpoint(manifest: Manifest, name: string): void {
  const format = manifest.annotations?.[annotations.formatVersion];
  if (manifest.artifactType !== mediaTypes.workspace && format === undefined) {
    throw new BentoError("USAGE", `${name} is not a bento checkpoint`);
  }
  if (Number.parseInt(format ?? "0", 10) > Number.parseInt(SPARSE_FORMAT_VERSION, 10)) {
    throw new BentoError("USAGE", `${name} has format ${format}, which is newer than this bento reads`, {
      hint: "Upgrade bento.",
    });
  }
  if (metadataOf(manifest).some(({ size }) => size > MAX_CONFIG_BYTES)) {
    throw new BentoError("LIMIT", `The config of ${name} is larger than the limit of 32 MiB`);
  }
}

/** Go bento's layers have no directories or times, and each holds a whole logical layer. */
export function isFromGoBento({ manifest }: Pick<Checkpoint, "manifest">): boolean {
  return Number.parseInt(manifest.annotations?.[annotations.formatVersion] ?? "0", 10) === 0;
}
