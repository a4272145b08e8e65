// Which checkpoints a policy keeps. Nothing here reads the clock or the disk.

import { parseDuration } from "../config/duration.ts";
import { DEFAULT_KEEP_LAST } from "../config/schema.ts";
import type { Settings } from "../config/settings.ts";
import { type CheckpointSummary, isAutomaticTag, LATEST, PRE_OPEN } from "./tags.ts";

const HOUR_MS = 3_600_000;
const DAY_MS = 24 * HOUR_MS;

export interface Tier {
  maxAgeMs: number;
  /** Keeps the last checkpoint of each interval of this length. Absent keeps all, and 0 keeps none. */
  resolutionMs?: number | undefined;
}

/** A checkpoint stays if any rule keeps it. */
export interface RetentionPolicy {
  keepLast?: number | undefined;
  tiers?: Tier[] | undefined;
  /** Keeps checkpoints that a user named. */
  keepTagged: boolean;
}

const DEFAULT_TIERS: Tier[] = [
  { maxAgeMs: HOUR_MS },
  { maxAgeMs: DAY_MS, resolutionMs: HOUR_MS },
  { maxAgeMs: 7 * DAY_MS, resolutionMs: DAY_MS },
];

function configuredTiers({ retention }: Settings): Tier[] | undefined {
  if (!retention?.tiers?.length) return undefined;
  return retention.tiers.map(({ max_age, resolution }) => ({
    maxAgeMs: parseDuration(max_age),
    resolutionMs: resolution === undefined ? undefined : parseDuration(resolution),
  }));
}

/** The policy of `watch` and the sidecar. It runs unattended, so it never removes a named checkpoint. */
export function automaticPolicy(settings: Settings): RetentionPolicy {
  return {
    tiers: configuredTiers(settings) ?? DEFAULT_TIERS,
    keepLast: settings.retention?.keep_last,
    keepTagged: true,
  };
}

/** The policy of `gc`. As in Go bento, a count of 0 means that none was given. */
export function manualPolicy(
  settings: Settings,
  flags: { keepLast?: number | undefined; keepTagged?: boolean | undefined },
): RetentionPolicy {
  const tiers = flags.keepLast ? undefined : configuredTiers(settings);
  return {
    tiers,
    keepLast: flags.keepLast || settings.retention?.keep_last || (tiers ? undefined : DEFAULT_KEEP_LAST),
    keepTagged: flags.keepTagged ?? settings.retention?.keep_tagged ?? true,
  };
}

/** Checkpoints that neither age nor a size cap removes. The highest `cp-N` stays so that no number is given twice. */
export function pinnedCheckpoints(history: CheckpointSummary[], { keepTagged }: RetentionPolicy): Set<string> {
  const numberOf = (tag: string): number => Number(/^cp-(\d+)$/.exec(tag)?.[1] ?? 0);
  const highest = history.flatMap(({ tags }) => tags).reduce((most, tag) => Math.max(most, numberOf(tag)), 0);
  const pins = (tag: string): boolean =>
    tag === LATEST || tag === PRE_OPEN || tag === `cp-${highest}` || (keepTagged && !isAutomaticTag(tag));
  return new Set(history.filter(({ tags }) => tags.some(pins)).map(({ digest }) => digest));
}

/** The digests that stay. `history` is oldest first, and `now` in milliseconds since 1970. */
export function retainedCheckpoints(history: CheckpointSummary[], policy: RetentionPolicy, now: number): Set<string> {
  const kept = pinnedCheckpoints(history, policy);
  const tiers = policy.tiers?.toSorted((a, b) => a.maxAgeMs - b.maxAgeMs) ?? [];
  // Intervals are fixed on the calendar. Measured from now, they would slide, and steady saving would
  // push each checkpoint out of its interval before it reached the next tier.
  const filled = new Set<string>();
  for (const [rank, { digest, created, origin }] of history.toReversed().entries()) {
    const time = Date.parse(created);
    const interval = (length: number): string => `${length} ${Math.floor(time / length)} ${origin}`;
    const tier = tiers.find(({ maxAgeMs }) => now - time <= maxAgeMs);
    const length = tier?.resolutionMs;
    const keptByTier = tier && (length === undefined || (length > 0 && !filled.has(interval(length))));
    const ageUnknown = tiers.length > 0 && Number.isNaN(time);
    if (keptByTier || ageUnknown || rank < (policy.keepLast ?? 0)) kept.add(digest);
    for (const { resolutionMs } of tiers) if (resolutionMs) filled.add(interval(resolutionMs));
  }
  return kept;
}
