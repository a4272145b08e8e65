import { existsSync, linkSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { BentoError, errno, messageOf } from "../../errors.ts";
import { syncDirectory, tempName, writeFileAtomic } from "../../fs/atomic.ts";
import { keysDir } from "../../fs/locations.ts";
import { readUserText } from "../../fs/text.ts";
import type { Env } from "../../operation.ts";
import { deriveKeyPair, generateKeyPair, type KeyPair, parsePrivateKey, parsePublicKey } from "./key-pair.ts";

export const DEFAULT_KEY_NAME = "default";

/** A file in the keys directory, in Go bento's format. */
export interface StoredKey extends KeyPair {
  name: string;
  /** RFC 3339. */
  created: string;
}

/** Where a command finds the keys that open sealed values. */
export interface KeySource {
  env: Env;
  privateKeyFile?: string | undefined;
  /** When set, the key derived for this workspace's sandboxes is tried too. */
  workspaceId?: string | undefined;
}

function keyPath(name: string, env: Env): string {
  if (/^\w[\w.@-]{0,63}$/.test(name)) return join(keysDir(env), `${name}.json`);
  throw new BentoError("USAGE", `${JSON.stringify(name)} cannot name a key`, {
    hint: "Use up to 64 letters, digits, dots, dashes and underscores.",
  });
}

function readStoredKey(name: string, file: string): StoredKey | undefined {
  try {
    const stored = JSON.parse(readUserText(file) ?? "") as { privateKey: string; created?: string };
    return { name, ...parsePrivateKey(stored.privateKey, file), created: String(stored.created ?? "") };
  } catch {
    return undefined;
  }
}

/** This user's keys, the one in use first. A damaged file is left out and passed to `onDamaged`. */
export function listKeys(env: Env, onDamaged?: (file: string) => void): StoredKey[] {
  const dir = keysDir(env);
  const names = (existsSync(dir) ? readdirSync(dir) : []).flatMap((file) => /^(.+)\.json$/.exec(file)?.[1] ?? []);
  return names
    .sort()
    .sort((a, b) => Number(b === DEFAULT_KEY_NAME) - Number(a === DEFAULT_KEY_NAME))
    .flatMap((name) => {
      const file = join(dir, `${name}.json`);
      const key = readStoredKey(name, file);
      if (!key) onDamaged?.(file);
      return key ?? [];
    });
}

/** Stores a key. An existing key is never overwritten: the values sealed with it would be lost. */
export function addKey(name: string, pair: KeyPair, env: Env): StoredKey {
  const file = keyPath(name, env);
  const dir = keysDir(env);
  const key = { name, ...pair, created: new Date().toISOString().replace(/\.\d+/, "") };
  const temp = join(dir, tempName());
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  writeFileAtomic(temp, `${JSON.stringify(key, null, 2)}\n`, { mode: 0o600 });
  try {
    // Unlike a rename, a link fails if another save has just created the key.
    linkSync(temp, file);
  } catch (cause) {
    if (existsSync(file)) {
      const hint = "Choose another name with --name.";
      throw new BentoError("CONFLICT", `A key named ${name} already exists (${file})`, { hint, cause });
    }
    // Some mounted volumes have no hard links.
    if (!["EPERM", "ENOTSUP", "ENOSYS"].includes(errno(cause) ?? "")) throw cause;
    writeFileAtomic(file, `${JSON.stringify(key, null, 2)}\n`, { mode: 0o600 });
  } finally {
    rmSync(temp, { force: true });
  }
  syncDirectory(dir);
  return key;
}

/** The key called `name`. With no name it is `default`, else the first by name, else one made now. */
export function ownKey(env: Env, name?: string): StoredKey {
  const keys = listKeys(env);
  const found = name ? keys.find((key) => key.name === name) : keys[0];
  if (found) return found;
  if (name) {
    throw new BentoError("NOT_FOUND", `No key is named ${JSON.stringify(name)}`, {
      hint: "`bento keys list` shows your keys, and `bento keys generate --name NAME` makes one.",
    });
  }
  try {
    return addKey(DEFAULT_KEY_NAME, generateKeyPair(), env);
  } catch (cause) {
    const [madeMeanwhile] = listKeys(env);
    if (madeMeanwhile) return madeMeanwhile;
    if (errno(cause) === "CONFLICT") {
      throw new BentoError("CORRUPT", `The key file ${keyPath(DEFAULT_KEY_NAME, env)} is damaged`, {
        hint: "Restore it from a backup, or make another key with `bento keys generate --name NAME`.",
      });
    }
    throw new BentoError("IO", `Cannot make a key to seal secrets with: ${messageOf(cause)}`, {
      hint: "Set BENTO_KEYS_DIR to a directory that this user may write.",
      cause,
    });
  }
}

function readKeyFile(file: string): KeyPair {
  const text = readUserText(file);
  if (text === undefined) throw new BentoError("NOT_FOUND", `The key file ${file} does not exist`);
  return parsePrivateKey(text, `The content of ${file}`);
}

/** The key that a sidecar or a CI job is given. */
export function environmentKey(env: Env): KeyPair | undefined {
  if (env.BENTO_SECRET_KEY) return parsePrivateKey(env.BENTO_SECRET_KEY, "BENTO_SECRET_KEY");
  return env.BENTO_SECRET_KEY_FILE ? readKeyFile(env.BENTO_SECRET_KEY_FILE) : undefined;
}

/** Public keys, with commas, that a sandbox seals for besides its own: those of the sandboxes that its work came from. */
export const RECIPIENTS_VARIABLE = "BENTO_RECIPIENTS";

/** The public keys that the environment names, oldest first. */
export function environmentRecipients(env: Env): string[] {
  const earlier = (env[RECIPIENTS_VARIABLE] ?? "").split(",").filter(Boolean);
  const own = environmentKey(env);
  return [...earlier.map((key) => parsePublicKey(key)), ...(own ? [own.publicKey] : [])];
}

function sandboxKeyOf(parent: KeyPair, workspaceId: string): KeyPair {
  return deriveKeyPair(parent, `bento sandbox key\n${workspaceId}`);
}

/**
 * The key for one workspace's sandboxes. It opens nothing else, and this machine
 * can derive it again to read what a sandbox pushed before it died.
 */
export function sandboxKey(workspaceId: string, env: Env): KeyPair {
  return sandboxKeyOf(environmentKey(env) ?? ownKey(env), workspaceId);
}

/** Every private key on this machine that could decrypt a sealed value. */
export function availableKeys({ env, privateKeyFile, workspaceId }: KeySource): KeyPair[] {
  const given = [privateKeyFile ? readKeyFile(privateKeyFile) : undefined, environmentKey(env)];
  const keys = [...given.filter((key) => key !== undefined), ...listKeys(env)];
  return workspaceId ? [...keys, ...keys.map((key) => sandboxKeyOf(key, workspaceId))] : keys;
}
