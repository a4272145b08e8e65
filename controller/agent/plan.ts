// What `--agent` will give a sandbox, worked out before anything changes.
import { isApproved, recordApprovals } from "../../core/config/approvals.ts";
import type { Guarded } from "../../core/config/guarded.ts";
import { BentoError } from "../../core/errors.ts";
import { type RunnableAgent, runnableAgent, settingsFilesOf } from "../../core/extensions/agents/programs/index.ts";
import type { AgentProgram } from "../../core/extensions/agents/programs/program.ts";
import { textOf } from "../../core/extensions/files.ts";
import { readIdentity } from "../../core/extensions/git/identity.ts";
import { type Host, openHost } from "../../core/extensions/host.ts";
import { outsideIgnoreTest } from "../../core/extensions/outside/patterns.ts";
import { dataDir } from "../../core/fs/locations.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import type { Replies } from "../../endpoint/replies.ts";
import type { TrustedWorkspace } from "../migration/hand-over.ts";
import type { ConnectedSide } from "../side.ts";
import { findInstallation, type Installation } from "./files.ts";

const LOOPBACK_URL = /^https?:\/\/(localhost|127\.[\d.]+|\[::1\])([:/]|$)/;

export interface AgentOptions {
  /** `claude`, `codex` or `opencode`: installed in the target, and run there. Default: the source's. */
  agent?: string | undefined;
  /** The agent's next instruction. */
  prompt?: string | undefined;
  /** Goes ahead although the workload lacks the agent's key, or variables that the source's had. */
  allowMissingEnv?: boolean | undefined;
}

type Described = Replies["describeAgent"];

export interface AgentPlan extends Described {
  program: AgentProgram;
  version: string;
  installation: Installation | undefined;
  /** Absent: the agent is installed, and nothing runs. */
  command: readonly string[] | undefined;
  /** This machine's variables for it. */
  variables: Record<string, string>;
  /** The text of its main settings files, by their paths in a checkpoint. */
  settings: Record<string, string>;
  /** Throws, or with `allowMissingEnv` warns, if the workload's `env` holds no key for it. */
  checkKey(env: Env): void;
}

export interface AgentFacts {
  /** For `open`, the engine of the directory in which it is run. */
  source: ConnectedSide;
  workspace: TrustedWorkspace;
  /** The source's workload, if it is to go on. */
  inherited?: readonly string[] | undefined;
  /** A directory on this machine, for the agent's project settings. */
  dir: string;
}

type Options = AgentOptions & Operation & { command?: readonly string[] | undefined };

export async function planAgent(facts: AgentFacts, options: Options): Promise<AgentPlan | undefined> {
  const { source, workspace, dir } = facts;
  const had = source.isolated ? source.hello.agent : undefined;
  const wanted = options.agent ?? had?.name;
  if (wanted === undefined && options.prompt !== undefined) {
    throw new BentoError("USAGE", "--prompt is for an agent, and there is none", { hint: "Name one with --agent." });
  }
  if (wanted === undefined) return undefined;
  const runnable = await runnableAgent(wanted);
  const { program } = runnable;
  const { name } = program;
  const env = envOf(options);
  // A sandbox could claim any agent, and its next home would then be given that agent's key.
  if (options.agent === undefined && !workspace.trust && !isApproved(workspace.id, approvalOf(name), env)) {
    throw new BentoError("CONFLICT", `${source.label} runs ${name}, which was not sent from this machine`, {
      hint: `Pass --agent ${name} to give the target this machine's key and settings for it.`,
    });
  }
  const isSame = had?.name === name;
  const command = commandOf(program, isSame || !had ? facts.inherited : undefined, options);
  const installation = await findInstallation(program, options);
  const version = installation?.version ?? (isSame ? had.version : undefined);
  if (version === undefined) {
    throw new BentoError("NOT_FOUND", `${name} is not on this machine's PATH`, {
      hint: "Install it here first: the sandbox gets the same version.",
    });
  }

  // The source saves the agent's settings also before it has a session.
  source.endpoint.context.env.BENTO_AGENT = name;
  const context = { dir, env, settings: workspace.settings, stagingDir: dataDir(env) };
  const host = openHost(context);
  const variables = variablesOf(host, program, options);
  const { identity, prompt, ...described } = await source.endpoint.call("describeAgent", { name }, options);
  // A sandbox that never ran this agent has no answers for it, and the user may have given them here.
  const asksHere = source.isolated && !isSame;
  const answers = asksHere ? (program.readAnswers?.(host) ?? {}) : described.answers;
  const answeredFor = asksHere ? workspaceIdOf(dir, env) : source.hello.workspaceId;
  const isIgnored = await outsideIgnoreTest(context);
  return {
    program,
    version,
    installation,
    command,
    variables,
    settings: settingsOf(host, runnable, isIgnored),
    // Trust in a directory says nothing about a checkpoint of another workspace.
    answers: answeredFor === workspace.id ? answers : { user: answers.user },
    identity: identity.name ? identity : await readIdentity(dir, env),
    prompt: options.prompt === undefined ? (isSame ? prompt : undefined) : { text: options.prompt },
    checkKey(given) {
      const keys = program.missingKey(host, given);
      if (!keys) return;
      const message = `${name} needs ${keys.join(" or ")} in the sandbox, where your login on this machine is not copied`;
      if (options.allowMissingEnv) return options.onNote?.(message);
      throw new BentoError("CONFIG", message, {
        hint: "Set it here or under `env` in bento.yaml. Or pass --allow-missing-env, and log in with `bento sandbox attach`.",
      });
    },
  };
}

