import { decodeSealedFile, decodeSealedValues } from "../../archive/sealed-payload.ts";
import type { Entry } from "../../format/entry.ts";
import type { SealedFile } from "../../format/label.ts";
import { readIfPresent } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import type { Store } from "../../oci/store.ts";
import type { Vault } from "../../secrets/seal/vault.ts";
import { type ListedShard, readFiles } from "./contents.ts";

/** A file that was sealed whole, if this machine can open it. */
export async function openSealed(
  vault: Vault,
  seal: SealedFile,
): Promise<{ entry: Entry; content: Buffer } | undefined> {
  const payload = await vault.get(seal.id);
  return payload && decodeSealedFile(seal.path, payload);
}

/** A sealed or scrubbed file as it was on disk, if this machine can open it. `shard` holds a scrubbed one. */
export async function unsealedContent(
  store: Store,
  vault: Vault,
  shard: ListedShard | undefined,
  seal: SealedFile,
): Promise<Buffer | undefined> {
  if (seal.kind === "file") return (await openSealed(vault, seal))?.content;
  const payload = await vault.get(seal.id);
  if (!payload || !shard) return undefined;
  const content = (await readFiles(store, shard, [seal.path])).get(seal.path);
  if (content) for (const { offset, value } of decodeSealedValues(seal.path, payload)) value.copy(content, offset);
  return content;
}

export async function sameAsSealed(
  store: Store,
  vault: Vault,
  shard: ListedShard | undefined,
  seal: SealedFile,
  onDisk: string,
): Promise<boolean> {
  const content = await unsealedContent(store, vault, shard, seal);
  return content !== undefined && readIfPresent(toNative(onDisk))?.equals(content) === true;
}
