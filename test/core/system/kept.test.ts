// A directory keeps a checkpoint's system changes, which only a sandbox can capture. Here that step is stood in for.
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { open } from "../../../core/checkpoint/open/open.ts";
import { save } from "../../../core/checkpoint/save/save.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { attachmentEntries } from "../../../core/history/attachments.ts";
import { generateKeyPair } from "../../../core/secrets/seal/key-pair.ts";
import { openVault } from "../../../core/secrets/seal/vault.ts";
import { captureSystem } from "../../../core/system/capture.ts";
import { completeRecord, writeSystemRecord } from "../../../core/system/record.ts";
import { peer } from "../../support/peer.ts";
import { scratch } from "../../support/scratch.ts";

vi.mock("../../../core/system/capture.ts");

/** cp-1 has no system changes, and cp-2 has some, with one sealed file. */
async function directory() {
  const machine = peer(`file://${scratch().dir("remote")}`);
  const { store, env, workspaceId, onNote } = machine;
  const dir = machine.dir("app");
  const options = { dir, env, onNote };
  const write = (text) => writeFileSync(join(dir, "file"), text);
  writeFileSync(join(dir, "bento.yaml"), `id: ${workspaceId}\n`);
  write("first");
  await save(options);
  const id = await openVault(store, env).put(Buffer.from("hashes"));
  const system = await writeSystemRecord(store, {
    ...{ version: 1, architecture: "amd64", user: { uid: 0, gid: 0, home: "root" }, workspace: "workspace" },
    ...{ folders: [], shards: [], owners: [], capabilities: [], packages: [] },
    sealed: [{ path: "etc/shadow", kind: "file", id }],
  });
  vi.mocked(captureSystem).mockResolvedValue(system);
  write("second");
  const { digest } = await save({ ...options, system: {} });
  const systemOf = (checkpoint) => loadCheckpoint(store, checkpoint).label.system;
  return { ...machine, options, write, system, digest, systemOf };
}

test("they outlast an open and its undo, with an attachment of the backup's own", async () => {
  const { store, workspaceId, options, write, system, systemOf } = await directory();
  write("unsaved");
  const { backup } = await open({ ...options, ref: "cp-1" });
  expect(attachmentEntries(store, workspaceId, backup.digest)).toHaveLength(1);
  await open({ ...options, ref: "undo" });
  expect(systemOf((await save(options)).digest)).toEqual(system);
});

test("a save that cannot keep them says so", async () => {
  const { store, options, write, system, systemOf, notes } = await directory();
  rmSync(store.blobPath(system.digest));
  write("third");
  expect(systemOf((await save(options)).digest)).toBeUndefined();
  expect(notes).toContainEqual(expect.stringContaining("later checkpoints lack them"));
});

test("an open unseals their files once the key has come", async () => {
  const { remote, push, system, digest } = await directory();
  const key = await generateKeyPair();
  await push({ recipients: [key.publicKey] });
  const other = peer(remote);
  const [dir, [id]] = [other.dir("app"), system.sealed];
  await open({ dir, env: other.env, ref: remote });
  expect(completeRecord(other.store, system)).toBeDefined();
  expect(openVault(other.store, other.env).has(id)).toBe(false);
  const env = { ...other.env, BENTO_SECRET_KEY: key.privateKey };
  await open({ dir, env, ref: digest });
  expect(String(await openVault(other.store, env).get(id))).toBe("hashes");
});
