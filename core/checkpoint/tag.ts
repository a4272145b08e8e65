import { BentoError, withBentoErrors } from "../errors.ts";
import { loadCheckpoint } from "../format/manifest.ts";
import { assertOwnTag, isAutomaticTag, unknownReference, withTags } from "../history/tags.ts";
import { tagOf } from "../oci/layout.ts";
import type { Operation } from "../operation.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
import { resolveCheckpoint } from "./read/resolve.ts";

export interface TagResult {
  tag: string;
  digest: string;
  /** The other checkpoint that had this name until now. */
  movedFrom?: string | undefined;
}

/** Names a checkpoint. A name that is in use moves, and the checkpoint that had it stays in the history. */
export function tagCheckpoint(dir: string, ref: string, tag: string, operation: Operation = {}): Promise<TagResult> {
  return withBentoErrors(async () => {
    assertOwnTag(tag);
    const workspace = loadWorkspace(dir, operation);
    return workspace.store.keepingBlobs(operation, async () => {
      const { checkpoint, workspaceId } = await resolveCheckpoint(workspace, ref, operation);
      const result: TagResult = { tag, digest: checkpoint.digest };
      await workspace.store.layout(workspace.known ? workspace.id : workspaceId).update((entries) => {
        result.movedFrom = entries.find((entry) => tagOf(entry) === tag && entry.digest !== checkpoint.digest)?.digest;
        return withTags(entries, checkpoint, [tag]);
      }, operation);
      return result;
    });
  });
}

/** Removes a name that a user gave. Its checkpoint stays. */
export function removeTag(dir: string, tag: string, operation: Operation = {}): Promise<TagResult> {
  return withBentoErrors(async () => {
    if (isAutomaticTag(tag)) {
      throw new BentoError("USAGE", `${tag} is one of bento's own tags`, {
        hint: "`bento gc` removes old checkpoints.",
      });
    }
    const { store, id } = loadWorkspace(dir, operation);
    const layout = store.layout(id);
    let digest = "";
    await layout.update(async (entries) => {
      const named = entries.find((entry) => tagOf(entry) === tag);
      if (!named) throw unknownReference(layout, tag);
      digest = named.digest;
      const others = entries.filter((entry) => entry !== named);
      return withTags(others, loadCheckpoint(store, digest), []);
    }, operation);
    return { tag, digest };
  });
}
