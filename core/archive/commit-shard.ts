import type { BlobRef } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { WrittenShard } from "./shard-writer.ts";

/** Stores a packed shard, whole or as a recipe. Returns how many bytes the store grew by. */
export async function commitShard(
  store: Store,
  blob: BlobRef,
  { output, shared }: Pick<WrittenShard, "shared"> & { output: string },
): Promise<number> {
  if (shared) {
    const { commitRecipe } = await import("../oci/recipe-commit.ts");
    return commitRecipe(store, blob, shared.recipe, { ...shared.pack, file: output });
  }
  const added = store.hasBlob(blob) ? 0 : blob.size;
  await store.commitBlob(output, blob.digest);
  return added;
}
