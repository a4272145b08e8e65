// The system changes of a new checkpoint. Most workspaces have none, and load none of the code for them.
import type { Label } from "../../format/label.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import type { Descriptor } from "../../oci/spec.ts";
import type { Store } from "../../oci/store.ts";
import type { Recording } from "./record.ts";
import type { OwnSaveOptions } from "./types.ts";

/** This sandbox's if they are asked for, and else the head's. */
export async function systemOf(
  { workspace, head, policy }: Recording,
  options: Omit<OwnSaveOptions, "dir">,
): Promise<Label["system"]> {
  if (options.system) {
    const { captureSystem } = await import("../../system/capture.ts");
    return captureSystem(workspace, { ...options.system, rules: policy.rules }, options);
  }
  if (options.dropsSystem) return undefined;
  const inherited = head?.label.system;
  if (!inherited || (await import("../../system/record.ts")).completeRecord(workspace.store, inherited))
    return inherited;
  options.onNote?.(
    `warning: the system changes of ${head.digest} are not in the store, so later checkpoints lack them`,
  );
  return undefined;
}

/** The index entries that keep a checkpoint's system changes in the store, and send them with it. */
export async function systemEntries(store: Store, checkpoint: Checkpoint): Promise<Descriptor[]> {
  const { system } = checkpoint.label;
  return system ? [await (await import("../../system/record.ts")).attachSystem(store, checkpoint, system)] : [];
}
