import { gunzipSync } from "node:zlib";
import { hsalsa, secretbox } from "@noble/ciphers/salsa.js";
import { extract } from "tar-stream";
import * as z from "zod/mini";
import { BentoError, messageOf } from "../../errors.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { annotations, parseJson } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import { type KeyPair, sharedSecret } from "./key-pair.ts";
import { availableKeys, type KeySource } from "./keys.ts";

const NONCE_BYTES = 24;
const MAX_LAYER_BYTES = 64 * 1024 * 1024;

const envelopeSchema = z.object({
  sender: z.string(),
  ciphertext: z.string(),
  wrappedKeys: z.optional(z.array(z.object({ recipient: z.string(), wrappedDEK: z.string() }))),
});

function words(bytes: Uint8Array): Uint32Array {
  return new Uint32Array(Uint8Array.from(bytes).buffer);
}

/** NaCl's `crypto_box_beforenm`: the secretbox key of a box between two key pairs. */
function boxKey(key: KeyPair, sender: string): Uint8Array {
  const derived = new Uint32Array(8);
  hsalsa(words(Buffer.from("expand 32-byte k")), words(sharedSecret(key, sender)), new Uint32Array(4), derived);
  return new Uint8Array(derived.buffer);
}

function openSecretbox(encoded: string, key: Uint8Array): Uint8Array {
  const bytes = Buffer.from(encoded, "base64url");
  return secretbox(key, Uint8Array.from(bytes.subarray(0, NONCE_BYTES))).open(bytes.subarray(NONCE_BYTES));
}

async function readEnvelope(layer: Buffer): Promise<Buffer> {
  const entries = extract();
  entries.end(gunzipSync(layer, { maxOutputLength: MAX_LAYER_BYTES }));
  for await (const entry of entries) {
    const chunks: Buffer[] = [];
    for await (const chunk of entry) chunks.push(chunk as Buffer);
    if (entry.header.name === "secrets.enc") return Buffer.concat(chunks);
  }
  throw new Error("it holds no secrets.enc");
}

/**
 * The values of a Go bento checkpoint's placeholders. Undefined when its secrets layer
 * was not pushed, or was encrypted for none of the keys here.
 */
export async function goSecretValues(
  store: Store,
  checkpoint: Pick<Checkpoint, "manifest">,
  source: KeySource,
): Promise<Map<string, string> | undefined> {
  const layer = checkpoint.manifest.layers.find((layer) => layer.annotations?.[annotations.goSecrets] === "true");
  if (!layer || !store.hasBlob(layer)) return undefined;
  const keys = availableKeys(source);
  const bytes = store.readBlob(layer.digest);
  try {
    const {
      sender,
      ciphertext,
      wrappedKeys = [],
    } = parseJson(await readEnvelope(bytes), envelopeSchema, "secrets.enc");
    for (const { recipient, wrappedDEK } of wrappedKeys) {
      const key = keys.find(({ publicKey }) => publicKey === recipient);
      if (!key) continue;
      const plain = Buffer.from(openSecretbox(ciphertext, openSecretbox(wrappedDEK, boxKey(key, sender))));
      return new Map(Object.entries(parseJson(plain, z.record(z.string(), z.string()), "Its content")));
    }
    return undefined;
  } catch (cause) {
    throw new BentoError("CORRUPT", `Go bento's secrets layer cannot be opened: ${messageOf(cause)}`, { cause });
  }
}
