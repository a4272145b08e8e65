import type { Label } from "../../format/label.ts";
import type { Recording } from "./record.ts";
import type { SaveOptions } from "./types.ts";

/** The system changes that a new checkpoint has. Most workspaces have none, and load none of this code. */
export async function systemOf({ workspace, head, policy }: Recording, options: SaveOptions): Promise<Label["system"]> {
  if (options.system) {
    const { captureSystem } = await import("../../system/capture.ts");
    return captureSystem(workspace, { ...options.system, rules: policy.rules }, options);
  }
  const inherited = head?.label.system;
  return inherited && (await import("../../system/record.ts")).completeRecord(workspace.store, inherited) && inherited;
}
