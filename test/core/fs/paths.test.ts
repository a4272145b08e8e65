import { expect, test } from "vitest";
import { toCheckpointPath } from "../../../core/checkpoint/read/selection.ts";
import { inside, isWithin } from "../../../core/fs/paths.ts";

test.each([
  ["a", "a", true],
  ["a/b", "a", true],
  ["ab", "a", false],
  ["a", "a/b", false],
  ["/data/..foo", "/data", true],
  ["/data", "/data/", true],
  ["/data", "/", true],
])("isWithin(%s, %s) is %s", (path, root, expected) => {
  expect(isWithin(path, root)).toBe(expected);
});

test("a name that begins with two dots is inside its folder", () => {
  expect(inside("/app", "/app/..foo")).toBe("..foo");
  expect(inside("/app", "/foo")).toBeUndefined();
  expect(toCheckpointPath("/app/..foo", "/app")).toBe("..foo");
});
