import type { AgentSummary } from "../../controller/agent/plan.ts";
import type { Failure } from "../../controller/fleet/fleet.ts";
import type { MergeReport } from "../../core/checkpoint/open/merge/merge.ts";
import { exitCodes } from "../../core/errors.ts";
import { shortRefName } from "../../core/extensions/git/refs.ts";
import { shellWord } from "../../core/shell-words.ts";
import { LOCAL_SCHEME, schemeOf } from "../../providers/address.ts";
import { type Line, styled } from "./styled.ts";

const MOST_LISTED = 20;

export interface TargetReport extends Partial<MergeReport> {
  target: string;
  backups?: string[] | undefined;
  withheld?: string[] | undefined;
  advice?: string[] | undefined;
  resume?: string | undefined;
  agent?: AgentSummary | undefined;
}

/** What became, or would become, of the target's own changes. */
export function describeMerge(
  { kept = [], conflicts = [], keptRefs = [] }: Partial<MergeReport>,
  dryRun: boolean,
): Line[] {
  const list = (heading: Line, paths: string[], most: number): Line[] => {
    const more = paths.length > most ? [`and ${paths.length - most} more (--json lists them)`] : [];
    return paths.length === 0
      ? []
      : [heading, ...[...paths.slice(0, most), ...more].map((path): Line => [`  ${path}`])];
  };
  const conflictHeading = dryRun
    ? "Changed on both sides. The source's version would win, and the backup would hold the target's:"
    : "Changed on both sides. The source's version won, and the backup holds the target's:";
  return [
    ...list([`${dryRun ? "Would keep" : "Kept"} what only the target changed:`], kept, MOST_LISTED),
    ...list([styled("yellow", conflictHeading)], conflicts, Infinity),
    ...keptRefs.map(
      ({ repository, was, ref }): Line => [
        `Both sides changed ${shortRefName(was)}${repository === "." ? "" : ` in ${repository}`}. The target's ${dryRun ? "would be" : "is"} kept as `,
        styled("cyan", ref),
      ],
    ),
  ];
}

/** What the user has to know about a workspace that has arrived somewhere. */
export function describeTarget(report: TargetReport): Line[] {
  const { target, backups: [backup, ...later] = [], withheld = [], advice = [], resume, agent } = report;
  const where = `${schemeOf(target) === LOCAL_SCHEME ? "--dir" : "--sandbox"} ${shellWord(target)}`;
  const reopen = (ref: string): string => `bento open ${ref} ${where}`;
  return [
    ...describeMerge(report, false),
    ...(backup ? [[`What ${target} held is backed up. Get it back with: `, styled("cyan", reopen(backup))]] : []),
    ...(later.length > 0 ? [[`What was written there during the migration is in ${later.join(" and ")}.`]] : []),
    ...withheld.map((item): Line => [styled("yellow", "Withheld: "), item]),
    ...advice.map((line): Line => [line]),
    ...(agent
      ? [[`Look in on ${agent.name} with: `, styled("cyan", `bento sandbox attach ${shellWord(target)}`)]]
      : []),
    ...(resume && !agent ? [["Resume the agent there with: ", styled("cyan", resume)]] : []),
  ];
}

export function describeAgent(agent: AgentSummary | undefined): string | undefined {
  const given = agent?.variables.length ? `, with this machine's ${agent.variables.join(", ")}` : "";
  return agent && `${agent.name} ${agent.version}${given}`;
}

export function describeFailure(label: string, { message, hint }: Failure): Line[] {
  const heading = message.startsWith(label) ? "error" : label;
  return [[styled("red", `${heading}: `), message], ...(hint ? hint.split("\n").map((line) => [`  ${line}`]) : [])];
}

/** A fleet's command exits as its first failure would have by itself. */
export function exitWithFirstFailure(results: { error?: Failure }[]): void {
  const failure = results.find(({ error }) => error)?.error;
  if (failure) process.exitCode = exitCodes[failure.code];
}
