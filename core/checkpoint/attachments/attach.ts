import { createHash } from "node:crypto";
import { createReadStream, rmSync, statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { basename, relative, resolve, sep } from "node:path";
import { BentoError, withBentoErrors } from "../../errors.ts";
import {
  type Attachment,
  attachmentEntries,
  byAge,
  describeAttachment,
  readManifest,
  recordAttachments,
  writeAttachment,
} from "../../history/attachments.ts";
import { downloadBlobs } from "../../oci/copy.ts";
import { checkedChunks } from "../../oci/digest-check.ts";
import { isRemoteReference, parseReference } from "../../oci/reference.ts";
import { withRepository } from "../../oci/repository.ts";
import { type Descriptor, hexOf, mediaTypes } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";
import { SEALED_ARTIFACT_TYPE } from "../../secrets/seal/envelope.ts";
import { fetchCheckpoint } from "../../sync/fetch.ts";
import { loadWorkspace } from "../../workspace/workspace.ts";
import { resolveCheckpoint } from "../read/resolve.ts";
import { type AttachmentFinding, scrubbedChunks } from "./scan.ts";

const CHUNK_BYTES = 4 * 1024 * 1024;
const MEDIA_TYPE = /^[A-Za-z0-9][\w!#$&^.+-]{0,126}\/[A-Za-z0-9][\w!#$&^.+-]{0,126}$/;

/** Short names for the artifact types of Go bento's specification. */
const TYPE_NAMES = new Map([
  ["diff", "application/vnd.bento.attachment.diff.v1+patch"],
  ["test-results", "application/vnd.bento.attachment.test-results.v1+json"],
  ["usage", "application/vnd.bento.attachment.usage.v1+json"],
  ["log", "application/vnd.bento.attachment.log.v1+jsonl"],
]);

export interface AttachOptions extends Operation {
  dir: string;
  ref: string;
  file: string;
  /** `diff`, `test-results`, `usage`, `log`, or any media type. */
  type: string;
  skipSecretScan?: boolean | undefined;
}

export interface AttachResult extends Attachment {
  /** False when the checkpoint had this very attachment already. */
  added: boolean;
  /** Secrets that were masked in the stored copy. */
  scrubbed: AttachmentFinding[];
}

function artifactType(given: string): string {
  const type = TYPE_NAMES.get(given) ?? given;
  if (MEDIA_TYPE.test(type) && type !== mediaTypes.workspace && type !== SEALED_ARTIFACT_TYPE) return type;
  throw new BentoError("USAGE", `${JSON.stringify(given)} cannot be an attachment's type`, {
    hint: `Give ${[...TYPE_NAMES.keys()].join(", ")}, or a media type such as text/plain.`,
  });
}

async function storeContent(store: Store, mediaType: string, chunks: AsyncIterable<Buffer>): Promise<Descriptor> {
  const temp = store.tempPath();
  const hash = createHash("sha256");
  async function* hashed(): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      hash.update(chunk);
      yield chunk;
    }
  }
  try {
    await writeFile(temp, hashed());
    const content = { mediaType, digest: `sha256:${hash.digest("hex")}`, size: statSync(temp).size };
    await store.commitBlob(temp, content.digest);
    return content;
  } finally {
    rmSync(temp, { force: true });
  }
}

