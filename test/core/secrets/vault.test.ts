import { createHash, randomBytes } from "node:crypto";
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Decrypter, generateX25519Identity, identityToRecipient } from "age-encryption";
import { expect, test } from "vitest";
import { keysDir } from "../../../core/fs/locations.ts";
import { Store } from "../../../core/oci/store.ts";
import { exportSealed, importSealed, pushRecipients } from "../../../core/secrets/seal/envelope.ts";
import { ageRecipient, generateKeyPair, parsePrivateKey } from "../../../core/secrets/seal/key-pair.ts";
import { listKeys, ownKey, sandboxKey } from "../../../core/secrets/seal/keys.ts";
import { openVault } from "../../../core/secrets/seal/vault.ts";
import { scratch } from "../../support/scratch.ts";
import { writeTree } from "../../support/tree.ts";

function machine(extraEnv = {}) {
  const { env, store: root, home } = scratch({ env: extraEnv });
  const store = new Store(root);
  const fileOf = (id) => store.statePath("sealed", readdirSync(store.statePath("sealed"))[0], `${id}.age`);
  return { env, store, home, vault: openVault(store, env), fileOf };
}

const checkpointOf = (...ids) => ({ label: { sealed: ids.map((id) => ({ id })) } });
const secret = randomBytes(40);

test("the first value makes a private key, and is stored encrypted under an id that only this machine repeats", async () => {
  const { vault, env, fileOf } = machine();
  const id = await vault.put(secret);
  expect(await vault.put(secret)).toBe(id);
  expect(await machine().vault.put(secret)).not.toBe(id);
  expect(createHash("sha256").update(secret).digest("hex")).not.toContain(id);
  expect(await vault.get(id)).toEqual(secret);
  expect(readFileSync(fileOf(id)).includes(secret)).toBe(false);
  expect(readdirSync(keysDir(env))).toEqual(["default.json"]);
  for (const file of [fileOf(id), join(keysDir(env), "default.json")]) expect(statSync(file).mode & 0o777).toBe(0o600);
});

test("a damaged value reads as missing, and sealing it again repairs it", async () => {
  const { vault, fileOf } = machine();
  const id = await vault.put(secret);
  writeFileSync(fileOf(id), readFileSync(fileOf(id)).subarray(0, -1));
  expect(await vault.get(id)).toBeUndefined();
  expect(await vault.get(await vault.put(secret, id))).toEqual(secret);
});

test("an id from a checkpoint cannot name a file outside the vault", async () => {
  const { vault, store, fileOf } = machine();
  writeFileSync(store.statePath("sealed", "outside.age"), readFileSync(fileOf(await vault.put(secret))));
  expect([vault.has("../outside"), await vault.get("../outside")]).toEqual([false, undefined]);
});

test("sweep deletes only what is not kept", async () => {
  const { vault } = machine();
  const [kept, dropped] = [await vault.put(secret), await vault.put(Buffer.alloc(0))];
  expect(vault.sweep(new Set([kept]))).toBe(1);
  expect([vault.has(kept), vault.has(dropped)]).toEqual([true, false]);
});

test("a value sealed under BENTO_SECRET_KEY opens with that key alone, and without it", async () => {
  const { vault, store, env, home } = machine({ BENTO_SECRET_KEY: generateKeyPair().privateKey });
  const id = await vault.put(secret);
  expect(await openVault(store, { HOME: home }).get(id)).toEqual(secret);
  rmSync(keysDir(env), { recursive: true });
  expect(await openVault(store, env).get(id)).toEqual(secret);
});

test("a value whose key is gone counts as missing, and a bad BENTO_SECRET_KEY stops no sealing", async () => {
  const { vault, store, env } = machine({ BENTO_SECRET_KEY: "mistyped" });
  const id = await vault.put(secret);
  expect(openVault(store, env).has(id)).toBe(true);
  await expect(pushRecipients({}, {}, env)).rejects.toThrow("BENTO_SECRET_KEY is not a private key");
  rmSync(keysDir(env), { recursive: true });
  expect(openVault(store, env).has(id)).toBe(false);
});