function workspaceIdOf(dir: string, env: Env): string | undefined {
  try {
    return loadWorkspace(dir, { env }).id;
  } catch {
    // The directory is no part of the move, so what is wrong with it must not stop that.
    return undefined;
  }
}

/** What an agent changes about a target's workload. */
export function workloadOf(
  plan: AgentPlan | undefined,
  { tty }: { tty?: boolean | undefined },
): { agentPlan?: AgentPlan; command?: readonly string[] | undefined; tty?: boolean } {
  return plan ? { agentPlan: plan, command: plan.command, tty: tty ?? true } : {};
}

/** The agent that a target was given. */
export interface AgentSummary {
  name: string;
  version: string;
  /** The names of this machine's variables that went with it. */
  variables: string[];
}

export function summaryOf(plan: AgentPlan | undefined): AgentSummary | undefined {
  return plan && { name: plan.program.name, version: plan.version, variables: Object.keys(plan.variables).sort() };
}

function approvalOf(name: string): Guarded {
  return { key: "agent", value: name, fragment: {} };
}

/** Lets later moves of the workspace from this machine keep the agent. */
export function approveAgent(workspaceId: string, { program }: AgentPlan, env: Env): void {
  recordApprovals(workspaceId, [approvalOf(program.name)], env);
}

/** Words after `--` that begin with an option are the agent's. Others are a command, with the agent on its PATH. */
function commandOf(
  { name, ownStart }: AgentProgram,
  inherited: readonly string[] | undefined,
  { command: given = [], agent, prompt }: Options,
): readonly string[] | undefined {
  const own = given[0]?.startsWith("-") ? [name, ...given] : given;
  const kept = agent === undefined || inherited?.[0] === name ? inherited : undefined;
  const command = own.length > 0 ? own : (kept ?? (agent !== undefined || prompt !== undefined ? [name] : undefined));
  if (prompt !== undefined && (command?.[0] !== name || command.slice(1).some((word) => ownStart.test(word)))) {
    throw new BentoError("USAGE", `--prompt cannot be given to \`${command?.join(" ")}\``, {
      hint: `bento has to start ${name} itself. After --, give only options that do not choose a conversation.`,
    });
  }
  return command;
}

function variablesOf(host: Host, program: AgentProgram, { onNote }: Operation): Record<string, string> {
  const variables: Record<string, string> = {};
  for (const name of program.variables(host)) {
    const value = host.env[name];
    if (!value || name.startsWith("BENTO_") || name === "HOME" || name === "PATH") continue;
    variables[name] = value;
    if (LOOPBACK_URL.test(value))
      onNote?.(`${name} names this machine's loopback, which in a sandbox is the sandbox's own`);
  }
  return variables;
}

function settingsOf(host: Host, runnable: RunnableAgent, isIgnored: (path: string) => boolean): Record<string, string> {
  return Object.fromEntries(
    settingsFilesOf(host, runnable).flatMap(({ stored, file }) => {
      const text = isIgnored(stored) ? undefined : textOf(file);
      return text === undefined ? [] : [[stored, text]];
    }),
  );
}
