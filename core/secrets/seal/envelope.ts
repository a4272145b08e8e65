import * as z from "zod/mini";
import type { Settings } from "../../config/settings.ts";
import { BentoError, messageOf } from "../../errors.ts";
import { sealedIds } from "../../format/label.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { parseJson } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import type { Env } from "../../operation.ts";
import { parsePublicKey } from "./key-pair.ts";
import { availableKeys, environmentKey, environmentRecipients, type KeySource, ownKey } from "./keys.ts";
import { isVaultId, openVault } from "./vault.ts";

/** The artifact type of the referrer that carries an envelope. */
export const SEALED_ARTIFACT_TYPE = "application/vnd.bento.sealed.v1+age";

const ENVELOPE_VERSION = 1;

/** Inside its encryption an envelope is this header on one line, then the values in the header's order. */
const headerSchema = z.object({
  version: z.int(),
  values: z.array(z.object({ id: z.string().check(z.refine(isVaultId)), size: z.int().check(z.nonnegative()) })),
});

/** Encrypts a checkpoint's sealed values for `recipients`. Undefined if the vault has none of them. */
export async function exportSealed(
  store: Store,
  checkpoint: Pick<Checkpoint, "label">,
  recipients: string[],
  env: Env,
): Promise<Buffer | undefined> {
  if (recipients.length === 0) return undefined;
  const vault = openVault(store, env);
  const values: { id: string; plain: Buffer }[] = [];
  for (const id of new Set(sealedIds(checkpoint.label))) {
    const plain = await vault.get(id);
    if (plain) values.push({ id, plain });
  }
  if (values.length === 0) return undefined;
  const header = { version: ENVELOPE_VERSION, values: values.map(({ id, plain }) => ({ id, size: plain.length })) };
  const content = Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), ...values.map(({ plain }) => plain)]);
  return (await import("./age.ts")).encrypt(content, recipients);
}

/** Puts an envelope's values in the vault and returns how many it held: 0 if no local key decrypts it. */
export async function importSealed(store: Store, envelope: Buffer, source: KeySource): Promise<number> {
  const { decrypt } = await import("./age.ts");
  const content = await decrypt(envelope, availableKeys(source)).catch((cause: unknown) => {
    throw new BentoError("CORRUPT", `The envelope of sealed secrets is damaged: ${messageOf(cause)}`, { cause });
  });
  if (!content) return 0;
  // This may be an unrelated age file, and a JSON error would quote its plaintext.
  if (!content.subarray(0, 20).includes('{"version":')) {
    throw new BentoError("CORRUPT", "This age file is not an envelope from `bento secrets export`");
  }
  let offset = content.indexOf("\n") + 1;
  const { version, values } = parseJson(content.subarray(0, offset), headerSchema, "The envelope's header");
  if (version > ENVELOPE_VERSION) {
    throw new BentoError("USAGE", `The envelope has version ${version}, which is newer than this bento reads`, {
      hint: "Upgrade bento.",
    });
  }
  if (values.reduce((total, { size }) => total + size, offset) !== content.length) {
    throw new BentoError("CORRUPT", "The envelope of sealed secrets does not have the size that its header gives");
  }
  const vault = openVault(store, source.env);
  for (const { id, size } of values) {
    await vault.adopt(id, content.subarray(offset, offset + size));
    offset += size;
  }
  return values.length;
}

export interface SharingOptions {
  includeSecrets?: boolean | undefined;
  /** Public keys, or names from bento.yaml. */
  recipients?: string[] | undefined;
  /** The name of this user's own key. */
  sender?: string | undefined;
}

function resolveRecipient(recipient: string, settings: Settings): string {
  const named = settings.recipients?.find(({ name }) => name === recipient);
  if (named || /^(?:bento-[ps]k-|age1|AGE-SECRET)/.test(recipient)) return parsePublicKey(named?.key ?? recipient);
  throw new BentoError("NOT_FOUND", `No recipient is named ${JSON.stringify(recipient)}`, {
    hint: "Give a public key, or add one with `bento recipients add NAME KEY`.",
  });
}

/** The public keys that a push encrypts sealed values for, this user's among them. Empty when they stay local. */
export async function pushRecipients(settings: Settings, options: SharingOptions, env: Env): Promise<string[]> {
  const others = [
    ...(settings.recipients ?? []).map(({ key }) => parsePublicKey(key)),
    ...(options.recipients ?? []).map((recipient) => resolveRecipient(recipient, settings)),
    ...environmentRecipients(env),
  ];
  const given = environmentKey(env);
  if (others.length === 0 && !options.includeSecrets && !given) return [];
  // A sandbox has its own key, and not the one that bento.yaml names for the laptop.
  const sender = options.sender ?? (given ? undefined : settings.sender);
  const own = [...(given ? [given] : []), ...(sender || !given ? [ownKey(env, sender)] : [])];
  return [...new Set([...own.map((key) => key.publicKey), ...others])];
}
