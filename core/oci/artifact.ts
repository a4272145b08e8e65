import { Readable } from "node:stream";
import type { Repository } from "./repository.ts";
import { type Descriptor, digestOf, type Manifest, mediaTypes } from "./spec.ts";

const EMPTY_CONFIG = { mediaType: "application/vnd.oci.empty.v1+json", bytes: Buffer.from("{}") };

/** Uploads a small blob, unless the repository has it. */
export async function putBytes(repository: Repository, mediaType: string, bytes: Buffer): Promise<Descriptor> {
  const blob = { mediaType, digest: digestOf(bytes), size: bytes.length };
  if (!(await repository.hasBlob(blob))) await repository.putBlob(blob, () => Readable.from([bytes]));
  return blob;
}

/** Names an uploaded blob with a tag, which also keeps the registry from collecting it. */
export async function tagArtifact(
  repository: Repository,
  tag: string,
  artifactType: string,
  layer: Descriptor,
): Promise<void> {
  const config = await putBytes(repository, EMPTY_CONFIG.mediaType, EMPTY_CONFIG.bytes);
  const manifest: Manifest = {
    schemaVersion: 2,
    mediaType: mediaTypes.manifest,
    artifactType,
    config,
    layers: [layer],
  };
  const bytes = Buffer.from(JSON.stringify(manifest));
  await repository.putManifest({ mediaType: mediaTypes.manifest, digest: digestOf(bytes), bytes }, tag);
}
