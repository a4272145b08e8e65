import type { Operation } from "../../operation.ts";

export interface OpenOptions extends Operation {
  /** A tag, a digest, `WORKSPACE:TAG`, a remote reference, or `undo`. */
  ref: string;
  /** Where the files go. It is created if it is missing. */
  dir: string;
  /** The workspace in which `ref` is looked up. Default: `dir`. */
  from?: string | undefined;
  layers?: string[] | undefined;
  skipLayers?: string[] | undefined;
  /** Restores only these files or folders. */
  paths?: string[] | undefined;
  /** Default: true. */
  backup?: boolean | undefined;
  dryRun?: boolean | undefined;
  /** Approves the checkpoint's hooks and other sensitive settings. */
  trust?: boolean | undefined;
  /** Writes files outside `dir` that are not this workspace's agent sessions. */
  allowExternal?: boolean | undefined;
  /** Leaves agent sessions that exist here as they are. */
  keepLiveSessions?: boolean | undefined;
  privateKeyFile?: string | undefined;
  /** Adapts virtualenvs and the like to a new path. Default: true. */
  relocate?: boolean | undefined;
  /** Walks the result, and fails unless it equals the checkpoint. */
  verify?: boolean | undefined;
  /** Runs no `post_restore` hook. */
  skipHooks?: boolean | undefined;
  /** Whom the files belong to when root opens them. Default: the owner of `dir`. */
  owner?: { uid: number; gid: number } | undefined;
}

export interface OpenResult {
  workspaceId: string;
  tag?: string | undefined;
  digest: string;
  dir: string;
  /** Paths, relative to `dir`. With `dryRun`, what would happen. */
  added: string[];
  replaced: string[];
  deleted: string[];
  /** The checkpoint that holds the directory as it was. `created` is false when that was its head already. */
  backup?: { workspaceId: string; digest: string; tag: string; created: boolean } | undefined;
  /** Files written outside `dir`. */
  external: string[];
  /** Files outside `dir` that need `allowExternal`. */
  withheldFiles: string[];
  /** Settings that stay inert until they are trusted. */
  withheldSettings: string[];
  /** Files whose secrets need a key that is not here. */
  missingSecrets: string[];
  /** Files adapted to the new path. */
  relocated: string[];
  /** What needs rebuilding here, and how. */
  advice: string[];
  /** The command that resumes the last agent session. */
  resume?: string | undefined;
}
