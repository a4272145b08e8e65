// Some providers end a sandbox at a set time, and may refuse to put that off.
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { findSandbox, type Side } from "../side.ts";

/** The least that a target must have left to be worth moving to. */
const USABLE_MS = 5 * 60_000;
/** The least that a target which is deleted at its deadline must have left, for the source to be deleted. */
const SOLE_COPY_MS = 15 * 60_000;

function timeUntil(deadline: Date): string {
  const seconds = Math.max(0, Math.round((deadline.getTime() - Date.now()) / 1000));
  return seconds < 120 ? `${seconds} seconds` : `${Math.round(seconds / 60)} minutes`;
}

/** Throws if the target is about to end. */
export async function checkTimeLeft(label: string, target: Sandbox, operation: Operation): Promise<void> {
  const end = await target.extend?.(operation);
  if (!end || end.deadline.getTime() - Date.now() >= USABLE_MS) return;
  const fate = end.keepsFiles ? "paused" : "deleted";
  throw new BentoError("CONFLICT", `${label} will be ${fate} in ${timeUntil(end.deadline)}, and can get no more time`, {
    hint: "It has reached the longest run that its plan allows. Pause and resume it, or name a new sandbox.",
  });
}

/** Why the target cannot be left with the only copy, if it cannot. */
export async function reasonToKeepSource(side: Side, operation: Operation): Promise<string | undefined> {
  const target = await findSandbox(side, operation);
  if (!target) return `${side.label} is gone`;
  const end = target.info.state === "running" ? await target.extend?.(operation) : undefined;
  if (!end || end.keepsFiles || end.deadline.getTime() - Date.now() >= SOLE_COPY_MS) return undefined;
  return `${side.label} will be deleted in ${timeUntil(end.deadline)}`;
}
