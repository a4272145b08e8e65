import { join, resolve } from "node:path";
import JSON5 from "json5";
import { messageOf } from "../../errors.ts";
import { expandHome } from "../../fs/locations.ts";
import { hashOf, realPath, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { readAdopted } from "../outside/adopted.ts";
import { type Json, listOf, objectOf, stringOf } from "../transcripts/transcript.ts";

export const ADOPTED_AGENT = "openclaw:agent";
const AGENT_ID = /^[a-z0-9][a-z0-9_-]*$/;

export function stateDir(host: Host): string {
  const profile = host.env.OPENCLAW_PROFILE;
  return host.folder("OPENCLAW_STATE_DIR", profile && profile !== "default" ? `.openclaw-${profile}` : ".openclaw");
}

function configFile(host: Host): string {
  return host.env.OPENCLAW_CONFIG_PATH
    ? host.folder("OPENCLAW_CONFIG_PATH", "")
    : join(stateDir(host), "openclaw.json");
}

/** Each configured agent's id and workspace. */
function workspaces(host: Host): [id: string, dir: string][] {
  const file = configFile(host);
  const read = (): Json | string => {
    try {
      const { list, entries, defaults } = objectOf(objectOf(JSON5.parse(textOf(file) ?? "{}")).agents);
      const keyed = Object.entries(objectOf(entries)).map(([id, agent]): Json => ({ ...objectOf(agent), id }));
      // The rest of the file holds tokens, and must not reach the memo.
      const agents = [...listOf(list), ...keyed].map(({ id, workspace, default: isDefault }) => ({
        id,
        workspace,
        isDefault,
      }));
      return { agents, workspace: objectOf(defaults).workspace };
    } catch (error) {
      return messageOf(error);
    }
  };
  const config = statOf(file) ? host.remember(`openclaw:${file}`, [file], read) : {};
  if (typeof config === "string") {
    host.note(`${file} cannot be read (${config}), so OpenClaw's sessions are skipped`);
    return [];
  }
  const agents = listOf(config.agents).length > 0 ? listOf(config.agents) : [{ id: "main" }];
  const main = agents.find(({ isDefault }) => isDefault) ?? agents[0];
  const shared = stringOf(config.workspace);
  return agents.map((agent) => {
    const id = String(agent.id).toLowerCase();
    const usual =
      agent === main
        ? (shared ?? host.env.OPENCLAW_WORKSPACE_DIR ?? "workspace")
        : shared
          ? join(shared, id)
          : `workspace-${id}`;
    return [id, resolve(stateDir(host), expandHome(stringOf(agent.workspace) ?? usual, host.env))];
  });
}

/** The agent that openclaw.json gives this workspace to. */
export function configuredAgent(host: Host): string | undefined {
  if (!statOf(stateDir(host)) && !statOf(configFile(host))) return undefined;
  return workspaces(host).find(([id, dir]) => AGENT_ID.test(id) && realPath(dir) === host.dir)?.[0];
}

/** The agent whose sessions are this workspace's: the configured one, else the one that `open` chose. */
export function ownAgent(host: Host): string | undefined {
  const configured = configuredAgent(host);
  if (configured || !statOf(stateDir(host))) return configured;
  const adopted = stringOf(readAdopted(host)[ADOPTED_AGENT]);
  // The user may have given that agent to another directory since.
  const isTaken = (): boolean => workspaces(host).some(([id, dir]) => id === adopted && statOf(dir));
  return adopted && !isTaken() ? adopted : undefined;
}

/** The agent that restored sessions go to. The main agent is used only where OpenClaw has never run. */
export function receivingAgent(host: Host): string {
  const isNew =
    !statOf(configFile(host)) && !statOf(join(stateDir(host), "agents")) && !statOf(join(stateDir(host), "workspace"));
  return ownAgent(host) ?? (isNew ? "main" : `ws-${hashOf(host.dir).slice(0, 8)}`);
}
