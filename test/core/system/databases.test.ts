import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { withSteadyDatabases } from "../../../core/system/databases.ts";
import { scratch } from "../../support/scratch.ts";

test.each([
  { writes: false, freezes: true, expected: ["save"] },
  { writes: true, freezes: true, expected: ["save", "freeze", "save", "thaw"] },
  { writes: true, freezes: false, expected: ["save", "freeze", "save", "warning"] },
])("a server that writes ($writes) and can be frozen ($freezes)", async ({ writes, freezes, expected }) => {
  const dir = scratch().dir("db");
  writeFileSync(join(dir, "wal"), "");
  const steps: string[] = [];
  const save = async () => {
    steps.push("save");
    return { databases: [dir.slice(1)], checkedMs: Date.now() + (writes ? -60_000 : 60_000) };
  };
  const freezeWriters = async () => {
    steps.push("freeze");
    return freezes ? () => void steps.push("thaw") : undefined;
  };
  await withSteadyDatabases(save, { freezeWriters, onNote: () => void steps.push("warning") });
  expect(steps).toEqual(expected);
});
