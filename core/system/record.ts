// A checkpoint's system changes are an attachment: its layers are shards, and its config is this record. The
// checkpoint's label names the record, so the checkpoint's digest covers all of it.
import { gunzipSync, gzipSync } from "node:zlib";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import type { Label } from "../format/label.ts";
import { attachmentEntry } from "../history/attachments.ts";
import { annotations, type BlobRef, type Descriptor, digestSchema, mediaTypes, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

const ARTIFACT_TYPE = "application/vnd.bento.system.v1";
const RECORD_TYPE = "application/vnd.bento.system.record.v1+gzip";
const MAX_RECORD_BYTES = 256 * 1024 * 1024;

const isName = (text: string): boolean => !["", ".", ".."].includes(text) && !/[/\0]/.test(text);
const name = z.string().check(z.refine(isName));
/** Relative to the root, which is the empty path. */
const path = z.string().check(z.refine((text) => text === "" || text.split("/").every(isName)));
const id = z.int().check(z.nonnegative());

const folderSchema = z.object({
  path,
  mode: id,
  uid: id,
  gid: id,
  /** The names that are as the image has them. Any other name of the image's has been deleted. */
  kept: z.optional(z.array(name)),
  /** Of the kept files' sizes and times, which tells one image from another. */
  fingerprint: z.optional(z.string()),
  /** Names that are not carried, and must not be deleted either. */
  spared: z.optional(z.array(name)),
  /** Nothing was added to it or deleted from it, as far as the user who saved could have. */
  isAsInImage: z.optional(z.boolean()),
});

const packageSchema = z.object({
  manager: z.enum(["dpkg", "apk", "npm", "pip"]),
  name: z.string(),
  version: z.string(),
  /** Another package brought it in. */
  isDependency: z.optional(z.boolean()),
});

const recordSchema = z.object({
  version: z.literal(1),
  /** The name of the sandbox's image, where its provider told it. */
  image: z.optional(z.string()),
  architecture: z.string(),
  /** Who saved, and so whose home it is. */
  user: z.object({ uid: id, gid: id, home: path }),
  /** The volume that the home was read from, if it was one. */
  homeVolume: z.optional(z.string()),
  workspace: path,
  command: z.optional(z.array(z.string())),
  /** Parents first. */
  folders: z.array(folderSchema),
  shards: z.array(z.object({ digest: digestSchema, size: id, layer: z.string() })),
  /** Of the files that do not have their folder's owner. */
  owners: z.array(z.tuple([path, id, id])),
  /** The `security.capability` attribute, in base64. */
  capabilities: z.array(z.tuple([path, z.string()])),
  sealed: z.array(z.object({ path, kind: z.enum(["file", "values"]), id: z.string() })),
  packages: z.array(packageSchema),
});

export type SystemRecord = z.infer<typeof recordSchema>;
export type Folder = z.infer<typeof folderSchema>;
export type Package = z.infer<typeof packageSchema>;
export type SystemLabel = NonNullable<Label["system"]>;

export async function writeSystemRecord(store: Store, record: SystemRecord): Promise<SystemLabel> {
  const { digest, size } = await store.putBlob(gzipSync(JSON.stringify(record)), RECORD_TYPE);
  return { digest, size, sealed: record.sealed.map(({ id }) => id), image: record.image };
}

export function readSystemRecord(store: Store, { digest }: Pick<BlobRef, "digest">): SystemRecord {
  if (!store.hasBlob({ digest })) {
    throw new BentoError("NOT_FOUND", "The checkpoint's system changes are not in the store", {
      hint: "They are an attachment. Pull the checkpoint again, from where it was pushed with them.",
    });
  }
  const json = gunzipSync(store.readBlob(digest), { maxOutputLength: MAX_RECORD_BYTES });
  return parseJson(json, recordSchema, "The record of system changes");
}

/** The record, if the store has it with all its shards. */
export function completeRecord(store: Store, label: Pick<BlobRef, "digest"> | undefined): SystemRecord | undefined {
  const record = label && store.hasBlob(label) ? readSystemRecord(store, label) : undefined;
  return record?.shards.every((shard) => store.hasBlob(shard)) ? record : undefined;
}

/** Stores the manifest that attaches system changes to a checkpoint, and gives its entry for the index. */
export async function attachSystem(store: Store, checkpoint: BlobRef, label: SystemLabel): Promise<Descriptor> {
  const manifest = {
    schemaVersion: 2,
    mediaType: mediaTypes.manifest,
    artifactType: ARTIFACT_TYPE,
    config: { mediaType: RECORD_TYPE, digest: label.digest, size: label.size },
    layers: readSystemRecord(store, label).shards.map(({ digest, size }) => ({
      mediaType: mediaTypes.layer,
      digest,
      size,
    })),
    subject: { mediaType: mediaTypes.manifest, digest: checkpoint.digest, size: checkpoint.size },
    annotations: { [annotations.title]: "system" },
  };
  const { digest } = await store.putBlob(Buffer.from(JSON.stringify(manifest)), mediaTypes.manifest);
  return attachmentEntry(store, digest, checkpoint.digest) as Descriptor;
}

export interface Ownership {
  uid: number;
  gid: number;
  capability: string | undefined;
}

/** Looks up what a shard's tar does not hold. */
export function ownershipIn({ folders, owners, capabilities }: SystemRecord): (path: string) => Ownership {
  const ofFolder = new Map(folders.map((folder) => [folder.path, folder]));
  const ofFile = new Map(owners.map(([file, uid, gid]) => [file, { uid, gid }]));
  const granted = new Map(capabilities);
  return (file) => {
    const { uid = 0, gid = 0 } =
      ofFile.get(file) ?? ofFolder.get(file.slice(0, Math.max(0, file.lastIndexOf("/")))) ?? {};
    return { uid, gid, capability: granted.get(file) };
  };
}

export function childOf(folder: string, child: string): string {
  return folder ? `${folder}/${child}` : child;
}
