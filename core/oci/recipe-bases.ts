// Go bento and bento 0.1.0 know nothing of recipes, and their gc deletes each whole blob that no index leads to.
// So the whole blobs that recipes use are listed in a manifest, in a layout that looks like one more workspace.
import { rmSync } from "node:fs";
import { BentoError } from "../errors.ts";
import { fileSize } from "./blob-files.ts";
import { annotations, type Descriptor, type Manifest, mediaTypes, parseManifest } from "./spec.ts";
import type { Store } from "./store.ts";

export const BASES_LAYOUT = "recipe-bases";

interface BaseList {
  bases: string[];
  /** The list's own manifest and config. */
  blobs: string[];
}

/** Undefined if it is damaged. */
export function readBaseList(store: Store): BaseList | undefined {
  try {
    const [entry] = store.layout(BASES_LAYOUT).read();
    if (!entry) return { bases: [], blobs: [] };
    const { config, layers } = parseManifest(store.readBlob(entry.digest), "The list of bases");
    return { bases: layers.map(({ digest }) => digest), blobs: [entry.digest, config.digest] };
  } catch (error) {
    if (error instanceof BentoError && error.code === "CORRUPT") return undefined;
    throw error;
  }
}

/** Call it before a recipe that uses these sources is stored. */
export async function listBases(store: Store, sources: string[]): Promise<void> {
  const listed = new Set(readBaseList(store)?.bases);
  const added = wholeBlobs(store, sources).filter(({ digest }) => !listed.has(digest));
  if (added.length === 0) return;
  const current = (): string[] => readBaseList(store)?.bases ?? usedSources(store);
  await writeBaseList(store, () => [...current(), ...sources]);
}

/** Takes off the list what no recipe uses any more. Call it inside `collectingBlobs`. */
export async function trimBaseList(store: Store): Promise<void> {
  const before = readBaseList(store);
  const used = wholeBlobs(store, usedSources(store)).map(({ digest }) => digest);
  if (before?.bases.length === used.length && used.every((digest) => before.bases.includes(digest))) return;
  await writeBaseList(store, () => used);
  store.removeBlobs(before?.blobs.slice(0, 1) ?? []);
}

function usedSources(store: Store): string[] {
  return [...store.digestsIn("recipe"), ...store.digestsIn("damagedRecipe")].flatMap((digest) => {
    try {
      return store.sourcesOf(digest);
    } catch (error) {
      if (error instanceof BentoError) return [];
      throw error;
    }
  });
}

function wholeBlobs(store: Store, digests: string[]): Descriptor[] {
  return [...new Set(digests)].flatMap((digest) => {
    const size = fileSize(store.root, "whole", digest);
    return size === undefined ? [] : [{ mediaType: mediaTypes.layer, digest, size }];
  });
}

async function writeBaseList(store: Store, sources: () => string[]): Promise<void> {
  const layout = store.layout(BASES_LAYOUT);
  const isDamaged = readBaseList(store) === undefined;
  if (isDamaged) rmSync(`${layout.dir}/index.json`, { force: true });
  await layout.update(async () => {
    const layers = wholeBlobs(store, isDamaged ? [...usedSources(store), ...sources()] : sources());
    const config = await store.putBlob(Buffer.from('{"recipeBases":1}'), mediaTypes.config);
    const manifest: Manifest = { schemaVersion: 2, mediaType: mediaTypes.manifest, config, layers };
    const entry = await store.putBlob(Buffer.from(JSON.stringify(manifest)), mediaTypes.manifest);
    // Go bento keeps only what has a tag.
    return [{ ...entry, annotations: { [annotations.refName]: "bases" } }];
  });
}
