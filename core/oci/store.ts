import { createHash } from "node:crypto";
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { BentoError } from "../errors.ts";
import { syncDirectory, syncFile } from "../fs/atomic.ts";
import { writeFully } from "../fs/io.ts";
import { withLock } from "../fs/lock.ts";
import { ownedName, ownerState } from "../fs/owner.ts";
import type { Operation } from "../operation.ts";
import { BLOB_FORMS, type BlobForm, fileOf, fileSize, folderOf, readRecipe, sourceSize } from "./blob-files.ts";
import { corruptBlob, openBlob, type StoredBlob, streamFrom } from "./blob-reader.ts";
import { Layout } from "./layout.ts";
import { type Recipe, recipeSize, sourcesOf } from "./recipe.ts";
import { readBaseList } from "./recipe-bases.ts";
import { type BlobRef, type Descriptor, digestOf, hexOf, isDigest } from "./spec.ts";

/** Temporary files of a process that we cannot see are kept this long. */
const FOREIGN_TEMP_MS = 60 * 60_000;

/**
 * Blobs that all workspaces share, and one OCI layout per workspace. Our own state is in
 * folders whose names start with a dot, which no workspace id does.
 */
export class Store {
  readonly root: string;
  readonly blobDir: string;
  private prepared = false;

  constructor(root: string) {
    this.root = root;
    this.blobDir = join(root, "blobs", "sha256");
  }

  /** A path in the store's own state, such as `statePath("cache", "listings")`. */
  statePath(area: string, ...rest: string[]): string {
    return join(this.root, `.${area}`, ...rest);
  }

  layout(workspaceId: string): Layout {
    return new Layout(this.root, workspaceId);
  }

  /** Where the blob is if it is stored whole. Read it through `blob` or `streamBlob`, since it may be a recipe. */
  blobPath(digest: string): string {
    return join(this.blobDir, hexOf(digest));
  }

  blob(digest: string): StoredBlob {
    return { storeRoot: this.root, digest };
  }

  /** Undefined if the blob is not there, or is a recipe that lacks a source. */
  blobSize(digest: string): number | undefined {
    const whole = fileSize(this.root, "whole", digest);
    const recipe = whole === undefined ? this.readableRecipe(digest, "recipe") : undefined;
    if (!recipe) return whole;
    const isComplete = [...sourcesOf(recipe)].every(([source, least]) => (sourceSize(this.root, source) ?? 0) >= least);
    return isComplete ? recipeSize(recipe) : undefined;
  }

  /** The other blobs and the packs that a blob is made of, if it is a recipe. Throws if that cannot be told. */
  sourcesOf(digest: string): string[] {
    if (fileSize(this.root, "whole", digest) !== undefined) return [];
    const recipe = readRecipe(this.root, digest) ?? this.readableRecipe(digest, "damagedRecipe");
    return [...sourcesOf(recipe ?? []).keys()];
  }

  /** Also one that `verify` has set aside. Undefined if there is none, or it cannot be read. */
  recipeOf(digest: string): Recipe | undefined {
    return this.readableRecipe(digest, "recipe") ?? this.readableRecipe(digest, "damagedRecipe");
  }

  private readableRecipe(digest: string, form: "recipe" | "damagedRecipe"): Recipe | undefined {
    try {
      return readRecipe(this.root, digest, form);
    } catch (error) {
      if (error instanceof BentoError && error.code === "CORRUPT") return undefined;
      throw error;
    }
  }

  /** Whether the blob is there, at its full size if that is given. It is not read. */
  hasBlob({ digest, size }: { digest: string; size?: number }): boolean {
    const found = this.blobSize(digest);
    return found !== undefined && (size === undefined || found === size);
  }

  /** Reads and verifies a blob that fits in memory. */
  readBlob(digest: string): Buffer {
    const reader = openBlob(this.blob(digest));
    try {
      const bytes = Buffer.allocUnsafe(reader.size);
      if (reader.read(bytes, 0) !== bytes.length || digestOf(bytes) !== digest) throw corruptBlob(digest);
      return bytes;
    } finally {
      reader.close();
    }
  }

  /** Unverified: the reader checks the digest. */
  streamBlob(digest: string): AsyncGenerator<Buffer> {
    return streamFrom(() => openBlob(this.blob(digest)));
  }

  /** Files with other names are not ours, and are left out. */
  digestsIn(form: BlobForm): string[] {
    const folder = folderOf(this.root, form);
    return (existsSync(folder) ? readdirSync(folder) : []).map((name) => `sha256:${name}`).filter(isDigest);
  }

