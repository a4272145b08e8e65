// A recipe describes a blob as ranges of other blobs. Whoever has those rebuilds the very same bytes.
import { gunzipSync, gzipSync } from "node:zlib";
import { BentoError } from "../errors.ts";
import { isDigest } from "./spec.ts";

const VERSION = 1;
/** About three million ranges. */
const MAX_JSON_BYTES = 64 * 1024 * 1024;

export interface Range {
  /** The digest of the blob that holds these bytes. */
  source: string;
  offset: number;
  length: number;
}

export type Recipe = Range[];

export function recipeSize(recipe: Pick<Range, "length">[]): number {
  return recipe.reduce((sum, { length }) => sum + length, 0);
}

/** Each source, with how long it must be at least. */
export function sourcesOf(recipe: Recipe): Map<string, number> {
  const sources = new Map<string, number>();
  for (const { source, offset, length } of recipe) {
    sources.set(source, Math.max(sources.get(source) ?? 0, offset + length));
  }
  return sources;
}

/** Adds a range, joined to the last one if it continues that. The recipe's own ranges are never changed in place. */
export function appendRange(recipe: Recipe, range: Range): void {
  const last = recipe.at(-1);
  if (last?.source === range.source && last.offset + last.length === range.offset) {
    recipe[recipe.length - 1] = { ...last, length: last.length + range.length };
  } else if (range.length > 0) recipe.push(range);
}

/** Returns a function that gives the ranges which make up a stretch of the blob, or of as much as the blob has. */
export function rangeFinder(recipe: Recipe): (position: number, length: number) => Generator<Range> {
  let size = 0;
  const ends = recipe.map(({ length }) => {
    size += length;
    return size;
  });
  return function* (position, length) {
    let [low, high] = [0, ends.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((ends[middle] as number) > position) high = middle;
      else low = middle + 1;
    }
    for (let at = position; at < position + length && low < ends.length; low++) {
      const [range, end] = [recipe[low] as Range, ends[low] as number];
      const taken = Math.min(end, position + length) - at;
      yield { source: range.source, offset: range.offset + range.length - (end - at), length: taken };
      at += taken;
    }
  };
}

/** Replaces each source that has a recipe of its own by that recipe's sources, so that recipes never nest. */
export function flatten(recipe: Recipe, recipeOf: (source: string) => Recipe | undefined): Recipe {
  const finders = new Map(
    [...sourcesOf(recipe).keys()].map((source) => {
      const inner = recipeOf(source);
      return [source, inner && rangeFinder(inner)];
    }),
  );
  const flat: Recipe = [];
  for (const range of recipe) {
    for (const part of finders.get(range.source)?.(range.offset, range.length) ?? [range]) appendRange(flat, part);
  }
  return flat;
}

/** Gzipped JSON. `ranges` holds three numbers for each range: the source's position, the offset and the length. */
export function encodeRecipe(recipe: Recipe): Buffer {
  const sources = [...sourcesOf(recipe).keys()];
  const positions = new Map(sources.map((source, position) => [source, position]));
  const ranges = recipe.flatMap(({ source, offset, length }) => [positions.get(source), offset, length]);
  return gzipSync(JSON.stringify({ version: VERSION, sources, ranges }));
}

/** `digest` names the blob in an error. */
export function decodeRecipe(bytes: Buffer, digest: string): Recipe {
  let version: unknown;
  try {
    const parsed = JSON.parse(gunzipSync(bytes, { maxOutputLength: MAX_JSON_BYTES }).toString());
    version = parsed.version;
    if (version === VERSION) return toRanges(parsed.sources, parsed.ranges);
  } catch (cause) {
    throw new BentoError("CORRUPT", `The recipe of blob ${digest} is corrupt`, {
      hint: "Run `bento verify` to see what is affected.",
      cause,
    });
  }
  throw new BentoError("USAGE", `Blob ${digest} is stored in a way that is newer than this bento reads`, {
    hint: "Upgrade bento.",
  });
}

/** Checked by hand: a schema would cost every save more than reading the recipe does. */
function toRanges(sources: string[], numbers: number[]): Recipe {
  if (!sources.every(isDigest) || !numbers.every((value) => Number.isSafeInteger(value) && value >= 0)) {
    throw new Error("a source or a number is not valid");
  }
  const recipe: Recipe = [];
  for (let at = 0; at < numbers.length; at += 3) {
    const [source, offset, length] = [sources[numbers[at] as number], numbers[at + 1], numbers[at + 2]];
    if (source === undefined || offset === undefined || !length) throw new Error("a range is not valid");
    recipe.push({ source, offset, length });
  }
  return recipe;
}
