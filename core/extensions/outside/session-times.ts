// An agent that deletes sessions by their age would delete an old one as soon as it has been restored.
import { mkdirSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import type { Agent } from "../extension.ts";
import { statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { findQuietly } from "../transcripts/sessions.ts";
import { type Json, objectOf, parseObject } from "../transcripts/transcript.ts";

const DAY_MS = 24 * 60 * 60_000;
/** A restored session has at least the rest of the agent's period left. */
const OLD_FROM_SHARE = 1 / 4;

const recordFile = (host: Host): string => join(host.stagingDir, "session-times.json");
const records = new WeakMap<Host, Json>();

/** By file: the time that it was given, and the one that it had. */
function recordOf(host: Host): Json {
  if (!records.has(host)) records.set(host, objectOf(parseObject(textOf(recordFile(host))).times));
  return records.get(host) as Json;
}

/** When a file's content last changed, given its time now. Renewing must not make it look newer than a later copy. */
export function timeOfContent(host: Host, file: string, mtimeMs: number): number {
  const times = recordOf(host)[file];
  return Array.isArray(times) && Math.abs(times[0] - mtimeMs) < 1 ? Number(times[1]) : mtimeMs;
}

/** Gives the old ones among the restored files a recent time. Their order stays, so the last session is still last. */
export function renewSessionTimes(host: Host, agent: Agent, restored: ReadonlySet<string>): void {
  const days = agent.cleansUpAfterDays?.(host);
  if (days === undefined) return;
  const oldBefore = Date.now() - days * DAY_MS * OLD_FROM_SHARE;
  const files = findQuietly(host, agent).flatMap(({ path, source, session }) => {
    const mtimeMs = statOf(source)?.mtimeMs;
    return mtimeMs === undefined ? [] : [{ path, source, session, mtimeMs }];
  });
  const old = files
    .filter(
      ({ path, mtimeMs }) => mtimeMs < oldBefore && restored.has(path) && agent.locate(host, path)?.policy !== "memory",
    )
    .sort((a, b) => b.mtimeMs - a.mtimeMs);
  if (old.length === 0) return;
  const recent = files.filter(({ session, mtimeMs }) => session && mtimeMs >= oldBefore);
  let next = Math.floor(recent.reduce((oldest, { mtimeMs }) => Math.min(oldest, mtimeMs), Date.now()));
  const times = recordOf(host);
  for (const { source, session, mtimeMs } of old) {
    next -= 10;
    times[source] = [next, timeOfContent(host, source, mtimeMs)];
    if (session) agent.markUsed?.(source, new Date(next));
    utimesSync(toNative(source), new Date(), new Date(next));
  }
  mkdirSync(host.stagingDir, { recursive: true, mode: 0o700 });
  writeFileAtomic(recordFile(host), JSON.stringify({ version: 1, times }), { mode: 0o600 });
}
