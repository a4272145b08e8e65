import { readdirSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { save } from "../../core/checkpoint/save/save.ts";
import { removeFiles } from "../../endpoint/handlers/remove.ts";
import { scratch } from "../support/scratch.ts";
import { writeTree } from "../support/tree.ts";

test("removing a source leaves what is written after the comparison, even with an old time", async () => {
  const { dir: folder, env } = scratch();
  const files = { edited: "1", copied: "1", link: { link: "edited" }, first: "1", second: { hardLink: "first" } };
  const dir = writeTree(folder("app"), files);
  const { digest } = await save({ dir, env });
  await sleep(20);
  // The comparison is a save, so this one puts the user's writes right after it.
  async function saveThenWrite() {
    const saved = await save({ dir, env });
    await sleep(20);
    unlinkSync(join(dir, "link"));
    writeTree(dir, { edited: "2", copied: { content: "2", mtime: 1 }, link: { link: "copied" }, added: "2" });
    return saved;
  }
  const left = await removeFiles({ dir, env, sidecar: { save: saveThenWrite } }, digest);
  expect([left.sort(), readdirSync(dir).sort()]).toEqual(Array(2).fill(["added", "copied", "edited", "link"]));
});
