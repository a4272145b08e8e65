import { expect, test } from "vitest";
import { parseSelector } from "../../controller/fleet/selector.ts";

const labels = { team: "search", tier: "" };

test.each([
  ["team=search", true],
  ["team == search, tier", true],
  ["team=search,owner", false],
  ["team!=search", false],
  ["owner!=me", true],
  ["!owner", true],
  ["!tier", false],
  ["tier=", true],
  ["constructor", false],
])("%s is %s", (text, matches) => {
  expect(parseSelector(text)(labels)).toBe(matches);
});

test.each(["", "a,", "=b", "!a=b", "a in (b)"])("refuses %j, which must not select everything", (text) => {
  expect(() => parseSelector(text)).toThrow("is not a selector");
});
