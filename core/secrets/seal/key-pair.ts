import { createHmac, createPrivateKey, createPublicKey, diffieHellman, type KeyObject, randomBytes } from "node:crypto";
import { bech32 } from "@scure/base";
import { BentoError } from "../../errors.ts";

const PUBLIC_PREFIX = "bento-pk-";
const PRIVATE_PREFIX = "bento-sk-";
const AGE_PUBLIC = "age";
const AGE_PRIVATE = "age-secret-key-";
const KEY_BYTES = 32;

/** DER headers, the only form in which every runtime imports a bare X25519 key. */
const PKCS8_HEADER = Buffer.from("302e020100300506032b656e04220420", "hex");
const SPKI_HEADER = Buffer.from("302a300506032b656e032100", "hex");

/** X25519 keys as Go bento writes them. They are age keys too, in another encoding. */
export interface KeyPair {
  publicKey: string;
  privateKey: string;
}

function decodeKey(text: string, prefix: string, agePrefix: string): Buffer | undefined {
  if (text.startsWith(prefix)) {
    const encoded = text.slice(prefix.length);
    return /^[\w-]{43}$/.test(encoded) ? Buffer.from(encoded, "base64url") : undefined;
  }
  const decoded = bech32.decodeUnsafe(text);
  const bytes = decoded && decoded.prefix === agePrefix ? bech32.fromWordsUnsafe(decoded.words) : undefined;
  return bytes && bytes.length === KEY_BYTES ? Buffer.from(bytes) : undefined;
}

function privateBytes(text: string, source: string): Buffer {
  const bytes = decodeKey(text, PRIVATE_PREFIX, AGE_PRIVATE);
  if (bytes) return bytes;
  // The error does not quote the text: it may be a real key with one wrong character.
  throw new BentoError("USAGE", `${source} is not a private key`, {
    hint: `A private key is ${PRIVATE_PREFIX} and 43 characters, or an AGE-SECRET-KEY-1… line from age-keygen.`,
  });
}

function publicBytes(text: string): Buffer {
  const bytes = decodeKey(text, PUBLIC_PREFIX, AGE_PUBLIC);
  if (bytes) return bytes;
  const shown = /^(?:bento-sk-|AGE-SECRET)/i.test(text) ? "A private key" : JSON.stringify(text);
  throw new BentoError("USAGE", `${shown} is not a public key`, {
    hint: `A public key is ${PUBLIC_PREFIX} and 43 characters, or age1…. Its owner sees it with \`bento keys list\`.`,
  });
}

function privateKeyObject(bytes: Buffer): KeyObject {
  return createPrivateKey({ key: Buffer.concat([PKCS8_HEADER, bytes]), format: "der", type: "pkcs8" });
}

function keyPairOf(bytes: Buffer): KeyPair {
  const spki = createPublicKey(privateKeyObject(bytes)).export({ format: "der", type: "spki" });
  return {
    publicKey: PUBLIC_PREFIX + spki.subarray(-KEY_BYTES).toString("base64url"),
    privateKey: PRIVATE_PREFIX + bytes.toString("base64url"),
  };
}

export function generateKeyPair(): KeyPair {
  return keyPairOf(randomBytes(KEY_BYTES));
}

/** Derives a key from `parent`. The result is repeatable and reveals nothing about `parent`. */
export function deriveKeyPair(parent: KeyPair, purpose: string): KeyPair {
  return keyPairOf(createHmac("sha256", privateBytes(parent.privateKey, "The key")).update(purpose).digest());
}

/** Takes a key in either encoding: alone, in age-keygen's output, or in a key file. `source` names it in an error. */
export function parsePrivateKey(text: string, source: string): KeyPair {
  const key = /bento-sk-[\w-]+|AGE-SECRET-KEY-1\w+/.exec(text)?.[0] ?? "";
  return keyPairOf(privateBytes(key, source));
}

/** Checks a public key in either encoding, and returns it in bento's. */
export function parsePublicKey(text: string): string {
  return PUBLIC_PREFIX + publicBytes(text.trim()).toString("base64url");
}

export function ageRecipient(publicKey: string): string {
  return bech32.encodeFromBytes(AGE_PUBLIC, publicBytes(publicKey));
}

export function ageIdentity({ privateKey }: KeyPair): string {
  return bech32.encodeFromBytes(AGE_PRIVATE, privateBytes(privateKey, "The key")).toUpperCase();
}

/** The X25519 secret that a key pair shares with the holder of `publicKey`. */
export function sharedSecret({ privateKey }: KeyPair, publicKey: string): Buffer {
  const key = Buffer.concat([SPKI_HEADER, publicBytes(publicKey)]);
  return diffieHellman({
    privateKey: privateKeyObject(privateBytes(privateKey, "The key")),
    publicKey: createPublicKey({ key, format: "der", type: "spki" }),
  });
}
