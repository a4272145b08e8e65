import * as zlib from "node:zlib";
import { requirePackage } from "../sqlite/database.ts";

type Decompress = (bytes: Uint8Array) => Uint8Array;

/** Some agents compress old history. It is saved decompressed, where the secret scan can read it. */
export function unzstd(bytes: Uint8Array): Buffer {
  const builtIn = (zlib as { zstdDecompressSync?: Decompress }).zstdDecompressSync;
  return Buffer.from((builtIn ?? requirePackage<{ decompress: Decompress }>("fzstd").decompress)(bytes));
}
