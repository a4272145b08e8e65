import { BentoError } from "../../../errors.ts";
import { extensions } from "../../catalog.ts";
import type { Agent } from "../../extension.ts";
import { statOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { findQuietly } from "../../transcripts/sessions.ts";
import { summarize } from "../../transcripts/summary.ts";
import type { AgentProgram, Conversation } from "./program.ts";

/** An agent that `--agent` can name. */
export interface RunnableAgent {
  /** Its extension's name. */
  extension: string;
  agent: Agent;
  program: AgentProgram;
}

export function programNames(): string[] {
  return extensions.flatMap(({ agent }) => agent?.program?.name ?? []);
}

/** Finds an agent by its command or by its extension's name. */
export async function runnableAgent(name: string): Promise<RunnableAgent> {
  const found = extensions.find((one) => one.name === name || one.agent?.program?.name === name);
  if (found?.agent?.program)
    return { extension: found.name, agent: found.agent, program: await found.agent.program.load() };
  throw new BentoError("USAGE", `--agent must be one of ${programNames().join(", ")}, not ${JSON.stringify(name)}`, {
    hint: "For another agent, use an image that has it, and name its command after -t --.",
  });
}

/** The conversation that was last added to, among those started in the workspace's root. */
export function latestConversation(
  host: Host,
  { extension, agent }: RunnableAgent,
): (Conversation & { messageCount: number }) | undefined {
  const found = findQuietly(host, agent).flatMap((file) => {
    const session =
      file.session?.cwd === "" && !file.path.includes("/archived_") && summarize(host, extension, agent, file);
    if (!session || session.messageCount === 0 || !/^\w[\w.:-]*$/.test(session.sessionId)) return [];
    const [updated, written] = [Date.parse(session.updated ?? "") || 0, statOf(file.source)?.mtimeMs ?? 0];
    return { id: session.sessionId, file: file.source, messageCount: session.messageCount, updated, written };
  });
  return found.sort((a, b) => b.updated - a.updated || b.written - a.written)[0];
}

/** The file on this machine for each of an agent's main settings files. */
export function settingsFilesOf(host: Host, { agent, program }: RunnableAgent): { stored: string; file: string }[] {
  return program.settingsFiles.flatMap((stored) => {
    const home = agent.homes(host).find((one) => stored.startsWith(`${one.stored}/`));
    return home ? { stored, file: home.dir + stored.slice(home.stored.length) } : [];
  });
}
