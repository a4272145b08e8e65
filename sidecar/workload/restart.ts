import { BentoError } from "../../core/errors.ts";
import { agentRunBy } from "../../core/extensions/transcripts/sessions.ts";
import type { Env } from "../../core/operation.ts";
import type { RestartRequest } from "../control/protocol.ts";
import type { Workload } from "./child.ts";
import { requireProgram } from "./find-program.ts";
import { readLaunchRecord, writeLaunchRecord } from "./launch-record.ts";

/** The workload that a restart runs. Throws unless the sidecar's `state` allows one. */
export function restarted(current: Workload | undefined, request: RestartRequest, state: string): Workload {
  if (state !== "watching") {
    throw new BentoError("CONFLICT", `The workload cannot be restarted, because the sidecar is ${state}`);
  }
  if (!current) throw new BentoError("USAGE", "`bento watch` runs no workload");
  const command = commandAfter(current.command, request.command ?? []);
  const [program] = command;
  if (program === undefined) {
    throw new BentoError("USAGE", "There is no workload to restart", { hint: "Name one after --." });
  }
  // A slip of the finger must not end a workload that runs well.
  requireProgram(program, current.env);
  return { ...current, command, tty: request.tty ?? current.tty };
}

/** As for `migrate`, words that begin with an option are the agent's. */
function commandAfter(current: readonly string[], given: readonly string[]): readonly string[] {
  const [program = ""] = current;
  if (given[0]?.startsWith("-") && agentRunBy(program)) return [program, ...given];
  return given.length > 0 ? given : current;
}

/** So that the sandbox's next start, and its next move, run the same. */
export function recordRestart(dir: string, env: Env, { command, tty }: Workload): void {
  const launch = readLaunchRecord(dir, env)?.launch;
  if (!launch) return;
  // An earlier run of this launch may be noted as finished.
  const { BENTO_LAUNCH_ID: _id, ...sidecarEnv } = launch.sidecarEnv ?? {};
  writeLaunchRecord(dir, env, { ...launch, command, sidecarEnv: { ...sidecarEnv, BENTO_TTY: tty ? "1" : "0" } });
}
