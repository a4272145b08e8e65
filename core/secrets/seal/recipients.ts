import { isSeq } from "yaml";
import { readSettings, updateSettings } from "../../config/settings.ts";
import { BentoError } from "../../errors.ts";
import { parsePublicKey } from "./key-pair.ts";

export interface Recipient {
  name: string;
  key: string;
}

export function listRecipients(dir: string): Recipient[] {
  return readSettings(dir)?.settings.recipients ?? [];
}

/** Adds someone to `recipients` in bento.yaml. The key is stored in bento's encoding, which Go bento reads too. */
export function addRecipient(dir: string, name: string, publicKey: string): Recipient {
  const recipient = { name, key: parsePublicKey(publicKey) };
  if (/^(?:bento-[ps]k-|age1|AGE-SECRET)/.test(name)) {
    throw new BentoError("USAGE", "A recipient's name cannot be a key", { hint: "The name comes first." });
  }
  if (listRecipients(dir).some((other) => other.name === name)) {
    throw new BentoError("CONFLICT", `A recipient named ${JSON.stringify(name)} already exists`, {
      hint: "To change the key, run `bento recipients remove` first.",
    });
  }
  updateSettings(dir, (document) => {
    const list = document.get("recipients");
    if (isSeq(list)) list.add(document.createNode(recipient));
    else document.set("recipients", document.createNode([recipient]));
  });
  return recipient;
}

export function removeRecipient(dir: string, name: string): void {
  const recipients = listRecipients(dir);
  const index = recipients.findIndex((recipient) => recipient.name === name);
  if (index < 0) {
    throw new BentoError("NOT_FOUND", `No recipient is named ${JSON.stringify(name)}`, {
      hint: "`bento recipients list` shows them.",
    });
  }
  updateSettings(dir, (document) =>
    document.deleteIn(recipients.length === 1 ? ["recipients"] : ["recipients", index]),
  );
}
