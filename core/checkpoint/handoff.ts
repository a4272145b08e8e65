import { join } from "node:path";
import { BentoError, withBentoErrors } from "../errors.ts";
import { extensions } from "../extensions/catalog.ts";
import type { Agent } from "../extensions/extension.ts";
import { isPlainPath, statOf } from "../extensions/files.ts";
import type { HandoffFormat } from "../extensions/handoff/format.ts";
import { ROOMY_CHARACTERS, retell } from "../extensions/handoff/turns.ts";
import { openHost } from "../extensions/host.ts";
import { programOf } from "../extensions/transcripts/sessions.ts";
import { titleFrom } from "../extensions/transcripts/summary.ts";
import type { Operation } from "../operation.ts";
import { commandIn, shellWord } from "../shell-words.ts";
import { extensionContext } from "../workspace/scan.ts";
import { loadWorkspace } from "../workspace/workspace.ts";
import { type SessionQuery, withSessionFile } from "./read/session-file.ts";

export interface HandoffOptions extends SessionQuery, Operation {
  dir: string;
  /** The agent that gets the session, by its extension's name or its command's. */
  to: string;
}

export interface HandoffResult {
  from: { agent: string; sessionId: string };
  agent: string;
  sessionId: string;
  /** Counted after neighbouring messages of one role are joined. */
  messages: number;
  toolCalls: number;
  /** The command that continues the new session. */
  resume: string;
}

async function participant(name: string): Promise<{ name: string; agent: Agent; format: HandoffFormat }> {
  const able = extensions.flatMap(({ name, agent }) => (agent?.handoff ? { name, agent, load: agent.handoff } : []));
  const found = able.find((each) => each.name === name || programOf(each.agent) === name);
  if (found) return { ...found, format: await found.load() };
  throw new BentoError("USAGE", `Sessions cannot be handed to or from ${name}`, {
    hint: `They can between ${able.map(({ agent }) => programOf(agent)).join(", ")}.`,
  });
}

/** Writes a copy of a session as another agent's own. The original is only read. */
export function handOffSession(options: HandoffOptions): Promise<HandoffResult> {
  return withBentoErrors(async () => {
    const target = await participant(options.to);
    const workspace = loadWorkspace(options.dir, options);
    const host = openHost(extensionContext(workspace, options));
    return withSessionFile(workspace, options, async (session) => {
      const source = await participant(session.agent);
      if (source.name === target.name) {
        throw new BentoError("USAGE", `${session.sessionId} is a session of ${target.format.title} already`);
      }
      const messages = session.messages(source.format.currentEntries(host, session.file));
      const { turns, toolCalls } = retell(messages, source.format.title);
      if (turns.length === 0) throw new BentoError("NOT_FOUND", `The session ${session.sessionId} has no messages`);
      const length = turns.reduce((sum, { text }) => sum + text.length, 0);
      if (length > 2 * ROOMY_CHARACTERS) {
        host.note(`The conversation has ${length} characters, so ${target.format.title} may need to compact it first`);
      }

      // A checkpoint can name any folder, or one that is gone.
      const isUsable = isPlainPath(session.cwd ?? "") && statOf(join(host.dir, session.cwd ?? ""))?.isDirectory();
      const cwd = isUsable ? (session.cwd ?? "") : "";
      const start = Date.now() - turns.length;
      const id = await target.format.write(host, {
        cwd: join(host.dir, cwd),
        title: titleFrom(turns[0]?.text ?? "") ?? `From ${source.format.title}`,
        turns: turns.map((turn, position) => ({ ...turn, time: start + position })),
      });
      return {
        from: { agent: source.name, sessionId: session.sessionId },
        agent: target.name,
        sessionId: id,
        messages: turns.length,
        toolCalls,
        resume: commandIn(cwd, target.agent.resume({ id, cwd }).map(shellWord).join(" ")),
      };
    });
  });
}
