import { posix } from "node:path";
import { agentRunBy } from "../../core/extensions/transcripts/sessions.ts";

export interface WorkloadSummary {
  command: string[];
  /** `stopped`: it has moved away, or its sidecar has ended. */
  state: "running" | "frozen" | "exited" | "stopped";
  exitCode?: number | undefined;
  /** The extension of the agent that the command runs. */
  agent?: string | undefined;
}

interface WorkloadFacts {
  command?: readonly string[] | undefined;
  exitCode?: number | undefined;
  sidecar?: { state?: string | undefined; workload?: unknown } | null | undefined;
}

/** Programs that only start the one that their arguments name. */
const LAUNCHER = /^(?:(?:ba|da|z)?sh|env|exec|npx|bunx|node|nice|tmux)$/;

/** Undefined where nothing was ever run. */
export function summarizeWorkload({ command, exitCode, sidecar }: WorkloadFacts): WorkloadSummary | undefined {
  if (!command?.length) return undefined;
  const names = command.flatMap((word) => word.split(/[\s;&|]+/)).map((word) => posix.basename(word));
  const programs = LAUNCHER.test(names[0] ?? "") ? names : names.slice(0, 1);
  const alive = sidecar?.state === "frozen" ? "frozen" : "running";
  return {
    command: [...command],
    state: exitCode !== undefined ? "exited" : sidecar?.workload ? alive : "stopped",
    exitCode,
    agent: programs.map(agentRunBy).find(Boolean),
  };
}
