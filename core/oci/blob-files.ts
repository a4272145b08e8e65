// Where a store keeps a blob: whole, or as a recipe. A recipe's sources are whole blobs and packs, never recipes.
// A pack is a file of gzip members that a change added, named by its digest like a blob.
import { statSync } from "node:fs";
import { join } from "node:path";
import { readIfPresent } from "../fs/atomic.ts";
import { decodeRecipe, type Recipe } from "./recipe.ts";
import { hexOf } from "./spec.ts";

const FOLDERS = {
  whole: "blobs/sha256",
  pack: ".packs",
  recipe: ".recipes",
  /** A recipe that failed verification. It is kept, because a pull may yet repair its sources. */
  damagedRecipe: ".recipes-damaged",
} as const;

export type BlobForm = keyof typeof FOLDERS;
export const BLOB_FORMS = Object.keys(FOLDERS) as BlobForm[];

export function folderOf(storeRoot: string, form: BlobForm): string {
  return join(storeRoot, FOLDERS[form]);
}

export function fileOf(storeRoot: string, form: BlobForm, digest: string): string {
  return join(storeRoot, FOLDERS[form], hexOf(digest));
}

export function fileSize(storeRoot: string, form: BlobForm, digest: string): number | undefined {
  return statSync(fileOf(storeRoot, form, digest), { throwIfNoEntry: false })?.size;
}

export function sourceSize(storeRoot: string, digest: string): number | undefined {
  return fileSize(storeRoot, "whole", digest) ?? fileSize(storeRoot, "pack", digest);
}

export function readRecipe(
  storeRoot: string,
  digest: string,
  form: "recipe" | "damagedRecipe" = "recipe",
): Recipe | undefined {
  const bytes = readIfPresent(fileOf(storeRoot, form, digest));
  return bytes && decodeRecipe(bytes, digest);
}
