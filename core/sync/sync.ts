import { runHook } from "../config/hooks.ts";
import { updateSettings, writeId } from "../config/settings.ts";
import { BentoError, withBentoErrors } from "../errors.ts";
import { parseRemote, repositoryName } from "../oci/reference.ts";
import type { RemoteOperation } from "../oci/repository.ts";
import { pushRecipients, type SharingOptions } from "../secrets/seal/envelope.ts";
import { loadWorkspace, type Workspace } from "../workspace/workspace.ts";
import type { Selection } from "./outgoing.ts";
import { type PullResult, pullCheckpoints } from "./pull.ts";
import { type PushResult, pushCheckpoints } from "./push.ts";

export { compareWithRemote } from "./compare.ts";
export { type FetchedCheckpoint, fetchCheckpoint } from "./fetch.ts";
export { recordCheckpoint } from "./local-tags.ts";
export { pruneRemote } from "./prune.ts";
export { type PullResult, type PushResult, pullCheckpoints, pushCheckpoints };

interface SyncOptions extends RemoteOperation {
  dir: string;
  /** Default: `remote` in bento.yaml. */
  remote?: string | undefined;
  /** Writes `remote` to a bento.yaml that has none, once the transfer has worked. Default: true. */
  remember?: boolean | undefined;
}

export interface PushOptions extends SyncOptions, Selection, SharingOptions {
  /** Moves diverged names all the same. What they named stays on the remote under an alias. */
  force?: boolean | undefined;
  /** Sends every blob again, whatever the remote claims to have. */
  repair?: boolean | undefined;
  /** Runs no `pre_push` or `post_push` hook. */
  skipHooks?: boolean | undefined;
}

export interface PullOptions extends SyncOptions {
  /** Only the checkpoint with this tag or digest. */
  tag?: string | undefined;
  privateKeyFile?: string | undefined;
}

/** The remote that bento.yaml names, with a relative directory taken from the workspace. */
export function configuredRemote({ settings, dir }: Workspace): string | undefined {
  return settings.remote ? repositoryName(parseRemote(settings.remote, dir)) : undefined;
}

function chooseRemote(workspace: Workspace, given: string | undefined, command: string): string {
  const remote = given === undefined ? configuredRemote(workspace) : repositoryName(parseRemote(given));
  if (remote) return remote;
  const arrived = workspace.settings.untrusted?.remote;
  throw new BentoError("USAGE", "This workspace has no remote", {
    hint: arrived
      ? `Its checkpoint names ${arrived}. Approve that with \`bento trust\`, or run \`bento ${command} REMOTE\`.`
      : `Name one, as in \`bento ${command} ghcr.io/you/app\`. It is remembered in bento.yaml.`,
  });
}

function rememberRemote({ dir, settings }: Workspace, remote: string, options: SyncOptions): void {
  if (options.remember === false || settings.remote) return;
  updateSettings(dir, (document) => document.set("remote", remote));
  options.onNote?.(`Remembered ${remote} as this workspace's remote`);
}

/** Pushes a workspace's checkpoints, newest first. Check `diverged` in the result: it is not thrown. */
export function push(options: PushOptions): Promise<PushResult> {
  return pushWorkspace(options);
}

/** `push`, for a caller that will follow a carrier with a whole image. */
export function pushWorkspace(options: PushOptions & { mayCarry?: boolean }): Promise<PushResult> {
  return withBentoErrors(async () => {
    const workspace = loadWorkspace(options.dir, options);
    const { dir, store, settings, env } = workspace;
    const remote = chooseRemote(workspace, options.remote, "push");
    const recipients = await pushRecipients(settings, options, env);
    const hook = { dir, settings, variables: { BENTO_REMOTE: remote } };
    if (!options.skipHooks) await runHook("pre_push", hook, options);
    // A hook may have made the workspace's first checkpoint.
    const workspaceId = workspace.known ? workspace.id : loadWorkspace(dir, { env }).id;
    const result = await pushCheckpoints({ ...options, store, workspaceId, remote, recipients });
    rememberRemote(workspace, remote, options);
    if (!options.skipHooks) await runHook("post_push", hook, options);
    return result;
  });
}

/** Pulls a remote's checkpoints into the store, and changes no working file. Check `diverged` in the result. */
export function pull(options: PullOptions): Promise<PullResult> {
  return withBentoErrors(async () => {
    const workspace = loadWorkspace(options.dir, options);
    const { dir, store, known, id } = workspace;
    const remote = chooseRemote(workspace, options.remote, "pull");
    const result = await pullCheckpoints({ ...options, store, workspaceId: known ? id : undefined, remote });
    if (!known) writeId(dir, result.workspaceId);
    rememberRemote(workspace, remote, options);
    return result;
  });
}
