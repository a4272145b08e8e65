import { createHash, randomBytes } from "node:crypto";
import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import nacl from "tweetnacl";
import { expect, test } from "vitest";
import { diff } from "../../../core/checkpoint/diff/diff.ts";
import { open } from "../../../core/checkpoint/open/open.ts";
import { loadCheckpoint } from "../../../core/format/manifest.ts";
import { Store } from "../../../core/oci/store.ts";
import { goSecretValues } from "../../../core/secrets/seal/go-envelope.ts";
import { parsePrivateKey } from "../../../core/secrets/seal/key-pair.ts";
import { addKey } from "../../../core/secrets/seal/keys.ts";
import { writeGoCheckpoint } from "../../support/go-bento.ts";
import { scratch } from "../../support/scratch.ts";

const encode = (...parts) => Buffer.concat(parts).toString("base64url");
const placeholder = "__BENTO_SCRUBBED[0123456789ab]__";
const values = { [placeholder]: randomBytes(12).toString("hex") };
const original = `key = "${values[placeholder]}"\n`;
const recipient = nacl.box.keyPair();

/** A scrubbed checkpoint in Go bento's format, sealed with another implementation of NaCl than the one under test. */
async function goCheckpoint(store, change = (envelope) => envelope) {
  const [sender, dataKey, nonce] = [nacl.box.keyPair(), randomBytes(32), randomBytes(24)];
  const wrappedDEK = encode(nonce, nacl.box(dataKey, nonce, recipient.publicKey, sender.secretKey));
  const envelope = change({
    v: 1,
    sender: `bento-pk-${encode(sender.publicKey)}`,
    ciphertext: encode(nonce, nacl.secretbox(Buffer.from(JSON.stringify(values)), nonce, dataKey)),
    wrappedKeys: [{ recipient: `bento-pk-${encode(recipient.publicKey)}`, wrappedDEK }],
  });
  const scrubRecords = [
    {
      path: "config.py",
      contentHash: createHash("sha256").update(original).digest("hex"),
      replacements: [{ placeholder, ruleID: "generic-api-key" }],
    },
  ];
  const layers = {
    project: { "config.py": `key = "${placeholder}"\n` },
    secrets: { "secrets.enc": JSON.stringify(envelope) },
  };
  return loadCheckpoint(
    store,
    await writeGoCheckpoint(store, { workspaceId: "ws-go", sequence: 1, layers, scrubRecords }),
  );
}

test("Go bento's envelope opens with a recipient's key only, and damage is named", async () => {
  const { env, store: root } = scratch();
  const store = new Store(root);
  const checkpoint = await goCheckpoint(store);
  expect(await goSecretValues(store, checkpoint, { env })).toBeUndefined();

  addKey("go", parsePrivateKey(`bento-sk-${encode(recipient.secretKey)}`, "key"), env);
  expect(Object.fromEntries(await goSecretValues(store, checkpoint, { env }))).toEqual(values);

  const damaged = await goCheckpoint(store, (envelope) => ({ ...envelope, ciphertext: envelope.ciphertext.slice(4) }));
  await expect(goSecretValues(store, damaged, { env })).rejects.toMatchObject({ code: "CORRUPT" });
});

test("a file that Go bento scrubbed opens whole with the key, and then does not look changed", async () => {
  const box = scratch();
  const here = { dir: box.dir("app"), env: box.env };
  const file = join(here.dir, "config.py");
  const { digest: ref } = await goCheckpoint(new Store(box.store));
  expect((await open({ ...here, dir: box.dir("keyless"), ref })).missingSecrets).toEqual(["config.py"]);

  addKey("go", parsePrivateKey(`bento-sk-${encode(recipient.secretKey)}`, "key"), box.env);
  expect((await open({ ...here, ref })).missingSecrets).toEqual([]);
  expect(readFileSync(file, "utf8")).toBe(original);
  expect((await diff(here)).changes).toEqual([]);
  appendFileSync(file, "# edit\n");
  expect((await diff(here)).changes).toMatchObject([{ path: "config.py" }]);
});
