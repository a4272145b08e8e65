// The tar that `docker save` writes and `docker load` reads.
import { createHash } from "node:crypto";
import { createWriteStream } from "node:fs";
import { posix } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { extract, pack } from "tar-stream";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { type Descriptor, hexOf, mediaTypes, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { StoredImage } from "./base.ts";

const PLAIN_LAYER = "application/vnd.oci.image.layer.v1.tar";
const MANIFEST = "manifest.json";
const manifestSchema = z.array(z.object({ Config: z.string(), Layers: z.array(z.string()) }));

/** Puts every file of the archive in the store. */
export async function readDockerArchive(store: Store, archive: Readable): Promise<StoredImage> {
  const files = new Map<string, Descriptor>();
  const links = new Map<string, string>();
  const tar = extract();
  const reading = pipeline(archive, tar).catch((error) => tar.destroy(error));
  for await (const entry of tar) {
    const { name, type, size = 0, linkname } = entry.header;
    if (type === "symlink") links.set(name, posix.join(name, "..", linkname ?? ""));
    if (type !== "file") {
      entry.resume();
      continue;
    }
    const [temp, hash] = [store.tempPath(), createHash("sha256")];
    let isGzip: boolean | undefined;
    async function* hashed(): AsyncGenerator<Buffer> {
      for await (const chunk of entry as AsyncIterable<Buffer>) {
        isGzip ??= chunk[0] === 0x1f && chunk[1] === 0x8b;
        hash.update(chunk);
        yield chunk;
      }
    }
    await pipeline(hashed(), createWriteStream(temp));
    const digest = `sha256:${hash.digest("hex")}`;
    await store.commitBlob(temp, digest);
    files.set(name, { mediaType: isGzip ? mediaTypes.layer : PLAIN_LAYER, digest, size });
  }
  await reading;
  const file = (name: string): Descriptor => {
    const found = files.get(links.get(name) ?? name);
    if (found) return found;
    throw new BentoError("CORRUPT", `Docker's export of the base image lacks ${name}`);
  };
  const [image] = parseJson(store.readBlob(file(MANIFEST).digest), manifestSchema, "Docker's export of the base image");
  return {
    config: { ...file(image?.Config ?? ""), mediaType: mediaTypes.config },
    layers: (image?.Layers ?? []).map(file),
  };
}

export function writeDockerArchive(store: Store, { config, layers }: StoredImage, tag: string): Readable {
  const tar = pack();
  const nameOf = ({ digest }: Descriptor): string => hexOf(digest);
  const write = async (): Promise<void> => {
    for (const blob of new Map([config, ...layers].map((one) => [one.digest, one])).values()) {
      await pipeline(store.streamBlob(blob.digest), tar.entry({ name: nameOf(blob), size: blob.size }));
    }
    tar.entry(
      { name: MANIFEST },
      JSON.stringify([{ Config: nameOf(config), RepoTags: [tag], Layers: layers.map(nameOf) }]),
    );
    tar.finalize();
  };
  write().catch((error) => tar.destroy(error));
  return Readable.from(tar, { objectMode: false });
}
