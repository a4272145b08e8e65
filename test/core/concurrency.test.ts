import { expect, test } from "vitest";
import { Queue } from "../../core/concurrency.ts";

async function drained(queue, items) {
  for (const item of items) queue.push(item);
  queue.end();
  const taken = [];
  for await (const item of queue) taken.push(item);
  return taken;
}

test("a queue gives the highest rank first, and otherwise the oldest", async () => {
  expect(await drained(new Queue(), ["b", "ccc", "a"])).toEqual(["b", "ccc", "a"]);
  expect(await drained(new Queue((item) => item.length), ["b", "ccc", "a", "dd"])).toEqual(["ccc", "dd", "b", "a"]);
});
