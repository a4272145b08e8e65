import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ContentCutter, memberSizesFor } from "../../../core/archive/member-cuts.ts";
import { decodeRecipe, encodeRecipe, flatten } from "../../../core/oci/recipe.ts";
import { digestOf } from "../../../core/oci/spec.ts";
import { randomSource } from "../../faults/world.ts";

const [A, B, INNER] = ["a", "b", "inner"].map(digestOf);
const rangesOf = (sources: string[]) =>
  fc.array(
    fc.record({ source: fc.constantFrom(...sources), offset: fc.nat(20), length: fc.integer({ min: 1, max: 9 }) }),
  );

test("a flattened recipe gives the same bytes, also after it was stored", () => {
  const random = randomSource("recipes");
  const bytesOf = (recipe, blobs) =>
    Buffer.concat(recipe.map(({ source, offset, length }) => blobs[source].subarray(offset, offset + length)));
  const whole = { [A]: random.bytes(30), [B]: random.bytes(30) };
  const property = fc.property(rangesOf([A, B]), rangesOf([A, INNER]), (inner, outer) => {
    const flat = flatten(outer, (source) => (source === INNER ? inner : undefined));
    const stored = decodeRecipe(encodeRecipe(flat), A);
    expect(bytesOf(stored, whole)).toEqual(bytesOf(outer, { ...whole, [INNER]: bytesOf(inner, whole) }));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each([
  [{ version: 1, sources: ["../../etc/passwd"], ranges: [0, 0, 1] }, "CORRUPT"],
  [{ version: 1, sources: [A], ranges: [1, 0, 1] }, "CORRUPT"],
  [{ version: 1, sources: [A], ranges: [0, -1, 1] }, "CORRUPT"],
  [{ version: 1, sources: [A], ranges: [0, 0] }, "CORRUPT"],
  [null, "CORRUPT"],
  [{ version: 2 }, "USAGE"],
])("the recipe %j is refused", (recipe, code) => {
  expect(() => decodeRecipe(gzipSync(JSON.stringify(recipe)), A)).toThrow(expect.objectContaining({ code }));
});

test("members end at the same places however a file is read", () => {
  const file = randomSource("cuts").bytes(1_000_000);
  function ends(step: number): number[] {
    const cutter = new ContentCutter(memberSizesFor("project"));
    const found: number[] = [];
    for (let base = 0; base < file.length; base += step) {
      const window = file.subarray(base, base + step);
      for (let at = cutter.nextEnd(window, 0); at >= 0; at = cutter.nextEnd(window, at)) found.push(base + at);
    }
    return found;
  }
  expect(ends(file.length).length).toBeGreaterThan(15);
  for (const step of [1000, 8192, 65_537]) expect(ends(step)).toEqual(ends(file.length));
});
