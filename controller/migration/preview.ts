import type { MergeReport } from "../../core/checkpoint/open/merge/merge.ts";
import { previewMerge } from "../../core/checkpoint/open/merge/preview.ts";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { findEngine } from "../engine/install.ts";
import { type ConnectedSide, connectSide, type Side } from "../side.ts";

/** `unrelated`: the sides come from no common checkpoint. `unknown`: one of them could not be read. */
export type MergePreview = MergeReport | "unrelated" | "unknown";

/** What would become of the target's own changes. It starts, installs and saves nothing. */
export async function previewTarget(
  source: ConnectedSide | undefined,
  side: Side,
  sandbox: Sandbox,
  operation: Operation,
): Promise<MergePreview> {
  const engineCommand =
    source && sandbox.info.state === "running" && (await findEngine(sandbox, { ...operation, label: side.label }));
  if (!source || !engineCommand) return "unknown";
  let target: ConnectedSide | undefined;
  try {
    // As a source, it prepares nothing for receiving.
    target = await connectSide(side, sandbox, { ...operation, role: "source", transferId: "plan", engineCommand });
    const { ancestors, hops } = await source.endpoint.call("ancestry", {}, operation);
    const { base, side: ours } = await target.endpoint.call(
      "targetChanges",
      { related: [...ancestors, ...hops] },
      operation,
    );
    if (base === undefined || !ours) return "unrelated";
    const paths = ours.changes.map(({ path }) => path);
    return previewMerge(ours, await source.endpoint.call("sourceChanges", { base, paths }, operation));
  } catch (error) {
    if (!(error instanceof BentoError) || error.code === "ABORTED") throw error;
    if (!target && error.code === "NOT_FOUND") return "unrelated";
    operation.onNote?.(`Cannot compare the two sides: ${error.message}`);
    return "unknown";
  } finally {
    await target?.endpoint.close();
  }
}
