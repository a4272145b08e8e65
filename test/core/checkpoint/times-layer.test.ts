// What else reads a checkpoint whose files' times are kept beside their shard.
import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readShard } from "../../../core/archive/shard-reader.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { workspaceLayer } from "../../../core/image/layers.ts";
import { loadWorkspace } from "../../../core/workspace/workspace.ts";
import { HeadCopy } from "../../../sidecar/watch/head-copy.ts";
import { scratch } from "../../support/scratch.ts";

async function reinstalled() {
  const machine = scratch();
  const options = { dir: machine.dir("app"), env: machine.env };
  const workspace = () => loadWorkspace(options.dir, options);
  const file = join(options.dir, "node_modules/tool/data");
  fs.mkdirSync(join(file, ".."), { recursive: true });
  fs.writeFileSync(join(options.dir, "package.json"), "{}");
  fs.writeFileSync(file, randomBytes(1_100_000));
  await save(options);
  fs.utimesSync(file, 1000, 1000);
  const { store } = workspace();
  const head = loadCheckpoint(store, (await save(options)).digest);
  expect(head.shards.some(({ times }) => times)).toBe(true);
  return { options, workspace, store, head };
}

test("the history goes on from it when the store is deleted", async () => {
  const { options, workspace, store, head } = await reinstalled();
  const copy = new HeadCopy();
  copy.remember(workspace());
  fs.rmSync(store.root, { recursive: true });
  expect(await copy.putBack(workspace())).toBe(true);
  expect((await save(options)).parent).toBe(head.digest);
});

test("a runnable image has those times", async () => {
  const { store, head } = await reinstalled();
  const layer = await workspaceLayer(store, head.shards, "work", { uid: 0, gid: 0 }, {});
  expect(await readShard(store.blob(layer.digest), () => undefined)).toContainEqual(
    expect.objectContaining({ path: "work/node_modules/tool/data", mtimeUs: 1e9 }),
  );
});
