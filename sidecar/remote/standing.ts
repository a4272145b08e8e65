// A sidecar's place among those that share its remote. It lives in the store, so that a restart does not renew it:
// a sandbox that comes back after it was replaced must not pass for the replacement.
import { randomUUID } from "node:crypto";
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { directoryKey } from "../../core/workspace/directory-record.ts";
import type { Workspace } from "../../core/workspace/workspace.ts";

const schema = z.object({
  remote: z.string(),
  id: z.string(),
  /** As in a claim. It is 0 for files that lacked the remote's newest work from the start. */
  since: z.number(),
  /** The workspace began from what the remote had, or found it empty. */
  isFromRemote: z.boolean(),
});
export type Standing = z.infer<typeof schema>;

function pathOf({ store, dir }: Workspace): string {
  return store.statePath("sidecars", `${directoryKey(dir)}.json`);
}

export function newStanding(remote: string, since: number, isFromRemote = false): Standing {
  return { remote, id: randomUUID(), since, isFromRemote };
}

export function readStanding(workspace: Workspace, remote: string): Standing | undefined {
  try {
    const standing = schema.parse(JSON.parse(String(readIfPresent(pathOf(workspace)))));
    return standing.remote === remote ? standing : undefined;
  } catch {
    return undefined;
  }
}

export function writeStanding(workspace: Workspace, standing: Standing): void {
  try {
    writeFileAtomic(pathOf(workspace), JSON.stringify(standing));
  } catch {
    // A full disk must not stop a push. This process still knows it.
  }
}
