// In a rollout the old sandbox works on after the new one has restored. What it pushes then is brought in here,
// whole or not at all.
import { join } from "node:path";
import { workingChanges } from "../../core/checkpoint/diff/working-changes.ts";
import { commonCheckpoint } from "../../core/checkpoint/open/merge/base.ts";
import { openMerging } from "../../core/checkpoint/open/open.ts";
import { isOutside } from "../../core/format/entry.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import type { Env } from "../../core/operation.ts";
import { withRemote } from "../../core/sync/carriers.ts";
import { lineageOf } from "../../core/sync/lineage.ts";
import { fetchCheckpoint } from "../../core/sync/sync.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { openFiles } from "../workload/processes.ts";

export interface LateWork {
  dir: string;
  env: Env;
  remote: string;
  /** The old sandbox's newest checkpoint. */
  digest: string;
  allowExternal: boolean | undefined;
  signal: AbortSignal;
}

/** The paths that changed here, or why none did. Undefined if the head has that work already. */
export type Outcome = { changed: string[] } | { obstacle: string } | undefined;

export async function bringIn({ dir, env, remote, digest, allowExternal, signal }: LateWork): Promise<Outcome> {
  const operation = { env, signal };
  const workspace = loadWorkspace(dir, operation);
  const { store, id, head } = workspace;
  const own = new Set(head ? await lineageOf(store, id).chain(head) : []);
  if (own.has(digest)) return undefined;
  const ancestors = await withRemote(parseRemote(remote), "pull", operation, (repository) =>
    lineageOf(store, id, repository).chain(digest, (at) => own.has(at)),
  );
  return store.keepingBlobs(operation, async () => {
    const base = await commonCheckpoint(workspace, ancestors, {});
    if (!base) return { obstacle: "the two have no checkpoint in common" };
    const { label } = await fetchCheckpoint(store, `${remote}@${digest}`, operation);
    if (JSON.stringify(label.system) !== JSON.stringify(base.label.system))
      return { obstacle: "it has system changes" };
    // Only files in the workspace can be merged.
    const outside = (await workingChanges(workspace, base, operation)).changes.find(({ path }) => isOutside(path));
    if (outside) return { obstacle: `${outside.path} has changed here` };

    const options = { ...operation, dir, ref: digest, allowExternal, skipHooks: true };
    let obstacle: string | undefined;
    const result = await openMerging(options, {
      ancestors,
      mayPostpone: false,
      accepts({ merged, added, replaced, deleted, missingSecrets }) {
        const [conflict = merged?.keptRefs[0]?.was] = merged?.conflicts ?? [];
        const masked = missingSecrets.find((path) => added.includes(path) || replaced.includes(path));
        // A process would go on writing to the file that was replaced, and nobody would ever see that.
        const held = openFiles();
        const inUse = [...replaced, ...deleted].find((path) => held.has(join(dir, path)));
        if (conflict) obstacle = `both have changed ${conflict}`;
        else if (masked) obstacle = `${masked} needs a key that is not here`;
        else if (inUse) obstacle = `${inUse} is open here`;
        return obstacle === undefined;
      },
    });
    const { added, replaced, deleted, external } = result;
    return obstacle ? { obstacle } : { changed: [...added, ...replaced, ...deleted, ...external] };
  });
}
