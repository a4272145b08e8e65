import { open } from "../../core/checkpoint/open/open.ts";
import { recordWrittenAt } from "../../core/workspace/directory-record.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { logFailure, noteOnce } from "../log.ts";
import type { RestoreOptions } from "./restore.ts";

/** No machine has lost power and come back in less. */
const JUST_OPENED_MS = 3000;

/** Restores the files that a power cut has cut short, before the workload or a save can take them for work. */
export async function repairAfterPowerCut({ dir, env, log, signal }: RestoreOptions): Promise<void> {
  try {
    const { head, record } = loadWorkspace(dir, { env });
    if (head === undefined || record?.opening) return;
    const { replaced } = await open({ dir, env, signal, onNote: noteOnce(log), ref: head, repair: true });
    if (replaced.length === 0) return;
    log.warn({ items: replaced.slice(0, 100) }, `Restored ${replaced.length} files that had not reached the disk`);
  } catch (error) {
    // A save refuses such files, and says so.
    if (!signal.aborted) logFailure(log, "warn", "Could not check the files for damage from a power cut", error);
  }
}

/** For a sidecar that is started on files that are in place. After a migration, the check would add to the pause. */
export async function repairUnlessJustOpened(context: RestoreOptions): Promise<void> {
  const { store, dir } = loadWorkspace(context.dir, { env: context.env });
  if (Date.now() - (recordWrittenAt(store, dir) ?? 0) > JUST_OPENED_MS) await repairAfterPowerCut(context);
}
