// A remote has no packs, so a damaged one cannot be fetched again. But a blob that comes back whole has the ranges
// that its recipe took from the pack, and a recipe that was never pushed can use those instead.
import { BentoError } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { appendRange, type Range, type Recipe, recipeSize } from "./recipe.ts";
import { adoptRecipe, isSound } from "./recipe-commit.ts";
import type { Store } from "./store.ts";

/** A range, and where a whole blob has the same bytes. */
interface Copy extends Range {
  blob: string;
  position: number;
}

/** `replaced` has the recipes of blobs that are now stored whole. */
export async function repairRecipes(store: Store, replaced: Map<string, Recipe>, operation: Operation): Promise<void> {
  const copies = new Map<string, Copy[]>();
  for (const [blob, recipe] of replaced) {
    let position = 0;
    for (const range of recipe) {
      const ofSource = copies.get(range.source) ?? [];
      ofSource.push({ ...range, blob, position });
      copies.set(range.source, ofSource);
      position += range.length;
    }
  }
  for (const ofSource of copies.values()) ofSource.sort((a, b) => a.offset - b.offset);

  for (const digest of [...store.digestsIn("recipe"), ...store.digestsIn("damagedRecipe")]) {
    const recipe = store.recipeOf(digest);
    if (!recipe?.some(({ source }) => copies.has(source)) || isSound(store, digest)) continue;
    const repaired: Recipe = [];
    for (const range of recipe)
      for (const part of redirect(range, copies.get(range.source))) appendRange(repaired, part);
    await adoptRecipe(store, { digest, size: recipeSize(recipe) }, repaired, operation).catch((error: unknown) => {
      // The damage is in bytes that only it had. `verify` goes on reporting that.
      if (!(error instanceof BentoError && error.code === "CORRUPT")) throw error;
    });
  }
}

function* redirect({ source, offset, length }: Range, copies: Copy[] = []): Generator<Range> {
  const end = offset + length;
  let at = offset;
  for (const copy of copies) {
    const [from, to] = [Math.max(at, copy.offset), Math.min(end, copy.offset + copy.length)];
    if (from >= to) continue;
    yield { source, offset: at, length: from - at };
    yield { source: copy.blob, offset: copy.position + from - copy.offset, length: to - from };
    at = to;
  }
  yield { source, offset: at, length: end - at };
}
