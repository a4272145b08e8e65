// Which of two diverged histories `latest` should name. Nothing here reads the clock or the remote.
import type { Claim } from "./claim.ts";

/** An old pod, or a node that comes back, is stopped well within this time. */
export const PATIENCE_MS = 120_000;

/** Times are in milliseconds since 1970. */
export interface Contest {
  own: Claim;
  /** The claim on the remote. */
  holder: Claim | undefined;
  /** Whether `latest` is of a workspace that this sidecar has never had to do with. */
  isUnrelated: boolean;
  /** Whether `latest` is a sidecar's, and not what a person pushed. */
  isAutomatic: boolean;
  /** Since when `latest` has been seen to stay the same. */
  standingSince: number;
  /** When the files here last changed. */
  changedAt: number;
  /** Whether this sidecar was down, suspended or cut off from the remote at that time. */
  wasAway(time: number): boolean;
  now: number;
}

export function outranks(own: Claim, holder: Claim | undefined): boolean {
  if (!holder || holder.id === own.id) return own.since > 0;
  return own.since > holder.since || (own.since === holder.since && own.id > holder.id);
}

/** Whether `latest` should move to this sidecar's head. */
export function takesLatest(contest: Contest): boolean {
  const { own, holder, standingSince, changedAt, now } = contest;
  if (contest.isUnrelated) return false;
  // A replacement's work counts, even if the sandbox that it replaces saves later.
  if (contest.isAutomatic && outranks(own, holder)) return true;
  // The replacement has come and gone, as in a failed rollout, while the work went on here.
  const hasOutlived = holder?.ended !== undefined && changedAt > holder.ended && !contest.wasAway(holder.since);
  if (contest.isAutomatic && hasOutlived) return true;
  // Nobody works on `latest` any more, and somebody works here.
  return now - standingSince >= PATIENCE_MS && changedAt > standingSince;
}
