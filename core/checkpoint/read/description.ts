import type { Shard } from "../../format/manifest.ts";
import { isRemoteReference, parseReference, repositoryName } from "../../oci/reference.ts";
import type { Operation } from "../../operation.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { type Resolved, resolveCheckpoint } from "./resolve.ts";

export interface Described extends Resolved {
  /** Downloads those of these shards that the store lacks. */
  fetchShards(shards: Shard[]): Promise<void>;
  /** Downloads the whole checkpoint, if it has system changes that the store lacks. */
  fetchSystem(): Promise<void>;
}

/** Resolves a reference without downloading any files, for commands that need few or none. */
export async function resolveDescription(
  workspace: Workspace,
  ref: string | undefined,
  operation: Operation,
): Promise<Described> {
  const resolved = await resolveCheckpoint(workspace, ref, { ...operation, wantsShard: () => false });
  async function fetch(wantsShard?: (shard: { digest: string }) => boolean): Promise<void> {
    const { configuredRemote } = await import("../../sync/sync.ts");
    const remote = ref && isRemoteReference(ref) ? repositoryName(parseReference(ref)) : configuredRemote(workspace);
    // What is missing is reported when it is read.
    if (remote === undefined) return;
    // By digest, since the tag may have moved meanwhile.
    await resolveCheckpoint(workspace, `${remote}@${resolved.checkpoint.digest}`, { ...operation, wantsShard });
  }
  return {
    ...resolved,
    async fetchShards(shards) {
      const missing = new Set(shards.filter((shard) => !workspace.store.hasBlob(shard)).map(({ digest }) => digest));
      if (missing.size > 0) await fetch(({ digest }) => missing.has(digest));
    },
    async fetchSystem() {
      const { system } = resolved.checkpoint.label;
      if (system && !workspace.store.hasBlob(system)) await fetch();
    },
  };
}
