// An attachment is an OCI manifest whose `subject` is a checkpoint. The workspace's index has an entry for it, without
// a tag, that repeats the subject and a summary, so that listing opens no blob.
import { BentoError } from "../errors.ts";
import { blobsOf } from "../oci/copy.ts";
import { annotations, type Descriptor, type Manifest, mediaTypes, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";

const SUBJECT = "dev.bento.attachment.subject";
const SIZE = "dev.bento.attachment.size";
const EMPTY_CONFIG = "application/vnd.oci.empty.v1+json";

export interface Attachment {
  /** Of the attachment's own manifest. */
  digest: string;
  /** The checkpoint's digest. */
  subject: string;
  type: string;
  name: string | undefined;
  size: number;
  /** RFC 3339. */
  created: string | undefined;
}

export function readManifest(store: Store, digest: string): Manifest {
  return parseManifest(store.readBlob(digest), `Manifest ${digest}`);
}

/** The index entry for a stored manifest. Undefined unless that is an attachment of `subject`. */
export function attachmentEntry(store: Store, digest: string, subject: string): Descriptor | undefined {
  const bytes = store.readBlob(digest);
  const manifest = parseManifest(bytes, `Manifest ${digest}`);
  const artifactType = manifest.artifactType ?? manifest.config.mediaType;
  if (manifest.subject?.digest !== subject || artifactType === mediaTypes.workspace) return undefined;
  const title = manifest.annotations?.[annotations.title] ?? manifest.layers[0]?.annotations?.[annotations.title];
  const created = manifest.annotations?.[annotations.created];
  return {
    mediaType: mediaTypes.manifest,
    artifactType,
    digest,
    size: bytes.length,
    annotations: {
      [SUBJECT]: subject,
      [SIZE]: String(manifest.layers.reduce((sum, { size }) => sum + size, 0)),
      ...(title && { [annotations.title]: title.slice(0, 255) }),
      ...(created && { [annotations.created]: created.slice(0, 64) }),
    },
  };
}

export function subjectOf(entry: Descriptor): string | undefined {
  return entry.annotations?.[SUBJECT];
}

export function describeAttachment(entry: Descriptor): Attachment {
  const { digest, artifactType: type = "", annotations: known = {} } = entry;
  const [name, created] = [known[annotations.title], known[annotations.created]];
  return { digest, subject: known[SUBJECT] ?? "", type, name, size: Number(known[SIZE] ?? 0), created };
}

export function attachmentEntries(store: Store, workspaceId: string, subject: string): Descriptor[] {
  return store
    .layout(workspaceId)
    .read()
    .filter((entry) => subjectOf(entry) === subject);
}

export function byAge(a: Attachment, b: Attachment): number {
  return (Date.parse(a.created ?? "") || 0) - (Date.parse(b.created ?? "") || 0);
}

/** Everything that a copy of an attachment needs, its manifest included. */
export function attachmentBlobs(store: Store, entry: Descriptor): Descriptor[] {
  return [entry, ...blobsOf(readManifest(store, entry.digest))];
}

export function withAttachments(entries: Descriptor[], added: Descriptor[]): Descriptor[] {
  const known = new Set(entries.map(({ digest }) => digest));
  return [...entries, ...added.filter(({ digest }) => !known.has(digest) && known.add(digest))];
}

/** Enters attachments whose blobs are in the store. The caller holds `keepingBlobs`. */
export async function recordAttachments(
  store: Store,
  workspaceId: string,
  subject: string,
  digests: string[],
  operation: Operation,
): Promise<Descriptor[]> {
  const added = digests.map((digest) => {
    const entry = attachmentEntry(store, digest, subject);
    if (entry && attachmentBlobs(store, entry).every((blob) => store.hasBlob(blob))) return entry;
    throw new BentoError("CORRUPT", `${digest} is not a complete attachment of ${subject}`);
  });
  if (added.length > 0) await store.layout(workspaceId).update((entries) => withAttachments(entries, added), operation);
  return added;
}

/** Stores the manifest that attaches a stored blob to a checkpoint, and returns its digest. */
export async function writeAttachment(
  store: Store,
  subject: { digest: string; size: number },
  { type, name, content }: { type: string; name: string; content: Descriptor },
): Promise<string> {
  const title = { [annotations.title]: name };
  const manifest: Manifest = {
    schemaVersion: 2,
    mediaType: mediaTypes.manifest,
    artifactType: type,
    config: await store.putBlob(Buffer.from("{}"), EMPTY_CONFIG),
    layers: [{ ...content, annotations: title }],
    subject: { mediaType: mediaTypes.manifest, digest: subject.digest, size: subject.size },
    annotations: { ...title, [annotations.created]: new Date().toISOString() },
  };
  return (await store.putBlob(Buffer.from(JSON.stringify(manifest)), mediaTypes.manifest)).digest;
}
