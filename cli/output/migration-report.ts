import type { AgentSummary } from "../../controller/agent/plan.ts";
import type { Failure } from "../../controller/fleet/fleet.ts";
import { exitCodes } from "../../core/errors.ts";
import { shellWord } from "../../core/shell-words.ts";
import { LOCAL_SCHEME, schemeOf } from "../../providers/address.ts";
import { type Line, styled } from "./styled.ts";

export interface TargetReport {
  target: string;
  backups?: string[] | undefined;
  withheld?: string[] | undefined;
  advice?: string[] | undefined;
  resume?: string | undefined;
  agent?: AgentSummary | undefined;
}

/** What the user has to know about a workspace that has arrived somewhere. */
export function describeTarget({
  target,
  backups = [],
  withheld = [],
  advice = [],
  resume,
  agent,
}: TargetReport): Line[] {
  const where = `${schemeOf(target) === LOCAL_SCHEME ? "--dir" : "--sandbox"} ${shellWord(target)}`;
  const reopen = (ref: string): string => `bento open ${ref} ${where}`;
  return [
    ...backups.map(
      (ref): Line => [`What ${target} held is backed up. Get it back with: `, styled("cyan", reopen(ref))],
    ),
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
