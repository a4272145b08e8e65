import fc from "fast-check";
import { expect, test } from "vitest";
import { ancestorsOf, MAX_PRUNED_LINKS, prunedParents, rememberPruned } from "../../../core/history/ancestry.ts";
import { automaticPolicy, manualPolicy, retainedCheckpoints } from "../../../core/history/retention.ts";
import type { CheckpointSummary } from "../../../core/history/tags.ts";
import { Store } from "../../../core/oci/store.ts";
import { scratch } from "../../support/scratch.ts";

const MINUTE = 60_000;
const START = Date.parse("2030-01-01T00:00:00Z");

function checkpoint(sequence: number, minute: number, more: Partial<CheckpointSummary> = {}): CheckpointSummary {
  const created = new Date(START + minute * MINUTE).toISOString();
  return { digest: `d${sequence}`, tags: [`cp-${sequence}`], sequence, created, message: "", ...more };
}

function thin(history: CheckpointSummary[], minute: number, policy = automaticPolicy({})): CheckpointSummary[] {
  const kept = retainedCheckpoints(history, policy, START + minute * MINUTE);
  return history.filter(({ digest }) => kept.has(digest));
}

const names = (history: CheckpointSummary[]) => history.map(({ digest }) => digest);

test("ten days of saving every minute keep an hour's worth, a day of hours and a week of days", () => {
  const end = 10 * 1440 + 750;
  let history: CheckpointSummary[] = [];
  for (let minute = 0; minute <= end; minute++) {
    history.push(checkpoint(minute, minute));
    if (minute % 15 === 0) history = thin(history, minute);
  }

  const everything = Array.from({ length: 61 }, (_, i) => new Date(Date.UTC(2030, 0, 11, 11, 30 + i)));
  const hourly = Array.from({ length: 23 }, (_, i) => new Date(Date.UTC(2030, 0, 10, 12 + i, 59)));
  const daily = Array.from({ length: 6 }, (_, i) => new Date(Date.UTC(2030, 0, 4 + i, 23, 59)));
  expect(history.map(({ created }) => new Date(created))).toEqual([...daily, ...hourly, ...everything]);
});

test("pruning after every save keeps the same as pruning once at the end", () => {
  const gaps = fc.array(fc.oneof(fc.nat(5), fc.nat(200), fc.nat(3000)), { minLength: 1, maxLength: 80 });
  const property = fc.property(gaps, (minutes) => {
    let [now, all, pruned] = [0, [] as CheckpointSummary[], [] as CheckpointSummary[]];
    for (const [sequence, gap] of minutes.entries()) {
      now += gap;
      all = [...all, checkpoint(sequence, now)];
      pruned = thin([...pruned, checkpoint(sequence, now)], now);
    }
    expect(names(pruned)).toEqual(names(thin(all, now)));
  });
  fc.assert(property, { seed: 3, numRuns: 100 });
});

test("names, the newest backup, the highest number and an unknown age outlast every tier", () => {
  const history = [
    checkpoint(1, 0, { tags: ["cp-1", "release"] }),
    checkpoint(2, 1, { tags: ["backup-1"] }),
    checkpoint(3, 2, { tags: ["backup-2", "pre-open"] }),
    checkpoint(4, 3, { created: "" }),
    checkpoint(5, 4, { tags: ["cp-5", "latest"] }),
    checkpoint(6, 5),
    checkpoint(7, 6),
  ];
  expect(names(thin(history, 30 * 1440))).toEqual(["d1", "d3", "d4", "d5", "d7"]);
});

test("two directories that share a history each keep their own hourly checkpoint", () => {
  const history = ["a:/one", "a:/one", "b:/two", "b:/two"].map((origin, i) => checkpoint(i, i, { origin }));
  expect(names(thin(history, 120))).toEqual(["d1", "d3"]);
});

test("tiers in bento.yaml replace the default, and --keep-last replaces them", () => {
  const settings = { retention: { tiers: [{ max_age: "1h", resolution: "0" }, { max_age: "10m" }] } };
  const history = [0, 20, 52, 55, 60].map((minute, i) => checkpoint(i, minute));
  expect(names(thin(history, 60, automaticPolicy(settings)))).toEqual(["d2", "d3", "d4"]);
  expect(names(thin(history, 60, manualPolicy(settings, {})))).toEqual(["d2", "d3", "d4"]);
  expect(names(thin(history, 60, manualPolicy(settings, { keepLast: 2 })))).toEqual(["d3", "d4"]);
});

test("the record of pruned parents is bounded, and keeps the survivors connected", () => {
  const store = new Store(scratch().dir("store"));
  const links = Array.from({ length: 3 * MAX_PRUNED_LINKS }, (_, i) => ({ digest: `d${i + 1}`, parent: `d${i}` }));
  const last = `d${links.length}`;
  rememberPruned(store, "ws", links.slice(0, 2500), []);
  rememberPruned(store, "ws", links.slice(2500), [{ digest: "fork", parent: "d2600" }]);
  expect(prunedParents(store, "ws").size).toBe(MAX_PRUNED_LINKS);
  expect([...ancestorsOf(store, "ws", last)].slice(-2)).toEqual(["d2600", "d0"]);
});
