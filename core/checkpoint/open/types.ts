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
  /**
   * Gives every file its saved time. By default that is so only in an empty directory: elsewhere a file whose content
   * changes gets the current time, so that the next build sees the change.
   */
  keepTimes?: boolean | undefined;
  /** Also changes what is mounted in `dir` and was not when the checkpoint was saved. */
  includeMounts?: boolean | undefined;
  /** Restores only the files that a power cut has cut short, and makes no backup. `ref` must be the head. */
  repair?: boolean | undefined;
  /** Runs no `post_restore` hook. */
  skipHooks?: boolean | undefined;
  /** Whom the files belong to when root opens them. Default: the owner of the file replaced, or of the folder. */
  owner?: { uid: number; gid: number } | undefined;
}

/** What an open removes from one git repository. The backup has it. */
export interface TakenAway {
  /** Relative to the workspace; "." for its root. */
  repository: string;
  /** Newest first. */
  commits: { id: string; subject: string }[];
  branches: string[];
  tags: string[];
  stashes: { id: string; message: string }[];
  /** Its refs change, but are in git's reftable format, so the lists are empty. */
  refsUnknown?: boolean | undefined;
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
  takenAway: TakenAway[];
  /** Files of the checkpoint that were not restored, because something else is mounted there or it is read-only. */
  underMounts: string[];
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
