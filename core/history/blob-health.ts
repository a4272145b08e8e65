import { BentoError } from "../errors.ts";
import { verifyBlob } from "../oci/blob-reader.ts";
import type { Store } from "../oci/store.ts";

/** Reads a blob. A corrupt one is moved aside, so that a save or a pull replaces it instead of building on it. */
export function checkBlob(store: Store, digest: string): "sound" | "missing" | "corrupt" {
  try {
    verifyBlob(store.blob(digest));
    return "sound";
  } catch (error) {
    if (!(error instanceof BentoError)) throw error;
  }
  if (!store.hasBlob({ digest })) return "missing";
  store.quarantineBlob(digest);
  return "corrupt";
}
