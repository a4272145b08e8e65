import type { SealedFile } from "../../format/label.ts";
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
  /** Runs no `pre_save` or `post_save` hook. */
  skipHooks?: boolean | undefined;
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
  /** Files and directories that could not be read, and are not in the checkpoint. */
  unreadable: string[];
  /** Sockets, FIFOs and devices. */
  skipped: string[];
  /** Paths that ignore rules leave out; a directory stands for its content. */
  ignored: string[];
  /** Files that are sealed whole, or had secrets scrubbed. */
  sealed: Pick<SealedFile, "path" | "kind">[];
}
