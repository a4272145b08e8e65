// What this machine gives a sandbox along with the files: approvals, a key, credentials and the workload's env.
import { isApproved, recordApprovals } from "../../core/config/approvals.ts";
import { splitGuarded, withGuarded } from "../../core/config/guarded.ts";
import { parseSettings } from "../../core/config/parse.ts";
import { SETTINGS_FILE, type Settings } from "../../core/config/settings.ts";
import { APPROVALS_VARIABLE, exportApprovals } from "../../core/config/trust.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import { type ResolvedEnv, resolveEnv } from "../../core/secrets/env/resolve.ts";
import { parsePublicKey } from "../../core/secrets/seal/key-pair.ts";
import { RECIPIENTS_VARIABLE, sandboxKey } from "../../core/secrets/seal/keys.ts";
import type { Launch } from "../../providers/provider.ts";
import { type AgentPlan, approveAgent } from "../agent/plan.ts";
import { sidecarLogin } from "../transfer/logins.ts";
import type { Route } from "../transfer/route.ts";

/** A workspace's id, and those of its settings that this machine has approved. */
export interface TrustedWorkspace {
  readonly id: string;
  readonly settings: Settings;
  /** Approves all, in the target too. */
  readonly trust: boolean;
}

/** `isOwn` is for a bento.yaml on this machine: what is active in it was written or trusted here. */
export function trustWorkspace(
  { workspaceId: id, settings: text = "" }: { workspaceId: string; settings?: string | undefined },
  { isOwn, trust = false }: { isOwn: boolean; trust?: boolean | undefined },
  env: Env,
): TrustedWorkspace {
  const { untrusted = {}, ...active } = parseSettings(text, SETTINGS_FILE).settings;
  const { plain, guarded } = splitGuarded(active);
  const candidates = [...splitGuarded(untrusted).guarded, ...guarded];
  const approved = candidates.filter(
    (setting) => trust || (isOwn && guarded.includes(setting)) || isApproved(id, setting, env),
  );
  return { id, settings: withGuarded(plain, approved), trust };
}

const MAX_EARLIER_RECIPIENTS = 8;

export interface HandOver {
  /** The public key for which the source wraps sealed files. */
  readonly recipient: string;
  /** For the target's engine. */
  readonly engineEnv: Record<string, string>;
  readonly launch: Launch;
  /** The variables of bento.yaml and of the agent, as they resolve on this machine. */
  readonly variables: ResolvedEnv;
  readonly agent?: AgentPlan | undefined;
}

export interface HandOverOptions extends Operation {
  workspace: TrustedWorkspace;
  route: Route;
  /** Whether the target is a sandbox. A directory gets only the key. */
  isolated: boolean;
  command?: readonly string[] | undefined;
  tty?: boolean | undefined;
  system?: boolean | undefined;
  agentPlan?: AgentPlan | undefined;
  shareLogin?: boolean | undefined;
  /** Lets a sandbox that restores itself write files outside its workspace. */
  allowExternal?: boolean | undefined;
  /** The public keys that the source seals for, oldest first. */
  recipients?: readonly string[] | undefined;
  /** Lets it start again on masked files. */
  allowMissingSecrets?: boolean | undefined;
  /** Where `file` and `exec` references are resolved. */
  dir: string;
}

export async function prepareHandOver(options: HandOverOptions): Promise<HandOver> {
  const { workspace, route, command, agentPlan: agent } = options;
  const env = envOf(options);
  const key = sandboxKey(workspace.id, env);
  const engineEnv: Record<string, string> = { BENTO_SECRET_KEY: key.privateKey };
  const recipient = key.publicKey;
  if (!options.isolated)
    return { recipient, engineEnv, launch: { env: {}, sidecarEnv: {} }, variables: { values: {}, failures: [] } };

  const variables = await variablesFor(workspace, agent, options);
  if (agent) {
    approveAgent(workspace.id, agent, env);
    engineEnv.BENTO_AGENT = agent.program.name;
  }
  const remote = route.sidecarRemote;
  // The remote too, so that the next migration of this sandbox keeps it without being told again.
  recordApprovals(
    workspace.id,
    [...splitGuarded(workspace.settings).guarded, ...splitGuarded({ remote }).guarded],
    env,
  );
  engineEnv[APPROVALS_VARIABLE] = exportApprovals(workspace.id, env);
  const sidecarEnv = { ...engineEnv };
  if (remote) sidecarEnv.BENTO_REMOTE = remote;
  if (options.system !== undefined) sidecarEnv.BENTO_SYSTEM = options.system ? "1" : "0";
  if (options.tty) sidecarEnv.BENTO_TTY = "1";
  const earlier = earlierRecipients(options.recipients ?? [], recipient);
  if (earlier.length > 0) {
    sidecarEnv[RECIPIENTS_VARIABLE] = earlier.join(",");
    options.onNote?.(
      `The source seals secrets for keys of other machines, and so will the target: ${earlier.join(", ")}`,
    );
  }
  if (options.allowExternal) sidecarEnv.BENTO_ALLOW_EXTERNAL = "1";
  if (options.allowMissingSecrets) sidecarEnv.BENTO_ALLOW_MISSING_SECRETS = "1";
  if (env.BENTO_PLAINHTTP) sidecarEnv.BENTO_PLAINHTTP = env.BENTO_PLAINHTTP;
  if (agent) {
    sidecarEnv.BENTO_AGENT_VERSION = agent.version;
    sidecarEnv.BENTO_AGENT_VARIABLES = Object.keys(agent.variables).join(",");
  }
  const dockerConfig = remote === undefined ? undefined : await sidecarLogin(remote, options);
  return {
    recipient,
    engineEnv,
    launch: { command, env: variables.values, remote, sidecarEnv, dockerConfig },
    variables,
    agent,
  };
}

/**
 * This machine's key may end with this command, as in a Job. Whoever could open the source's secrets must be able to
 * open the target's. The oldest keys are kept, since the first is that of the machine where the work began.
 */
function earlierRecipients(claimed: readonly string[], own: string): string[] {
  const keys = new Set(claimed.map((key) => parsePublicKey(key)));
  return [...keys].filter((key) => key !== own).slice(0, MAX_EARLIER_RECIPIENTS);
}

/** The workload's variables: those of bento.yaml, over those that this machine has for its agent. */
export async function variablesFor(
  { settings }: TrustedWorkspace,
  agent: AgentPlan | undefined,
  options: Operation & { dir: string },
): Promise<ResolvedEnv> {
  const resolved = await resolveEnv(settings, options.dir, options);
  const values = { ...agent?.variables, ...resolved.values };
  agent?.checkKey(values);
  return { ...resolved, values };
}
