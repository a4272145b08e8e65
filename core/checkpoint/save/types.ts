import type { SealedFile } from "../../format/label.ts";
import type { BlobRef } from "../../oci/spec.ts";
import type { Operation } from "../../operation.ts";

export interface SaveOptions extends Operation {
  dir: string;
  message?: string | undefined;
  /** A name for the checkpoint, besides its `cp-N`. An unchanged workspace gives the name to its head. */
  tag?: string | undefined;
  /** For saves without a user: secrets are scrubbed instead of stopping the save. */
  unattended?: boolean | undefined;
  skipSecretScan?: boolean | undefined;
  /** Looks for changes in these layers only, and reuses the shards of the others. */
  only?: string[] | undefined;
  /** Makes a checkpoint even if nothing has changed. */
  allowEmpty?: boolean | undefined;
  /** In a sandbox, also saves what has changed since its image. Without this, the head's system changes are kept. */
  system?: { image?: string | undefined; command?: readonly string[] | undefined } | undefined;
  /** Runs no `pre_save` or `post_save` hook. */
  skipHooks?: boolean | undefined;
  /**
   * Stops the processes that write to a database's directory, so that it can be copied at one instant. Resolves to the
   * function that lets them go on, or to undefined if they cannot be stopped.
   */
  freezeWriters?: ((dir: string) => Promise<(() => void) | undefined>) | undefined;
}

/** What only bento's own parts ask of a save. */
export interface OwnSaveOptions extends SaveOptions {
  /** Told of new shards as soon as they are scanned and in the store. A checkpoint may never come to hold them. */
  onShard?: ((shard: BlobRef) => void) | undefined;
  /** The workload is stopped, so databases need not be copied before they are packed. */
  frozen?: boolean | undefined;
  /** Leaves out the head's system changes. */
  dropsSystem?: boolean | undefined;
}

export interface SaveResult {
  workspaceId: string;
  /** False when nothing had changed; `tag` and `digest` then name the head. */
  created: boolean;
  tag: string;
  digest: string;
  parent?: string | undefined;
  files: number;
  /** The size of all files, uncompressed. */
  bytes: number;
  /** What this save added to the store. */
  bytesAdded: number;
  shards: number;
  shardsPacked: number;
  /** Files and directories that could not be read or have too long a path, and are not in the checkpoint. */
  unreadable: string[];
  /** Directories of database servers that never paused, so that their copies may be damaged. Absent if there is none. */
  inconsistent?: string[] | undefined;
  /** Sockets, FIFOs and devices. */
  skipped: string[];
  /** Paths that ignore rules leave out, and lock files; a directory stands for its content. */
  ignored: string[];
  /** Files that are sealed whole, or had secrets scrubbed. */
  sealed: Pick<SealedFile, "path" | "kind">[];
}
