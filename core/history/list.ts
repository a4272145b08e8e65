import { withBentoErrors } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
import { prunedParents } from "./ancestry.ts";
import { type CheckpointSummary, listCheckpoints } from "./tags.ts";

export interface History {
  /** Absent until the directory has been saved or opened. */
  workspaceId?: string | undefined;
  /** The digest that the directory was last saved as or opened from. */
  head?: string | undefined;
  /** Oldest first. */
  checkpoints: CheckpointSummary[];
}

export function list(options: Operation & { dir: string }): Promise<History> {
  return withBentoErrors(async () => {
    const { store, id, known, head } = loadWorkspace(options.dir, options);
    return {
      workspaceId: known ? id : undefined,
      head,
      checkpoints: bridgeGaps(listCheckpoints(store, id), () => prunedParents(store, id)),
    };
  });
}

/** A parent may have been removed, or have stayed behind in a migration. */
function bridgeGaps(checkpoints: CheckpointSummary[], readLinks: () => Map<string, string>): CheckpointSummary[] {
  const listed = new Set(checkpoints.map(({ digest }) => digest));
  let links: Map<string, string> | undefined;
  return checkpoints.map((checkpoint) => {
    let ancestor = checkpoint.parent;
    if (ancestor === undefined || listed.has(ancestor)) return checkpoint;
    links ??= readLinks();
    for (let left = links.size; ancestor !== undefined && !listed.has(ancestor) && left > 0; left--)
      ancestor = links.get(ancestor);
    return ancestor !== undefined && listed.has(ancestor) ? { ...checkpoint, ancestor } : checkpoint;
  });
}
