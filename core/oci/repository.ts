import type { Operation } from "../operation.ts";
import type { Recipe } from "./recipe.ts";
import type { Reference } from "./reference.ts";
import type { Descriptor } from "./spec.ts";

export interface RemoteOperation extends Operation {
  /** The text of a Docker `config.json`, tried before this machine's own. */
  dockerConfig?: string | undefined;
}

/** A manifest or index exactly as it is stored. */
export interface RawManifest {
  mediaType: string;
  digest: string;
  bytes: Buffer;
}

/** Reads a blob from its start. It is called again for each retry. */
export type BlobContent = () => AsyncIterable<Buffer>;

export interface ReadOptions {
  /** Fails as if the registry's limit on reads were reached, rather than use up much of it. */
  optional?: boolean | undefined;
}

export interface RemoteRecipe {
  recipe: Recipe;
  /** The repository holds these whole. */
  sources: Descriptor[];
}

export interface UploadOptions {
  /** Another repository of the same registry that is thought to hold the blob. */
  mountFrom?: string | undefined;
  /** Told how much of the blob has gone. A retry starts again at zero. */
  onSent?: ((bytes: number) => void) | undefined;
}

/**
 * Somewhere that checkpoints are pushed to: a registry's repository or an OCI layout directory.
 * "Not there" is `undefined` or `false`, and only when the other side said so. Failing to ask throws.
 */
export interface Repository {
  readonly reference: Reference;
  readonly name: string;
  /** Blob and manifest bytes moved so far. */
  readonly traffic: { sent: number; received: number };

  /** The digest that a tag names. */
  resolve(tag: string): Promise<string | undefined>;
  listTags(): Promise<string[]>;
  /** By tag or digest. What comes back for a digest has been checked against it. */
  getManifest(ref: string, options?: ReadOptions): Promise<RawManifest | undefined>;
  /** Its blobs must be there already. `indexed` says that the other side keeps the list of referrers itself. */
  putManifest(manifest: RawManifest, tag?: string): Promise<{ indexed: boolean }>;
  /** Removes its tags too. False when deletion is not allowed. */
  deleteManifest(digest: string): Promise<boolean>;
  /** Undefined when there is no referrers API, so that the fallback tag applies. */
  queryReferrers(subject: string): Promise<Descriptor[] | undefined>;

  hasBlob(blob: Descriptor): Promise<boolean>;
  /** Fails with CORRUPT unless the content matches the descriptor. */
  putBlob(blob: Descriptor, content: BlobContent, options?: UploadOptions): Promise<void>;
  /** Unverified: the reader checks the digest. */
  readBlob(blob: Descriptor): AsyncIterable<Buffer>;
  /** By digest, the blobs of the manifests read so far that it holds only as recipes. */
  recipes?(): Promise<Map<string, RemoteRecipe>>;

  /** Runs a check and the write that depends on it without another writer in between, where that can be had. */
  exclusively<T>(work: () => Promise<T>): Promise<T>;
  close(): void;
}

/** Connects, runs `work` and disconnects. `access` decides what a token is asked for. */
export async function withRepository<T>(
  reference: Reference,
  access: "pull" | "push",
  operation: RemoteOperation,
  work: (repository: Repository) => Promise<T>,
): Promise<T> {
  const repository =
    reference.kind === "directory"
      ? (await import("./directory.ts")).openDirectory(reference, access, operation)
      : (await import("./registry/repository.ts")).openRegistry(reference, access, operation);
  try {
    return await work(repository);
  } finally {
    repository.close();
  }
}
