// The image that a runnable one is built on.
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { extract } from "tar-stream";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { parentOf } from "../fs/names.ts";
import { isWithin } from "../fs/paths.ts";
import { downloadBlobs } from "../oci/copy.ts";
import { parseReference, type Reference } from "../oci/reference.ts";
import { withRepository } from "../oci/repository.ts";
import { type Descriptor, digestSchema, mediaTypes, parseJson, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import type { ImageFile } from "../system/base-image.ts";
import { childOf } from "../system/record.ts";

const WHITEOUT = ".wh.";
const OPAQUE = ".wh..wh..opq";

const indexSchema = z.object({
  manifests: z.optional(
    z.array(
      z.object({ digest: digestSchema, platform: z.optional(z.object({ os: z.string(), architecture: z.string() })) }),
    ),
  ),
});
export const configSchema = z.looseObject({
  architecture: z.string(),
  config: z.optional(z.nullable(z.looseObject({}))),
  rootfs: z.looseObject({ diff_ids: z.array(digestSchema) }),
  history: z.optional(z.array(z.unknown())),
});

/** An image whose blobs are all in the store. */
export interface StoredImage {
  config: Descriptor;
  layers: Descriptor[];
  /** Where it came from, so that the same registry can be asked to share its blobs. */
  origin?: Reference | undefined;
}

/** Reads an image's name as Docker does: without a host, it is Docker Hub's. */
export function parseImageName(name: string): Reference {
  const [first = "", ...rest] = name.split("/");
  const hasHost = rest.length > 0 && /[.:]|^localhost$/.test(first);
  const withoutTag = name.replace(/:[^:/@]+(?=@sha256:)/, "");
  return parseReference(hasHost ? withoutTag : `docker.io/${rest.length === 0 ? "library/" : ""}${withoutTag}`);
}

export function pullImage(
  store: Store,
  name: string,
  architecture: string,
  operation: Operation,
): Promise<StoredImage> {
  const origin = parseImageName(name);
  return withRepository(origin, "pull", operation, async (repository) => {
    const read = async (ref: string): Promise<Buffer> => {
      const raw = await repository.getManifest(ref);
      if (raw) return raw.bytes;
      throw new BentoError("NOT_FOUND", `There is no base image ${name}`, {
        hint: "Name it with --base: a registry's image, file://LAYOUT:TAG, or docker://IMAGE.",
      });
    };
    let bytes = await read(origin.digest ?? origin.tag ?? "latest");
    const { manifests } = parseJson(bytes, indexSchema, name);
    if (manifests) {
      const chosen = manifests.find(
        ({ platform }) => platform?.os === "linux" && platform.architecture === architecture,
      );
      if (!chosen) throw new BentoError("NOT_FOUND", `${name} has no image for linux/${architecture}`);
      bytes = await read(chosen.digest);
    }
    const { config, layers } = parseManifest(bytes, name);
    await downloadBlobs(repository, store, [config, ...layers], operation);
    // Docker's own media type names the same bytes.
    const asOci = (layer: Descriptor): Descriptor =>
      /tar\.gzip$/.test(layer.mediaType) ? { ...layer, mediaType: mediaTypes.layer } : layer;
    return { config, layers: layers.map(asOci), origin };
  });
}

/** Every path of the image, once its layers are laid over one another. */
export async function listImage(
  store: Store,
  { layers }: StoredImage,
  { signal }: Operation,
): Promise<Map<string, ImageFile>> {
  const files = new Map<string, ImageFile>();
  for (const { digest, mediaType } of layers) {
    if (mediaType.endsWith("zstd"))
      throw new BentoError("USAGE", "The base image has zstd layers, which bento cannot read");
    const added = new Map<string, ImageFile>();
    const hidden: string[] = [];
    const tar = extract().on("entry", ({ name, type, size = 0, mtime, linkname }, content, next) => {
      const path = name.replace(/^\.?\/+|\/+$|^\.$/g, "");
      const own = path.slice(path.lastIndexOf("/") + 1);
      const first = linkname?.replace(/^\.?\/+/, "") ?? "";
      if (own === OPAQUE) hidden.push(`${parentOf(path)}/`);
      else if (own.startsWith(WHITEOUT)) hidden.push(childOf(parentOf(path), own.slice(WHITEOUT.length)));
      else if (type === "link") added.set(path, added.get(first) ?? files.get(first) ?? { type: "other" });
      else if (type === "symlink") added.set(path, { type, target: linkname ?? undefined });
      else if (type === "file") added.set(path, { type, size, seconds: Math.floor(Number(mtime) / 1000) });
      else added.set(path, { type: type === "directory" ? type : "other" });
      for (let above = parentOf(path); above && !added.has(above); above = parentOf(above))
        added.set(above, { type: "directory" });
      content.on("end", next).resume();
    });
    const bytes = Readable.from(store.streamBlob(digest));
    await (mediaType.endsWith("gzip")
      ? pipeline(bytes, createGunzip(), tar, { signal })
      : pipeline(bytes, tar, { signal }));
    for (const [path, { type }] of added)
      if (type !== "directory" && files.get(path)?.type === "directory") hidden.push(path);
    for (const path of files.keys()) if (hidden.some((root) => isWithin(path, root))) files.delete(path);
    for (const [path, file] of added) if (path !== "") files.set(path, file);
  }
  return files;
}
