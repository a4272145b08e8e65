import { gunzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { encodeTimes, withTimes } from "../../../core/format/times.ts";
import { decodeTimesLayer, EMPTY_TAR_DIGEST, encodeTimesLayer } from "../../../core/format/times-layer.ts";
import { digestOf } from "../../../core/oci/spec.ts";

test("any times come back to the microsecond", () => {
  const entriesWith = (times: number[]) =>
    times.map((mtimeUs) => ({ path: "f", type: "file" as const, mode: 0, size: 0, mtimeUs }));
  const property = fc.property(fc.array(fc.integer({ min: -2e15, max: 7e15 })), (times) => {
    expect(withTimes(entriesWith(times.map(() => 0)), encodeTimes(entriesWith(times)))).toEqual(entriesWith(times));
  });
  fc.assert(property, { seed: 1 });
});

test.each([10, 200_000])("a layer of %d bytes of times is an empty tar to a gzip reader", (length) => {
  const times = { [digestOf("shard")]: "A".repeat(length) };
  const layer = encodeTimesLayer(times);
  expect([digestOf(gunzipSync(layer)), decodeTimesLayer(layer, "it")]).toEqual([EMPTY_TAR_DIGEST, times]);
});
