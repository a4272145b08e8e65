import { expect, test } from "vitest";
import { measure, progressLine } from "../../cli/output/progress.ts";
import { renderLine, styled, usesColour } from "../../cli/output/styled.ts";

function after(steps, phase = "upload") {
  return steps.reduce(
    (meter, [time, mb]) => measure(meter, { phase, doneBytes: mb * 1e6, totalBytes: 400e6 }, time),
    undefined,
  );
}

test("a bar shows the rate and the time left, and fits the terminal", () => {
  const meter = after([
    [0, 0],
    [2000, 100],
  ]);
  expect(progressLine(meter, 100)).toBe("upload [#####---------------] 100.0 MB of 400.0 MB, 50.0 MB/s, 6s left");
  expect(progressLine(meter, 50)).toBe("upload 100.0 MB of 400.0 MB, 50.0 MB/s, 6s left");
  expect(progressLine(meter, 10)).toHaveLength(10);
});

test("the rate follows a slowdown, and starts again with a new phase", () => {
  const meter = after([
    [0, 0],
    [1000, 200],
    [7000, 206],
    [13_000, 212],
  ]);
  expect(progressLine(meter, 100)).toContain("1.0 MB/s, 3m 8s left");
  expect(progressLine(measure(meter, { phase: "unpack", doneBytes: 300e6 }, 14_000), 100)).toBe("unpack 300.0 MB");
});

test("styled text cannot carry control sequences or line breaks", () => {
  expect(renderLine([styled("red", "a\x1b[2J\nb")], true)).toBe("\x1b[31ma\\u001b[2J\\nb\x1b[0m");
});

test("colour needs a terminal, and yields to NO_COLOR", () => {
  expect([usesColour({}, true), usesColour({}, false), usesColour({ NO_COLOR: "1" }, true)]).toEqual([
    true,
    false,
    false,
  ]);
});
