import { runHook } from "../../core/config/hooks.ts";
import { LATEST } from "../../core/history/tags.ts";
import type { Env } from "../../core/operation.ts";
import { type PushResult, push } from "../../core/sync/sync.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { type Log, noteOnce } from "../log.ts";
import type { PusherOptions } from "./pusher.ts";

export interface RemoteOptions {
  dir: string;
  env: Env;
  log: Log;
  remote: string;
  /** A checkpoint that the workspace continues, although no parent link says so. */
  lostHead(): string | undefined;
}

/** Pushes one checkpoint, and says once if the remote has another history. */
export function checkpointPusher({ dir, env, log, remote, lostHead }: RemoteOptions): PusherOptions["push"] {
  const onNote = noteOnce(log);
  let warned = false;
  return async (digest, isHead, signal) => {
    const operation = { env, signal, onNote };
    const { settings, store } = loadWorkspace(dir, { env });
    if (!store.hasBlob({ digest })) return false;
    const hook = { dir, settings, variables: { BENTO_REMOTE: remote } };
    await runHook("pre_push", hook, operation);
    // `latest` goes with the newest checkpoint only, and a slow hook can have let another save in.
    const digests = [...new Set([(isHead && loadWorkspace(dir, { env }).head) || digest, digest])];
    const send = (force: boolean): Promise<PushResult> =>
      push({ ...operation, dir, remote, digests, force, remember: false, skipHooks: true });
    let result = await send(false);
    const bytesSent = result.bytesSent;
    if (result.diverged.length > 0 && result.diverged.every((one) => one.remote === lostHead()))
      result = await send(true);

    const diverged = result.diverged.find(({ tag }) => tag === LATEST);
    if (diverged && !warned) {
      const message = `The remote has another history, perhaps another sidecar's. Its "latest" stays; this work is in ${diverged.keptAs}`;
      log.warn({ remote, theirs: diverged.remote }, message);
    }
    if (isHead) warned = diverged !== undefined;
    const tags = result.pushed.map(({ tag }) => tag);
    if (tags.length > 0) {
      log.info({ digest, tags, bytesSent }, `Pushed ${tags.join(", ")}`);
      await runHook("post_push", hook, operation);
    }
    return tags.length > 0;
  };
}
