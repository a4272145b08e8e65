import { withBentoErrors } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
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
    return { workspaceId: known ? id : undefined, head, checkpoints: listCheckpoints(store, id) };
  });
}
