import { mapConcurrently } from "../concurrency.ts";
import { BentoError } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { checkedChunks } from "./digest-check.ts";
import type { Recipe } from "./recipe.ts";
import { adoptRecipe } from "./recipe-commit.ts";
import { repairRecipes } from "./recipe-repair.ts";
import type { RawManifest, Repository } from "./repository.ts";
import { type BlobRef, type Descriptor, type Manifest, mediaTypes } from "./spec.ts";
import type { Store } from "./store.ts";

export const PARALLEL_LOOKUPS = 8;
export const PARALLEL_TRANSFERS = 4;
/** A change this small is sent without first asking for each blob, which saves a round trip. */
export const UNASKED_BYTES = 512 * 1024;

export function blobsOf({ config, layers }: Manifest): Descriptor[] {
  return [config, ...layers];
}

export function storedManifest(store: Store, digest: string): RawManifest {
  return { mediaType: mediaTypes.manifest, digest, bytes: store.readBlob(digest) };
}

/** Each blob once, largest first, so that no large one is left to run alone at the end. */
function transferOrder(blobs: Descriptor[]): Descriptor[] {
  return [...new Map(blobs.map((blob) => [blob.digest, blob])).values()].sort((a, b) => b.size - a.size);
}

function progressOf(phase: string, blobs: Descriptor[], operation: Operation): (digest: string, bytes: number) => void {
  const totalBytes = blobs.reduce((sum, { size }) => sum + size, 0);
  const done = new Map<string, number>();
  let doneBytes = 0;
  return (digest, bytes) => {
    doneBytes += bytes - (done.get(digest) ?? 0);
    done.set(digest, bytes);
    operation.onProgress?.({ phase, doneBytes, totalBytes });
  };
}

export interface UploadPlan extends Operation {
  /** Sends without asking whether the repository has them. */
  unasked?: boolean | undefined;
  /** Told of each blob as soon as the repository has all of it. */
  onUploaded?: ((blob: BlobRef) => void) | undefined;
  mountSource?: ((blob: Descriptor) => string | undefined) | undefined;
}

export async function uploadBlobs(
  store: Store,
  repository: Repository,
  blobs: Descriptor[],
  plan: UploadPlan,
): Promise<void> {
  const all = transferOrder(blobs);
  const present = plan.unasked ? [] : await mapConcurrently(all, PARALLEL_LOOKUPS, (blob) => repository.hasBlob(blob));
  const missing = all.filter((_, position) => !present[position]);
  const report = progressOf("upload", missing, plan);
  await mapConcurrently(missing, PARALLEL_TRANSFERS, async (blob) => {
    const onSent = (bytes: number): void => report(blob.digest, bytes);
    await repository.putBlob(blob, () => store.streamBlob(blob.digest), {
      mountFrom: plan.mountSource?.(blob),
      onSent,
    });
    onSent(blob.size);
    plan.onUploaded?.(blob);
  });
}

async function isIntact(store: Store, blob: Descriptor, { signal }: Operation): Promise<boolean> {
  try {
    for await (const _ of checkedChunks(blob, store.streamBlob(blob.digest))) signal?.throwIfAborted();
    return true;
  } catch (error) {
    if (error instanceof BentoError) return false;
    throw error;
  }
}

interface DownloadOptions extends Operation {
  repair?: boolean | undefined;
  /** Told of each blob as soon as it is verified and in the store. */
  onDownloaded?: ((blob: BlobRef) => void) | undefined;
}

async function lacking(store: Store, blobs: Descriptor[], options: DownloadOptions): Promise<Descriptor[]> {
  const all = transferOrder(blobs);
  const good = await mapConcurrently(all, 2, async (blob) => {
    return store.hasBlob(blob) && (!options.repair || (await isIntact(store, blob, options)));
  });
  return all.filter((_, position) => !good[position]);
}

/** Fetches the blobs that the store lacks; with `repair`, also those of which it has a damaged copy. */
export async function downloadBlobs(
  repository: Repository,
  store: Store,
  blobs: Descriptor[],
  options: DownloadOptions,
): Promise<void> {
  const missing = await lacking(store, blobs, options);
  const recipes = await repository.recipes?.();
  const coded = missing.flatMap((blob) => {
    const found = recipes?.get(blob.digest);
    return found ? [{ blob, ...found }] : [];
  });
  const sources = await lacking(
    store,
    coded.flatMap((one) => one.sources),
    options,
  );
  const whole = transferOrder([...missing.filter(({ digest }) => !recipes?.has(digest)), ...sources]);
  const replaced = new Map<string, Recipe>();
  for (const { digest } of whole) {
    const recipe = store.recipeOf(digest);
    if (recipe) replaced.set(digest, recipe);
  }
  await downloadWhole(repository, store, whole, options);
  if (replaced.size > 0) await repairRecipes(store, replaced, options);
  for (const { blob, recipe } of coded) {
    await adoptRecipe(store, blob, recipe, options).catch((cause: unknown) => {
      if (!(cause instanceof BentoError && cause.code === "CORRUPT")) throw cause;
      throw new BentoError("CORRUPT", `Blob ${blob.digest} cannot be rebuilt from its recipe in ${repository.name}`, {
        hint: "`bento pull` replaces damaged blobs here. Otherwise run `bento push` where the checkpoint is complete.",
        cause,
      });
    });
  }
}

async function downloadWhole(
  repository: Repository,
  store: Store,
  missing: Descriptor[],
  options: DownloadOptions,
): Promise<void> {
  const report = progressOf("download", missing, options);
  await mapConcurrently(missing, PARALLEL_TRANSFERS, async (blob) => {
    let sourceError: unknown;
    async function* counted(): AsyncGenerator<Buffer> {
      let bytes = 0;
      try {
        for await (const chunk of repository.readBlob(blob)) {
          bytes += chunk.length;
          report(blob.digest, bytes);
          yield chunk;
        }
      } catch (error) {
        sourceError = error;
        throw error;
      }
    }
    await store.ingest(blob, counted()).catch((cause: unknown) => {
      if (sourceError || !(cause instanceof BentoError && cause.code === "CORRUPT")) throw sourceError ?? cause;
      throw new BentoError("CORRUPT", `Blob ${blob.digest} in ${repository.name} does not match its digest`, {
        hint: "The damaged copy was not kept. Run `bento push --repair` where the checkpoint is complete.",
        cause,
      });
    });
    options.onDownloaded?.(blob);
  });
}
