// The system changes of a migration's two sides. The code for them loads only where there are any to look for.
import { BentoError, messageOf } from "../../core/errors.ts";
import { type Checkpoint, loadCheckpoint } from "../../core/format/manifest.ts";
import { assertSharesRoot } from "../../sidecar/system.ts";
import type { Requests } from "../protocol.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

export async function checkSystemSide(side: OwnSide): Promise<void> {
  const status = await side.sidecar?.status(side);
  if (status) assertSharesRoot(side.dir, side.env, status.workload !== undefined);
}

export function assertSavedSystem({ label }: Checkpoint): void {
  if (label.system) return;
  throw new BentoError("CONFLICT", "It is stopped, and its last checkpoint has no system changes", {
    hint: "Start it and migrate again, or go without them (--no-system).",
  });
}

export async function noteLeftBehind(side: OwnSide): Promise<void> {
  try {
    const { describeLeftBehind } = await import("../../core/system/left-behind.ts");
    const line = describeLeftBehind(workspaceOf(side), side);
    if (line) side.onNote?.(line);
  } catch (error) {
    // It is only advice, and some sandboxes cannot tell.
    if (!(error instanceof BentoError)) side.onNote?.(`Could not look for system changes: ${messageOf(error)}`);
  }
}

export async function findUncarried(side: OwnSide): Promise<string | undefined> {
  return (await import("../../core/system/left-behind.ts")).describeUncarried(workspaceOf(side), side);
}

/** Runs before the workspace is opened, so that a refusal changes nothing. */
export async function receiveSystem(side: OwnSide, { digest, system, final }: Requests["open"]): Promise<void> {
  const workspace = workspaceOf(side);
  const label = loadCheckpoint(workspace.store, digest).label.system;
  if (!label) return;
  if (!system || !side.sandbox) {
    const remedy = side.sandbox ? "--system applies them" : "`bento migrate --system --trust` takes them to a sandbox";
    if (final) side.onNote?.(`The checkpoint's system changes are kept with it, and not applied here: ${remedy}`);
    return;
  }
  if (!system.isTrusted) {
    throw new BentoError("CONFLICT", "The checkpoint has system changes, which can replace any program here", {
      hint: "Look at them with `bento inspect`, and pass --trust; or go without them (--no-system).",
    });
  }
  await checkSystemSide(side);
  if (system.otherImage) {
    const { otherBase } = await import("../../core/system/base-image.ts");
    const { readSystemRecord } = await import("../../core/system/record.ts");
    throw otherBase(readSystemRecord(workspace.store, label), system.otherImage);
  }
  const { applySystem } = await import("../../core/system/apply.ts");
  await workspace.store.keepingBlobs(side, () => applySystem(workspace, label, { ...side, undoId: system.undoId }));
}

export async function revertSystem(side: OwnSide, undoId: string | undefined): Promise<void> {
  if (undoId !== undefined) await (await import("../../core/system/apply.ts")).undoSystem(workspaceOf(side), undoId);
}
