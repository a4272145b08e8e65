import { mkdirSync, renameSync } from "node:fs";
import { blobFile } from "../archive/listing.ts";
import { verifyBlob } from "../archive/shard-reader.ts";
import { BentoError } from "../errors.ts";
import { hexOf } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

/** Reads a blob. A corrupt one is moved aside, so that a save or a pull replaces it instead of building on it. */
export function checkBlob(store: Store, digest: string): "sound" | "missing" | "corrupt" {
  try {
    verifyBlob(blobFile(store, digest));
    return "sound";
  } catch (error) {
    if (!(error instanceof BentoError)) throw error;
  }
  if (!store.hasBlob({ digest })) return "missing";
  mkdirSync(store.statePath("corrupt"), { recursive: true });
  renameSync(store.blobPath(digest), store.statePath("corrupt", hexOf(digest)));
  return "corrupt";
}
