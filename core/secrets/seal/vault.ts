import { createHash, createHmac } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { readIfPresent, syncDirectory, writeFileAtomic } from "../../fs/atomic.ts";
import type { Store } from "../../oci/store.ts";
import type { Env } from "../../operation.ts";
import type { KeyPair } from "./key-pair.ts";
import { environmentKey, listKeys, ownKey } from "./keys.ts";

const ID = /^[0-9a-f]{32}$/;
const EXTENSION = ".age";

/** The store's sealed values: one age file each, encrypted to this user's key. */
export interface Vault {
  /**
   * Seals `plain` and returns its id. The same content gets the same id on one machine; the id is keyed, so it
   * allows no guessing. `previousId` is returned if it holds this content, which keeps ids stable across machines.
   */
  put(plain: Buffer, previousId?: string): Promise<string>;
  /** Undefined when the value is not here, is damaged, or none of this user's keys opens it. */
  get(id: string): Promise<Buffer | undefined>;
  /** Whether the value is stored for one of this user's keys. Does not decrypt it. */
  has(id: string): boolean;
  /** Seals a value under the id that another machine gave it. A value that is already here stays. */
  adopt(id: string, plain: Buffer): Promise<void>;
  /** Deletes every value but these, and returns how many went. */
  sweep(keep: Set<string>): number;
}

export function isVaultId(id: string): boolean {
  return ID.test(id);
}

/** A bad key in the environment is reported by `push`. It must not make a save fail. */
function givenKey(env: Env): KeyPair[] {
  try {
    const key = environmentKey(env);
    return key ? [key] : [];
  } catch {
    return [];
  }
}

/**
 * A key from the environment may be gone tomorrow, so values are sealed to a key on disk as well.
 * The environment's key is used alone only if no key can be created on disk.
 */
function sealingKeys(env: Env): [KeyPair, ...KeyPair[]] {
  const [given] = givenKey(env);
  if (!given) return [ownKey(env)];
  try {
    return [ownKey(env), given];
  } catch {
    return [given];
  }
}

/**
 * Opening does no work: keys load when first needed, and the cipher when a value is sealed or read.
 * Each key has a folder, so that a save sees without decrypting that a value's key is gone, and seals it again.
 */
export function openVault(store: Store, env: Env): Vault {
  const root = store.statePath("sealed");
  const pathOf = (id: string, { publicKey }: KeyPair): string =>
    join(root, createHash("sha256").update(publicKey).digest("hex").slice(0, 16), id + EXTENSION);
  let known: KeyPair[] | undefined;

  function keysHolding(id: string): KeyPair[] {
    if (!isVaultId(id)) return [];
    known ??= [...listKeys(env), ...givenKey(env)];
    return known.filter((key) => existsSync(pathOf(id, key)));
  }

  async function get(id: string): Promise<Buffer | undefined> {
    for (const key of keysHolding(id)) {
      const file = readIfPresent(pathOf(id, key));
      const plain = file && (await (await import("./age.ts")).decrypt(file, [key]).catch(() => undefined));
      if (plain) return plain;
    }
    return undefined;
  }

  async function write(id: string, plain: Buffer): Promise<void> {
    const { encrypt } = await import("./age.ts");
    for (const key of sealingKeys(env)) {
      const path = pathOf(id, key);
      const isNewFolder = mkdirSync(dirname(path), { recursive: true, mode: 0o700 }) !== undefined;
      writeFileAtomic(path, await encrypt(plain, [key.publicKey]), { mode: 0o600 });
      if (isNewFolder) for (const dir of [root, store.root]) syncDirectory(dir);
    }
    known = undefined;
  }

  return {
    get,
    has: (id) => keysHolding(id).length > 0,

    async put(plain, previousId) {
      if (previousId && (await get(previousId))?.equals(plain)) return previousId;
      const [key] = sealingKeys(env);
      const id = createHmac("sha256", `bento vault id\n${key.privateKey}`).update(plain).digest("hex").slice(0, 32);
      // Reading it back, rather than trusting the name, repairs a damaged file.
      if (!(await get(id))?.equals(plain)) await write(id, plain);
      return id;
    },

    async adopt(id, plain) {
      if (isVaultId(id) && !(await get(id))) await write(id, plain);
    },

    sweep(keep) {
      const files = existsSync(root) ? readdirSync(root, { recursive: true, encoding: "utf8" }) : [];
      const unwanted = files.filter((file) => file.endsWith(EXTENSION) && !keep.has(basename(file, EXTENSION)));
      for (const file of unwanted) rmSync(join(root, file), { force: true });
      return new Set(unwanted.map((file) => basename(file))).size;
    },
  };
}