  /** Every blob and pack that gc decides about, with the bytes that it takes on disk, not counting its sources. */
  diskUsage(): Map<string, number> {
    const sizes = new Map<string, number>();
    for (const form of BLOB_FORMS) {
      for (const digest of this.digestsIn(form)) {
        sizes.set(digest, (sizes.get(digest) ?? 0) + (fileSize(this.root, form, digest) ?? 0));
      }
    }
    for (const digest of readBaseList(this)?.blobs ?? []) sizes.delete(digest);
    return sizes;
  }

  /** Call it inside `collectingBlobs`. Recipes go before their sources. */
  removeBlobs(digests: string[]): void {
    for (const form of BLOB_FORMS.toReversed()) {
      for (const digest of digests) rmSync(fileOf(this.root, form, digest), { force: true });
    }
  }

  async putBlob(bytes: Buffer, mediaType: string): Promise<Descriptor> {
    const descriptor = { mediaType, digest: digestOf(bytes), size: bytes.length };
    const temp = this.tempPath();
    try {
      writeFileSync(temp, bytes);
      await this.commitBlob(temp, descriptor.digest);
    } finally {
      rmSync(temp, { force: true });
    }
    return descriptor;
  }

  /** Streams a blob in. It gets its name only when it is verified and synced. */
  async ingest(expected: BlobRef, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<void> {
    const temp = this.tempPath();
    const hash = createHash("sha256");
    let size = 0;
    try {
      const fd = openSync(temp, "wx");
      try {
        for await (const chunk of chunks) {
          if (size + chunk.length > expected.size) throw corruptBlob(expected.digest);
          hash.update(chunk);
          writeFully(fd, chunk, size);
          size += chunk.length;
        }
      } finally {
        closeSync(fd);
      }
      if (size !== expected.size || `sha256:${hash.digest("hex")}` !== expected.digest) {
        throw corruptBlob(expected.digest);
      }
      await this.commitBlob(temp, expected.digest);
    } finally {
      rmSync(temp, { force: true });
    }
  }

  /** Syncs a finished temporary file and names it. An existing copy is replaced, which also repairs it. */
  async commitBlob(temp: string, digest: string, form: "whole" | "pack" = "whole"): Promise<void> {
    await syncFile(temp);
    const folder = folderOf(this.root, form);
    if (form === "pack" && mkdirSync(folder, { recursive: true })) syncDirectory(this.root);
    renameSync(temp, fileOf(this.root, form, digest));
    if (form === "pack") return syncDirectory(folder);
    const recipes = [fileOf(this.root, "recipe", digest), fileOf(this.root, "damagedRecipe", digest)].filter(
      existsSync,
    );
    if (recipes.length > 0) syncDirectory(folder);
    for (const recipe of recipes) rmSync(recipe, { force: true });
  }

  /** A fresh path for a file or folder on the store's file system, reclaimed if this process dies. */
  tempPath(): string {
    this.prepare();
    return this.statePath("tmp", ownedName());
  }

  reclaimTemporaries(): void {
    const dir = this.statePath("tmp");
    for (const name of existsSync(dir) ? readdirSync(dir) : []) {
      const state = ownerState(name);
      if (state === "alive") continue;
      const touched = statSync(join(dir, name), { throwIfNoEntry: false })?.mtimeMs ?? 0;
      if (state === "dead" || Date.now() - touched > FOREIGN_TEMP_MS) {
        rmSync(join(dir, name), { recursive: true, force: true });
      }
    }
  }

  /** No blob is collected while `work` runs. Hold it from finding or writing a blob until an index names it. */
  keepingBlobs<T>(operation: Operation, work: () => Promise<T>): Promise<T> {
    this.prepare();
    return withLock(this.statePath("locks", "blobs"), { ...operation, shared: true }, work);
  }

  /** Runs `work` while nothing else holds `keepingBlobs`. */
  collectingBlobs<T>(operation: Operation & { timeoutMs?: number }, work: () => Promise<T>): Promise<T> {
    this.prepare();
    return withLock(this.statePath("locks", "blobs"), { ...operation, shared: false }, work);
  }

  private prepare(): void {
    if (this.prepared) return;
    // Checkpoints hold private files, so only their owner enters a store that we create.
    if (!existsSync(this.root)) {
      mkdirSync(join(this.root, ".."), { recursive: true });
      mkdirSync(this.root, { recursive: true, mode: 0o700 });
    }
    mkdirSync(this.blobDir, { recursive: true });
    mkdirSync(this.statePath("tmp"), { recursive: true });
    this.reclaimTemporaries();
    this.prepared = true;
  }
}
