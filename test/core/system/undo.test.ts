import * as fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Undo } from "../../../core/system/undo.ts";
import { loadWorkspace } from "../../../core/workspace/workspace.ts";
import { scratch } from "../../support/scratch.ts";

test("a folder that a later round deletes comes back as it was before the first round", () => {
  const machine = scratch();
  const workspace = loadWorkspace(machine.dir("app"), { env: machine.env });
  const round = () => new Undo(workspace, "migration", { read: () => undefined, write() {} });
  const tool = fs.realpathSync(machine.dir("tool"));
  const names = ["deleted", "replaced", "untouched"];
  for (const name of names) fs.writeFileSync(join(tool, name), "own");

  const first = round();
  first.begin();
  for (const name of ["added", "deleted", "replaced"]) first.beforeChange(join(tool, name).slice(1));
  for (const name of ["added", "replaced"]) fs.writeFileSync(join(tool, name), "theirs");
  fs.rmSync(join(tool, "deleted"));
  round().beforeChange(tool.slice(1));
  fs.rmSync(tool, { recursive: true });

  const contents = (dir) => fs.readdirSync(dir).map((name) => [name, fs.readFileSync(join(dir, name), "utf8")]);
  const own = names.map((name) => [name, "own"]);
  expect(contents(first.files + tool)).toEqual(own);
  round().takeBack();
  expect(contents(tool)).toEqual(own);
});
