import { expect, test } from "vitest";
import { drawGraph } from "../../cli/output/views/graph.ts";

/** `b<a` is a checkpoint b whose parent is a; oldest first. */
function draw(history) {
  const nodes = history.split(" ").map((pair) => ({ digest: pair.split("<")[0], parent: pair.split("<")[1] }));
  return drawGraph(nodes).map(({ lanes, node }) => `${lanes} ${node?.digest ?? ""}`.trimEnd());
}

test("forks part where they began", () => {
  expect(draw("a b<a c<a d<b e<a")).toEqual(["● e", "│ ● d", "│ │ ● c", "│ ● │ b", "├─┴─╯", "○ a"]);
});

test("a fork crosses a line that is not its own", () => {
  expect(draw("a b<a c<b d<a e<b")).toEqual(["● e", "│ ● d", "│ │ ● c", "├─│─╯", "● │ b", "├─╯", "○ a"]);
});

test("a parent whose clock ran ahead still comes below its child", () => {
  expect(draw("b<a a")).toEqual(["● b", "○ a"]);
});

test("a missing parent ends its line", () => {
  expect(draw("b<gone c<b d<gone")).toEqual(["○ d", "● c", "○ b"]);
});
