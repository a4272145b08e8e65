import { readdirSync } from "node:fs";
import { runHook } from "../config/hooks.ts";
import { BentoError, isMissing, withBentoErrors } from "../errors.ts";
import { operationOf } from "../operation.ts";
import { loadWorkspace, realDir } from "../workspace/workspace.ts";
import { open } from "./open/open.ts";
import type { OpenOptions, OpenResult } from "./open/types.ts";
import { resolveCheckpoint } from "./read/resolve.ts";
import { save } from "./save/save.ts";

type Passed =
  | "signal"
  | "env"
  | "onProgress"
  | "onNote"
  | "ref"
  | "trust"
  | "allowExternal"
  | "keepLiveSessions"
  | "privateKeyFile";

export interface ForkOptions extends Pick<OpenOptions, Passed> {
  /** The workspace that `ref` is in. */
  dir: string;
  /** A new or empty directory. Default: `dir` itself, which is saved first. */
  into?: string | undefined;
  /** Starts the new line of history with a checkpoint that says what it is for. */
  message?: string | undefined;
}

export interface ForkResult {
  /** The fork's head: its own if it has a message, else the one it came from. */
  tag: string | undefined;
  digest: string;
  dir: string;
  /** For a fork in place: the checkpoint of the directory as it was before. */
  left?: { tag: string; digest: string } | undefined;
  opened: OpenResult;
}

function assertEmpty(dir: string): void {
  try {
    if (readdirSync(dir).length === 0) return;
  } catch (error) {
    if (isMissing(error)) return;
    throw error;
  }
  throw new BentoError("CONFLICT", `${dir} is not empty`, {
    hint: "Fork into a new directory, or use `bento open REF DIR` to replace what is there.",
  });
}

/** Starts another line of history at a checkpoint. */
export function fork({ dir: from, into = from, message, ...options }: ForkOptions): Promise<ForkResult> {
  return withBentoErrors(async () => {
    const operation = operationOf(options);
    const source = loadWorkspace(from, { env: options.env });
    const dir = realDir(into);
    let { ref } = options;
    let left: ForkResult["left"];
    if (dir !== source.dir) {
      assertEmpty(dir);
    } else if (source.known) {
      // Resolved first, since the save moves `latest`.
      const { checkpoint, workspaceId } = await resolveCheckpoint(source, ref, options);
      ref = workspaceId === source.id ? checkpoint.digest : ref;
      const { tag, digest } = await save({ ...operation, dir, message: "Before a fork", unattended: true });
      left = { tag, digest };
    }

    const opened = await open({ ...options, ref, dir, from });
    const { settings } = loadWorkspace(dir, { env: options.env });
    const variables = { BENTO_TAG: opened.tag ?? "", BENTO_DIGEST: opened.digest };
    await runHook("post_fork", { dir, settings, variables }, operation);
    const { tag, digest } = message
      ? await save({ ...operation, dir, message, unattended: true, allowEmpty: true })
      : opened;
    return { tag, digest, dir, left, opened };
  });
}
