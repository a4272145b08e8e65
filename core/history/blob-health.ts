import { mkdirSync, renameSync } from "node:fs";
import { dirname } from "node:path";
import { BentoError, isMissing } from "../errors.ts";
import { type BlobForm, fileOf, fileSize } from "../oci/blob-files.ts";
import { verifyBlob } from "../oci/blob-reader.ts";
import { readBaseList } from "../oci/recipe-bases.ts";
import { hexOf } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

/** Reads a blob. A corrupt one is moved aside, so that a save or a pull replaces it instead of building on it. */
export function checkBlob(store: Store, digest: string): "sound" | "missing" | "corrupt" {
  const has = (form: BlobForm): boolean => fileSize(store.root, form, digest) !== undefined;
  const pathOf = (form: BlobForm): string => fileOf(store.root, form, digest);
  // Its sources may have been repaired since it was set aside.
  if (!has("whole") && !has("recipe") && has("damagedRecipe")) move(pathOf("damagedRecipe"), pathOf("recipe"));
  try {
    verifyBlob(store.blob(digest));
    return "sound";
  } catch (error) {
    if (!(error instanceof BentoError && error.code === "CORRUPT")) throw error;
  }
  if (has("whole")) {
    // Recipes that use only its undamaged ranges go on working if it becomes a pack.
    const isBase = readBaseList(store)?.bases.includes(digest) && !has("pack");
    move(pathOf("whole"), isBase ? pathOf("pack") : store.statePath("corrupt", hexOf(digest)));
    return "corrupt";
  }
  if (!has("recipe")) return "missing";
  move(pathOf("recipe"), pathOf("damagedRecipe"));
  return "corrupt";
}

function move(from: string, to: string): void {
  mkdirSync(dirname(to), { recursive: true });
  try {
    renameSync(from, to);
  } catch (error) {
    // Another check has moved it.
    if (!isMissing(error)) throw error;
  }
}
