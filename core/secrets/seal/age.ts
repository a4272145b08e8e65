import { armor, Decrypter, Encrypter } from "age-encryption";
import { ageIdentity, ageRecipient, type KeyPair } from "./key-pair.ts";

const ARMOR_HEADER = "-----BEGIN AGE ENCRYPTED FILE-----";

function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export async function encrypt(plain: Buffer, publicKeys: string[]): Promise<Buffer> {
  const encrypter = new Encrypter();
  for (const recipient of new Set(publicKeys.map(ageRecipient))) encrypter.addRecipient(recipient);
  return asBuffer(await encrypter.encrypt(plain));
}

/** Opens an age file, binary or armored. Undefined when it is for none of the keys; a damaged one throws. */
export async function decrypt(file: Buffer, keys: KeyPair[]): Promise<Buffer | undefined> {
  const decrypter = new Decrypter();
  for (const key of keys) decrypter.addIdentity(ageIdentity(key));
  let noKeyFits = false;
  // Identities are tried in order, so this last one runs only if none of the real keys fits.
  decrypter.addIdentity({
    unwrapFileKey() {
      noKeyFits = true;
      return null;
    },
  });
  const isArmored = file.subarray(0, 200).includes(ARMOR_HEADER);
  try {
    return asBuffer(await decrypter.decrypt(isArmored ? armor.decode(file.toString()) : file));
  } catch (error) {
    if (noKeyFits) return undefined;
    throw error;
  }
}

/** An age file as text that survives mail and chat. */
export function toArmor(file: Buffer): string {
  return armor.encode(file);
}
