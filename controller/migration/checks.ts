// Reasons to refuse a migration that would succeed in copying, and leave the user without their work.
import { BentoError } from "../../core/errors.ts";
import { runnableAgent } from "../../core/extensions/agents/programs/index.ts";
import type { Operation } from "../../core/operation.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { Sandbox, SandboxInfo } from "../../providers/provider.ts";
import type { AgentOptions } from "../agent/plan.ts";
import type { ConnectedSide } from "../side.ts";
import type { HandOver } from "./hand-over.ts";
import { MIGRATION_LABEL } from "./obtain-sandbox.ts";

const RECOVERY = "If it has pushed checkpoints, `bento open REPOSITORY:latest TARGET` starts from the newest.";

/** What a shell, a terminal, a runtime or bento itself sets, and what describes one machine only. */
const AMBIENT_VARIABLE =
  /^(_|container|PATH|HOME|USER|LOGNAME|SHELL|SHLVL|(OLD)?PWD|HOSTNAME|MAIL|TMPDIR|TERM|COLORTERM|LS_COLORS|LESS\w+|PS\d|TMUX\w*|DOCKER_CONFIG|(BENTO|SSH|SUDO|XDG)_\w+)$/;

/** Whether a sandbox lacks the files that it should have, as a replacement with nothing to restore from does. */
export function isUnrestored({ labels }: SandboxInfo, { restored, isEmpty }: Replies["hello"]): boolean {
  return restored === "partial" || (MIGRATION_LABEL in labels && (restored === "none" || isEmpty));
}

export function assertRestored({ label, hello, isolated }: ConnectedSide, original: Sandbox): void {
  if (!isolated || !isUnrestored(original.info, hello)) return;
  const isWaiting = hello.restored === "partial";
  if (!isWaiting && hello.restored !== "none") {
    throw new BentoError("CONFLICT", `${label} has not restored its workspace, or its files have been deleted`, {
      hint: `\`bento status --sandbox ${label}\` names the checkpoint from before a deletion. ${RECOVERY}`,
    });
  }
  throw new BentoError("CONFLICT", `${label} has not restored its workspace, so ${hello.dir} does not hold its work`, {
    hint: isWaiting ? `Let it finish: its log says what it waits for. ${RECOVERY}` : RECOVERY,
  });
}

/** Whether a stopped source is read through a temporary copy, in whose root nothing looks changed. */
export function isCopy({ sandbox }: ConnectedSide, original: Sandbox): boolean {
  return original.info.state !== "running" && sandbox !== original && original.clone !== undefined;
}

/** Throws for two sides that are one directory, and for a sandbox without files that would empty its target. */
export function assertCompatible(source: ConnectedSide, target: ConnectedSide): void {
  if (source.hello.identity !== undefined && source.hello.identity === target.hello.identity) {
    throw new BentoError("USAGE", `${source.label} and ${target.label} are one directory, mounted in both`);
  }
  if (source.isolated && !source.hello.hasFiles && target.hello.hasFiles) {
    const message = `${source.label} has no files in ${source.hello.dir}, and would empty ${target.label}`;
    throw new BentoError("CONFLICT", message, { hint: `Check the workspace's path. ${RECOVERY}` });
  }
}

export interface VariableFacts {
  source: ConnectedSide;
  /** The sandbox that the source's address names. */
  original: Sandbox;
  /** The target, unless it has to be created. */
  existing: Sandbox | undefined;
  /** The variables that its provider will give a target that has to be created. */
  planned: string[] | undefined;
  /** What the target is given, and why other variables of bento.yaml are not. */
  given: HandOver["variables"];
}

/** Throws if the target's workload would lack a variable that the source's had. */
export async function checkVariables(
  { source, original, existing, planned, given }: VariableFacts,
  options: Operation & AgentOptions,
): Promise<void> {
  const own = existing ? existing.variables?.(options) : planned;
  const [declared = [], present = []] = await Promise.all([original.variables?.(options), own]);
  const { agent } = source.hello;
  const unneeded =
    agent && options.agent !== undefined && (await runnableAgent(options.agent)).program.name !== agent.name
      ? agent.variables
      : [];
  const missing = [...new Set([...source.hello.variables, ...declared])]
    .filter((name) => !AMBIENT_VARIABLE.test(name) && !Object.hasOwn(given.values, name) && !present.includes(name))
    .filter((name) => !unneeded.includes(name))
    .sort();
  if (missing.length === 0) return;
  const message = `The workload of ${source.label} has ${missing.join(", ")}, which the target's would lack`;
  if (options.allowMissingEnv) return options.onNote?.(message);
  const remedies = missing.map((name) => {
    const reason = given.failures.find((failure) => failure.name === name)?.reason;
    if (agent?.variables.includes(name))
      return `  ${name}: it came from the shell that sent ${agent.name}, and is not set in this one`;
    return `  ${name}: ${reason ?? "bento.yaml does not declare it, or this machine has not approved that (--trust)"}`;
  });
  const hint = "Provide each through `env` in the source's bento.yaml, or pass --allow-missing-env to go without.";
  throw new BentoError("CONFIG", message, { hint: [...remedies, hint].join("\n") });
}
