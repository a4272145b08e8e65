import type { Label } from "../../format/label.ts";
import { commandIn, shellWord } from "../../shell-words.ts";
import { extensions } from "../catalog.ts";
import type { Agent, StateFile } from "../extension.ts";
import { statOf } from "../files.ts";
import type { Host } from "../host.ts";
import { copyId } from "../outside/stored-paths.ts";
import type { Session } from "./summary.ts";
import { stringOf, timeOf } from "./transcript.ts";

/** An id that needs no shell quoting, and cannot be taken for an option. */
const SAFE_ID = /^\w[\w.:-]*$/;

/** A checkpoint's sessions, the latest first. */
export function sessionsOf(label: Label): Session[] {
  const sessions = (label.sessions ?? []).flatMap((stored): Session | [] => {
    const { agent, sessionId, messageCount } = stored;
    if (typeof agent !== "string" || typeof sessionId !== "string") return [];
    return {
      agent,
      sessionId,
      title: stringOf(stored.title),
      created: timeOf(stored.created),
      updated: timeOf(stored.updated),
      messageCount: typeof messageCount === "number" ? messageCount : 0,
      model: stringOf(stored.model),
      path: stringOf(stored.path),
      cwd: stringOf(stored.cwd),
    };
  });
  return sessions.sort((a, b) => Date.parse(b.updated ?? "1970") - Date.parse(a.updated ?? "1970"));
}

export function agentNamed(name: string): Agent | undefined {
  return extensions.find((extension) => extension.name === name)?.agent;
}

/** The program that runs an agent, such as `claude`. */
export function programOf(agent: Agent): string | undefined {
  return agent.resume({ id: "", cwd: "" })[0];
}

/** The extension of the agent that a program of this name is. */
export function agentRunBy(program: string): string | undefined {
  return extensions.find(({ agent }) => agent && programOf(agent) === program)?.name;
}

/** The sessions that agents have for this workspace right now. */
export function liveSessions(host: Host): { agent: string; sessionId: string; cwd: string; file: string }[] {
  return extensions.flatMap(({ name, agent }) =>
    (agent ? findQuietly(host, agent) : []).flatMap(({ session, source }) =>
      session ? { agent: name, sessionId: session.id, cwd: session.cwd, file: source } : [],
    ),
  );
}

/** The command for the checkpoint's latest session that the agent will really find here. */
export function resumeCommand(host: Host, label: Label): string | undefined {
  const found = new Map<Agent, StateFile[]>();
  for (const { agent: name, sessionId } of sessionsOf(label)) {
    const agent = agentNamed(name);
    if (!agent) continue;
    const files = found.get(agent) ?? findQuietly(host, agent);
    found.set(agent, files);
    // Go bento lists Pi's sessions by file name, which has a time before the id.
    const ids = [sessionId, copyId(host, sessionId), sessionId.slice(sessionId.indexOf("_") + 1)];
    const [session] = files
      .filter((file) => file.session && ids.includes(file.session.id))
      .sort((a, b) => (statOf(b.source)?.mtimeMs ?? 0) - (statOf(a.source)?.mtimeMs ?? 0))
      .flatMap((file) => file.session ?? []);
    if (!session || !SAFE_ID.test(session.id) || !SAFE_ID.test(session.key ?? session.id)) continue;
    return commandIn(session.cwd, agent.resume(session).map(shellWord).join(" "));
  }
  return undefined;
}

/** An agent's files; none if its state cannot be read. */
export function findQuietly(host: Host, agent: Agent): StateFile[] {
  try {
    return agent.find(host);
  } catch {
    return [];
  }
}
