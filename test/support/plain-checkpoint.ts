// Writes a checkpoint of whole layers straight into a store, for tests that need long histories quickly.
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { pack } from "tar-stream";
import { tagOf } from "../../core/oci/layout.ts";
import { annotations, type Descriptor, digestOf, mediaTypes } from "../../core/oci/spec.ts";
import type { Store } from "../../core/oci/store.ts";

export interface PlainCheckpoint {
  workspaceId: string;
  sequence: number;
  parent?: string | undefined;
  message?: string;
  /** Files by path, by layer. A layer named `secrets` is marked as Go bento's encrypted one. */
  layers: Record<string, Record<string, string | Buffer>>;
}

function tar(files: Record<string, string | Buffer>): Promise<Buffer> {
  const archive = pack();
  for (const name of Object.keys(files).sort())
    archive.entry({ name, mode: 0o644, mtime: new Date(0) }, files[name] ?? "");
  archive.finalize();
  return buffer(archive);
}

export async function writePlainCheckpoint(store: Store, checkpoint: PlainCheckpoint): Promise<string> {
  const { workspaceId, sequence, parent, message = "" } = checkpoint;
  const tags = [`cp-${sequence}`, "latest"];
  const created = new Date(Date.UTC(2026, 0, 1, 0, sequence)).toISOString().replace(".000", "");
  const layers: Descriptor[] = [];
  const diffIds: string[] = [];
  for (const [title, files] of Object.entries(checkpoint.layers)) {
    const plain = await tar(files);
    const count = Object.keys(files).length;
    diffIds.push(digestOf(plain));
    layers.push({
      ...(await store.putBlob(gzipSync(plain, { level: 1 }), mediaTypes.layer)),
      annotations: {
        ...(count > 0 && { [annotations.fileCount]: String(count) }),
        ...(title === "secrets" && { [annotations.goSecrets]: "true" }),
        [annotations.title]: title,
      },
    });
  }
  const common = {
    [annotations.message]: message,
    [annotations.sequence]: String(sequence),
    [annotations.formatVersion]: "0.3.0",
    ...(parent && { [annotations.parent]: parent }),
  };
  const label = {
    schemaVersion: "1.0.0",
    workspaceId,
    parentCheckpoint: parent,
    checkpoint: sequence,
    created,
    message,
  };
  const put = (value: object, mediaType: string) => store.putBlob(Buffer.from(JSON.stringify(value)), mediaType);
  const Labels = { ...common, "dev.bento.config": JSON.stringify(label) };
  const rootfs = { type: "layers", diff_ids: diffIds };
  const config = await put(
    { created, architecture: "amd64", os: "linux", config: { Labels }, rootfs },
    mediaTypes.config,
  );
  const head = { schemaVersion: 2, mediaType: mediaTypes.manifest, artifactType: mediaTypes.workspace };
  const manifest = await put(
    { ...head, config, layers, annotations: { ...common, [annotations.created]: created } },
    mediaTypes.manifest,
  );
  await store
    .layout(workspaceId)
    .update((entries) => [
      ...entries.filter((entry) => !tags.includes(tagOf(entry) ?? "")),
      ...tags.map((tag) => ({ ...manifest, annotations: { [annotations.refName]: tag } })),
    ]);
  return manifest.digest;
}
