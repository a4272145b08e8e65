import { expect, test } from "vitest";
import { encodeSparseMap, expandSparse } from "../../../core/archive/tar-sparse.ts";

function expand(stored: Buffer, size: number, step = stored.length): string {
  let text = "";
  const sink = expandSparse({ write: (chunk) => (text += chunk.toString()), end() {} }, size);
  for (let at = 0; at < stored.length; at += step) sink.write(stored.subarray(at, at + step));
  sink.end();
  return text.replaceAll("\0", ".");
}

test.each([1, 7, 1000])("a sparse entry expands, %d bytes at a time", (step) => {
  const map = encodeSparseMap(
    [
      { offset: 2, length: 2 },
      { offset: 6, length: 1 },
    ],
    9,
  );
  expect(expand(Buffer.concat([map, Buffer.from("abc")]), 9, step)).toBe("..ab..c..");
});

test.each([
  ["overlaps", "2\n0\n2\n1\n1\n", "abc"],
  ["goes past the end", "1\n8\n2\n", "ab"],
  ["has too little data", "1\n0\n2\n", "a"],
  ["has too much data", "1\n0\n2\n", "abc"],
  ["has no end", "2\n0\n2\n", "ab"],
  ["is too long", "99999999\n", ""],
])("a map that %s is refused", (_, map, data) => {
  const stored = Buffer.concat([Buffer.concat([Buffer.from(map)], 512), Buffer.from(data)]);
  expect(() => expand(stored, 9)).toThrow(expect.objectContaining({ code: "CORRUPT" }));
});