/** Attaches a copy of a file to a checkpoint, with its secrets masked. The checkpoint's digest stays the same. */
export function attach(options: AttachOptions): Promise<AttachResult> {
  return withBentoErrors(async () => {
    const type = artifactType(options.type);
    const file = resolve(options.file);
    const found = statSync(file, { throwIfNoEntry: false });
    if (!found) throw new BentoError("NOT_FOUND", `${file} does not exist`);
    if (found.isDirectory()) throw new BentoError("USAGE", `${file} is a directory; attach one file at a time`);
    const workspace = loadWorkspace(options.dir, options);
    const { store, dir, settings } = workspace;
    const name = basename(file);

    async function* content(): AsyncGenerator<Buffer> {
      yield* createReadStream(file, { highWaterMark: CHUNK_BYTES, signal: options.signal });
    }
    return store.keepingBlobs(options, async () => {
      const { checkpoint, workspaceId } = await resolveCheckpoint(workspace, options.ref, options);
      const scrubbed: AttachmentFinding[] = [];
      const mode = options.skipSecretScan ? "off" : settings.secrets?.mode;
      const inside = relative(dir, file).split(sep).join("/");
      const scan = { ...options, dir, path: inside.startsWith("../") ? name : inside, blocks: mode === "block" };
      const stored = await storeContent(
        store,
        type,
        mode === "off" ? content() : scrubbedChunks(content(), scan, scrubbed),
      );

      const isSame = (entry: Descriptor): boolean => {
        const { type: its, name: itsName } = describeAttachment(entry);
        return its === type && itsName === name;
      };
      const entries = (): Descriptor[] => attachmentEntries(store, workspaceId, checkpoint.digest);
      const previous = entries().findLast(isSame);
      const repeated = previous && readManifest(store, previous.digest).layers[0]?.digest === stored.digest;
      if (repeated) return { ...describeAttachment(previous), added: false, scrubbed };
      const digest = await writeAttachment(store, checkpoint, { type, name, content: stored });
      const [entry] = await recordAttachments(store, workspaceId, checkpoint.digest, [digest], options);
      if (!entry) throw new BentoError("INTERNAL", `Attachment ${digest} was not recorded`);
      return { ...describeAttachment(entry), added: true, scrubbed };
    });
  });
}

export interface ReadAttachmentOptions extends Operation {
  dir: string;
  ref: string;
  /** A file name, a type, or the start of a digest. Of several that match, the newest is taken. */
  name: string;
}

function choose(entries: Descriptor[], { ref, name: wanted }: ReadAttachmentOptions): Attachment {
  const all = entries.map(describeAttachment).sort(byAge);
  const start = /^(?:sha256:)?([0-9a-f]{7,64})$/.exec(wanted)?.[1];
  const chosen =
    all.findLast(({ name }) => name === wanted) ??
    all.findLast(({ type }) => type === (TYPE_NAMES.get(wanted) ?? wanted)) ??
    all.find(({ digest }) => start !== undefined && hexOf(digest).startsWith(start));
  if (chosen) return chosen;
  const names = [...new Set(all.map(({ name, type }) => name ?? type))];
  throw new BentoError("NOT_FOUND", `${ref} has no attachment ${JSON.stringify(wanted)}`, {
    hint: names.length > 0 ? `It has: ${names.join(", ")}.` : "It has none. `bento attach` adds one.",
  });
}

/** Hands an attachment's content to `consume`. A damaged one fails before its end. */
export function readAttachment(
  options: ReadAttachmentOptions,
  consume: (content: AsyncIterable<Buffer>, attachment: Attachment) => Promise<void>,
): Promise<Attachment> {
  return withBentoErrors(async () => {
    const workspace = loadWorkspace(options.dir, options);
    const { store } = workspace;
    const { ref } = options;
    return store.keepingBlobs(options, async () => {
      const remote = isRemoteReference(ref) ? parseReference(ref) : undefined;
      const local = remote ? undefined : await resolveCheckpoint(workspace, ref, options);
      const entries = local
        ? attachmentEntries(store, local.workspaceId, local.checkpoint.digest)
        : (await fetchCheckpoint(store, ref, { ...options, shards: () => false })).attached;
      const attachment = choose(entries, options);
      const { layers } = readManifest(store, attachment.digest);
      const [blob] = layers;
      if (!blob || layers.length > 1) {
        throw new BentoError("USAGE", `Attachment ${attachment.digest} has ${layers.length} files, not one`);
      }
      if (remote) await withRepository(remote, "pull", options, (from) => downloadBlobs(from, store, [blob], options));
      await consume(checkedChunks(blob, store.streamBlob(blob.digest)), attachment);
      return attachment;
    });
  });
}