test("a damaged key file is reported and never replaced", async () => {
  const { vault, env } = machine();
  writeTree(keysDir(env), { "default.json": "{" });
  await expect(vault.put(secret)).rejects.toThrow(/default\.json is damaged/);
  expect(readFileSync(join(keysDir(env), "default.json"), "utf8")).toBe("{");
});

test("an envelope carries values to its recipients alone, where they keep their ids", async () => {
  const [sender, friend, stranger] = [machine(), machine(), machine()];
  const other = Buffer.from("\n\n");
  const ids = [await sender.vault.put(secret), await sender.vault.put(other)];
  const envelope = await exportSealed(sender.store, checkpointOf(...ids), [ownKey(friend.env).publicKey], sender.env);

  expect(await importSealed(stranger.store, envelope, stranger)).toBe(0);
  expect(await importSealed(friend.store, envelope, friend)).toBe(2);
  expect([await friend.vault.get(ids[0]), await friend.vault.get(ids[1])]).toEqual([secret, other]);
  expect(await friend.vault.put(secret, ids[0])).toBe(ids[0]);
  expect(await friend.vault.put(randomBytes(9), ids[0])).not.toBe(ids[0]);
  await expect(importSealed(friend.store, envelope.subarray(0, -5), friend)).rejects.toMatchObject({ code: "CORRUPT" });
});

test("an envelope cannot replace a value that is here", async () => {
  const [laptop, sandbox] = [machine(), machine()];
  const id = await laptop.vault.put(secret);
  await sandbox.vault.adopt(id, Buffer.from("other"));
  const envelope = await exportSealed(sandbox.store, checkpointOf(id), [ownKey(laptop.env).publicKey], sandbox.env);
  await importSealed(laptop.store, envelope, laptop);
  expect(await laptop.vault.get(id)).toEqual(secret);
});

test("a laptop opens what its sandbox pushed, and that sandbox's key is no other workspace's", async () => {
  const laptop = machine();
  const sandbox = machine({ BENTO_SECRET_KEY: sandboxKey("ws-a", laptop.env).privateKey });
  const checkpoint = checkpointOf(await sandbox.vault.put(secret));
  const envelope = await exportSealed(
    sandbox.store,
    checkpoint,
    await pushRecipients({}, {}, sandbox.env),
    sandbox.env,
  );
  expect(await importSealed(laptop.store, envelope, { env: laptop.env, workspaceId: "ws-b" })).toBe(0);
  expect(await importSealed(laptop.store, envelope, { env: laptop.env, workspaceId: "ws-a" })).toBe(1);
});

test("age's own keys work in both directions", async () => {
  const identity = await generateX25519Identity();
  const recipient = await identityToRecipient(identity);
  expect(ageRecipient(parsePrivateKey(`# created: today\n${identity}\n`, "key").publicKey)).toBe(recipient);
  const { store, vault, env } = machine();
  const envelope = await exportSealed(store, checkpointOf(await vault.put(secret)), [recipient], env);
  const decrypter = new Decrypter();
  decrypter.addIdentity(identity);
  expect(Buffer.from(await decrypter.decrypt(envelope)).subarray(-secret.length)).toEqual(secret);
});

test("secrets stay local unless something asks for a push", async () => {
  const { env } = machine();
  const ci = { name: "ci", key: generateKeyPair().publicKey };
  expect(await pushRecipients({ untrusted: { recipients: [ci] } }, {}, env)).toEqual([]);
  expect(listKeys(env)).toEqual([]);
  const [own] = await pushRecipients({}, { includeSecrets: true }, env);
  expect(own).toBe(ownKey(env).publicKey);
  expect(await pushRecipients({ recipients: [ci] }, { recipients: ["ci"] }, env)).toEqual([own, ci.key]);
  await expect(pushRecipients({}, { recipients: ["ci"] }, env)).rejects.toThrow('No recipient is named "ci"');
  await expect(pushRecipients({ sender: "work" }, { includeSecrets: true }, env)).rejects.toThrow("work");
});
