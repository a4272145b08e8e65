import { type Checkpoint, loadCheckpoint } from "../../../format/manifest.ts";
import type { Operation } from "../../../operation.ts";
import { lineageOf } from "../../../sync/lineage.ts";
import { isRecreated, type Workspace } from "../../../workspace/workspace.ts";

/** The newest checkpoint that this directory comes from, among those that the other side comes from. */
export async function commonCheckpoint(
  workspace: Workspace,
  theirs: readonly string[],
  { onNote }: Operation,
): Promise<Checkpoint | undefined> {
  const { store, id, head } = workspace;
  if (isRecreated(workspace)) return undefined;
  const known = new Set(theirs);
  const digest = head && (await lineageOf(store, id).chain(head)).find((own) => known.has(own));
  if (!digest) return undefined;
  const base = store.hasBlob({ digest }) ? loadCheckpoint(store, digest) : undefined;
  if (base?.shards.every((shard) => store.hasBlob(shard))) return base;
  onNote?.(
    "The checkpoint that both sides come from has been removed, so the target's own changes cannot be told apart. They will be in its backup only.",
  );
  return undefined;
}
