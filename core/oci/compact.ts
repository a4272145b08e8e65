// Once its own checkpoint is pruned, a source stays for the sake of the ranges that recipes still use.
// When those are less than half of it, they are copied to a new pack and the source is deleted.
import { createHash } from "node:crypto";
import { closeSync, openSync, rmSync } from "node:fs";
import { BentoError, errno } from "../errors.ts";
import { writeFully } from "../fs/io.ts";
import { fileOf, fileSize, readRecipe, sourceSize } from "./blob-files.ts";
import { chunksOf, hashBlob, openRecipe } from "./blob-reader.ts";
import { flatten, type Range, type Recipe, recipeSize, sourcesOf } from "./recipe.ts";
import { trimBaseList } from "./recipe-bases.ts";
import { writeRecipe } from "./recipe-commit.ts";
import type { Store } from "./store.ts";

const LEAST_USED_PART = 0.5;
/** Each recipe that uses a source has to be written again, which less waste than this does not repay. */
const LEAST_WASTE_BYTES = 256 * 1024;

/**
 * Call it inside `collectingBlobs`, after the unused blobs are removed. `named` are the blobs that manifests name.
 * Returns the bytes freed. Every blob is readable at each moment, and without room for the copy nothing changes.
 */
export async function compactSources(store: Store, named: Set<string>): Promise<number> {
  try {
    const freed = await compact(store, named);
    await trimBaseList(store);
    return freed;
  } catch (error) {
    const isFull = ["ENOSPC", "EDQUOT", "DISK_FULL"].includes(errno(error) ?? "");
    // Damage is for `verify` to report. It must not stop old checkpoints from being pruned.
    if (isFull || (error instanceof BentoError && error.code === "CORRUPT")) return 0;
    throw error;
  }
}

async function compact(store: Store, named: Set<string>): Promise<number> {
  const recipes = new Map<string, Recipe>();
  const uses = new Map<string, Range[]>();
  for (const digest of store.digestsIn("recipe")) {
    // The whole blob came later, and a crash left its recipe behind.
    if (fileSize(store.root, "whole", digest) !== undefined) rmSync(fileOf(store.root, "recipe", digest));
    const recipe = readRecipe(store.root, digest) ?? [];
    recipes.set(digest, recipe);
    for (const range of recipe) if (!uses.get(range.source)?.push(range)) uses.set(range.source, [range]);
  }
  const awaitingRepair = new Set(store.digestsIn("damagedRecipe").flatMap((digest) => store.sourcesOf(digest)));

  const wasteful = new Map<string, Recipe>();
  let waste = 0;
  for (const [source, ranges] of uses) {
    if (named.has(source) || awaitingRepair.has(source)) continue;
    const [used, size] = [union(ranges), sourceSize(store.root, source) ?? 0];
    if (recipeSize(used) >= size * LEAST_USED_PART) continue;
    // A damaged source stays as it is, so that a good copy of it can still repair its recipes.
    if (!isSound(store, source, size)) continue;
    wasteful.set(source, used);
    waste += size - recipeSize(used);
  }
  if (waste < LEAST_WASTE_BYTES) return 0;

  const pack = await writePack(store, [...wasteful.values()].flat());
  const moved = new Map<string, Recipe>();
  let start = 0;
  for (const [source, used] of wasteful) {
    moved.set(source, asMovedTo(pack, start, used));
    start += recipeSize(used);
  }
  for (const [digest, recipe] of recipes) {
    if (![...sourcesOf(recipe).keys()].some((source) => moved.has(source))) continue;
    await writeRecipe(
      store,
      digest,
      flatten(recipe, (source) => moved.get(source)),
    );
  }
  store.removeBlobs([...wasteful.keys()].filter((source) => source !== pack));
  return waste;
}

function isSound(store: Store, source: string, size: number): boolean {
  const reader = openRecipe(store.blob(source), [{ source, offset: 0, length: size }]);
  try {
    return hashBlob(reader) === source;
  } finally {
    reader.close();
  }
}

/** The ranges of one source in order, with those that touch or overlap joined. */
function union(ranges: Range[]): Recipe {
  const joined: Recipe = [];
  for (const range of ranges.sort((a, b) => a.offset - b.offset)) {
    const last = joined.at(-1);
    if (!last || last.offset + last.length < range.offset) joined.push({ ...range });
    else last.length = Math.max(last.length, range.offset + range.length - last.offset);
  }
  return joined;
}

/** A recipe for a source whose `used` ranges lie in `pack` from `start` on. Nothing refers to the gaps. */
function asMovedTo(pack: string, start: number, used: Recipe): Recipe {
  const recipe: Recipe = [];
  let [inSource, inPack] = [0, start];
  for (const { source, offset, length } of used) {
    if (offset > inSource) recipe.push({ source, offset: inSource, length: offset - inSource });
    recipe.push({ source: pack, offset: inPack, length });
    [inSource, inPack] = [offset + length, inPack + length];
  }
  return recipe;
}

async function writePack(store: Store, ranges: Recipe): Promise<string> {
  const temp = store.tempPath();
  const hash = createHash("sha256");
  const fd = openSync(temp, "wx");
  const reader = openRecipe(store.blob((ranges[0] as Range).source), ranges);
  try {
    let size = 0;
    for (const chunk of chunksOf(reader)) {
      writeFully(fd, chunk, size);
      hash.update(chunk);
      size += chunk.length;
    }
    if (size !== reader.size) throw new BentoError("CORRUPT", "A source of a recipe is cut short");
    const digest = `sha256:${hash.digest("hex")}`;
    await store.commitBlob(temp, digest, "pack");
    return digest;
  } finally {
    reader.close();
    closeSync(fd);
    rmSync(temp, { force: true });
  }
}
