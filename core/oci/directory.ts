import {
  createReadStream,
  existsSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { open, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { BentoError, isMissing } from "../errors.ts";
import { readIfPresent, syncDirectory } from "../fs/atomic.ts";
import { withLock } from "../fs/lock.ts";
import { ownedName, ownerState } from "../fs/owner.ts";
import type { Operation } from "../operation.ts";
import { checkedChunks } from "./digest-check.ts";
import { encodeIndex, parseIndex } from "./image-index.ts";
import { tagOf } from "./layout.ts";
import { type DirectoryReference, repositoryName } from "./reference.ts";
import type { BlobContent, RawManifest, Repository, UploadOptions } from "./repository.ts";
import {
  annotations,
  type Descriptor,
  digestOf,
  hexOf,
  isDigest,
  isTag,
  MAX_MANIFEST_BYTES,
  mediaTypes,
} from "./spec.ts";

const CHUNK_BYTES = 1024 * 1024;
/** Holds our locks and unfinished blobs. */
const OWN_FOLDER = ".bento";
const SYSTEM_FILES = new Set(["lost+found", ".DS_Store"]);

/** Refuses a folder that holds other things, and a path that is not there, as when a drive is not mounted. */
function assertUsable(root: string, name: string, access: "pull" | "push"): void {
  if (existsSync(join(root, "oci-layout"))) return;
  const found = statSync(root, { throwIfNoEntry: false });
  if (!found && access === "pull" && !existsSync(dirname(root))) {
    throw new BentoError("IO", `${name} cannot be read: ${dirname(root)} does not exist`);
  }
  if (!found) return;
  const names = found.isDirectory() ? readdirSync(root) : undefined;
  // Another push may have made it a layout since we first looked.
  if (names?.includes("oci-layout") || names?.every((one) => one === OWN_FOLDER || SYSTEM_FILES.has(one))) return;
  throw new BentoError("USAGE", `${root} is not an OCI layout`, { hint: "Name a layout, or a new or empty folder." });
}

/** An OCI layout directory as a repository. It is created by the first write. */
export function openDirectory(
  reference: DirectoryReference,
  access: "pull" | "push",
  operation: Operation,
): Repository {
  const root = reference.path;
  const name = repositoryName(reference);
  const blobDir = join(root, "blobs", "sha256");
  const tempDir = join(root, OWN_FOLDER, "tmp");
  const indexFile = join(root, "index.json");
  const traffic = { sent: 0, received: 0 };
  const blobPath = (digest: string): string => join(blobDir, hexOf(digest));
  assertUsable(root, name, access);

  let prepared = false;
  function prepare(): void {
    if (prepared) return;
    mkdirSync(tempDir, { recursive: true });
    if (!existsSync(join(root, "oci-layout"))) {
      const temp = join(tempDir, ownedName());
      writeFileSync(temp, '{"imageLayoutVersion":"1.0.0"}', { flush: true });
      renameSync(temp, join(root, "oci-layout"));
    }
    mkdirSync(blobDir, { recursive: true });
    for (const entry of readdirSync(tempDir)) {
      if (ownerState(entry) === "dead") rmSync(join(tempDir, entry), { force: true });
    }
    prepared = true;
  }

  function locked<T>(lock: string, work: () => Promise<T>): Promise<T> {
    prepare();
    return withLock(join(root, OWN_FOLDER, lock), operation, work);
  }

  function entries(): Descriptor[] {
    const bytes = readIfPresent(indexFile);
    return bytes ? parseIndex(bytes, indexFile) : [];
  }

  async function write(path: string, data: Buffer | AsyncIterable<Buffer>): Promise<void> {
    prepare();
    const temp = join(tempDir, ownedName());
    try {
      await writeFile(temp, data, { signal: operation.signal });
      const file = await open(temp, "r+");
      await file.sync().finally(() => file.close());
      renameSync(temp, path);
    } finally {
      rmSync(temp, { force: true });
    }
  }

  function updateIndex(change: (entries: Descriptor[]) => Descriptor[]): Promise<void> {
    return locked("index", async () => {
      syncDirectory(blobDir);
      await write(indexFile, encodeIndex(change(entries())));
      syncDirectory(root);
    });
  }

  async function getManifest(ref: string): Promise<RawManifest | undefined> {
    const entry = entries().find((entry) => tagOf(entry) === ref || entry.digest === ref);
    const digest = entry?.digest ?? ref;
    const size = isDigest(digest) ? statSync(blobPath(digest), { throwIfNoEntry: false })?.size : undefined;
    if (size === undefined && !entry) return undefined;
    if ((size ?? 0) > MAX_MANIFEST_BYTES) {
      throw new BentoError("LIMIT", `The manifest ${ref} in ${name} is larger than the limit of 4 MiB`);
    }
    const bytes = readIfPresent(blobPath(digest));
    if (!bytes || digestOf(bytes) !== digest) {
      throw new BentoError("CORRUPT", `The manifest ${ref} in ${name} is ${bytes ? "corrupt" : "missing"}`);
    }
    traffic.received += bytes.length;
    return { mediaType: entry?.mediaType ?? mediaTypes.manifest, digest, bytes };
  }

  async function putManifest({ mediaType, digest, bytes }: RawManifest, tag?: string): Promise<{ indexed: boolean }> {
    await write(blobPath(digest), bytes);
    traffic.sent += bytes.length;
    if (tag !== undefined) {
      const entry = { mediaType, digest, size: bytes.length, annotations: { [annotations.refName]: tag } };
      await updateIndex((known) => [...known.filter((other) => tagOf(other) !== tag), entry]);
    }
    return { indexed: false };
  }

  async function putBlob(blob: Descriptor, content: BlobContent, { onSent }: UploadOptions = {}): Promise<void> {
    await write(blobPath(blob.digest), checkedChunks(blob, content()));
    traffic.sent += blob.size;
    onSent?.(blob.size);
  }

  async function* readBlob({ digest }: Descriptor): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of createReadStream(blobPath(digest), { highWaterMark: CHUNK_BYTES })) {
        operation.signal?.throwIfAborted();
        traffic.received += chunk.length;
        yield chunk;
      }
    } catch (error) {
      throw isMissing(error) ? new BentoError("CORRUPT", `Blob ${digest} is missing from ${name}`) : error;
    }
  }

  return {
    reference,
    name,
    traffic,
    resolve: async (tag) => entries().find((entry) => tagOf(entry) === tag)?.digest,
    listTags: async () =>
      entries()
        .flatMap((entry) => tagOf(entry) ?? [])
        .filter(isTag),
    getManifest,
    putManifest,
    async deleteManifest(digest) {
      await updateIndex((known) => known.filter((entry) => entry.digest !== digest));
      return true;
    },
    queryReferrers: async () => undefined,
    hasBlob: async ({ digest, size }) => statSync(blobPath(digest), { throwIfNoEntry: false })?.size === size,
    putBlob,
    readBlob,
    exclusively: (work) => locked("tags", work),
    close() {},
  };
}
