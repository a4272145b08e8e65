// Where a checkpoint's conversation is once it has been placed. It need not be the latest one here.
import { basename, dirname, join } from "node:path";
import { namesOf, statOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { copyId } from "../../outside/stored-paths.ts";
import { findQuietly } from "../../transcripts/sessions.ts";
import type { Session } from "../../transcripts/summary.ts";
import { entriesIn, timeOf } from "../../transcripts/transcript.ts";
import type { RunnableAgent } from "./index.ts";
import type { Conversation } from "./program.ts";

export interface ArrivedConversation extends Conversation {
  /** It went on here too, and later, so the agent does not find this line of it. */
  isSetAside: boolean;
}

export function arrivedConversation(
  host: Host,
  { agent }: RunnableAgent,
  { sessionId, messageCount, updated }: Session,
): ArrivedConversation | undefined {
  if (!/^\w[\w.:-]*$/.test(sessionId)) return undefined;
  const ids = [sessionId, copyId(host, sessionId)];
  const live = findQuietly(host, agent)
    .flatMap(({ session, source }) =>
      session && ids.includes(session.id) ? { id: session.id, file: source, isSetAside: false } : [],
    )
    .sort((a, b) => (statOf(b.file)?.mtimeMs ?? 0) - (statOf(a.file)?.mtimeMs ?? 0));
  const setAside = live.flatMap(({ id, file }) =>
    namesOf(dirname(file), "file")
      .filter((name) => name.startsWith(`${basename(file)}.bento-`))
      .map((name) => ({ id, file: join(dirname(file), name), isSetAside: true })),
  );
  /** Whether it starts with the checkpoint's messages, judged by the time of the last of them. */
  const hasLine = ({ file }: Conversation): boolean => {
    let [count, time] = [0, undefined as string | undefined];
    for (const { timestamp } of agent.messages(entriesIn(file))) {
      time = timestamp ?? time;
      if (++count === messageCount) return timeOf(time) === updated;
    }
    return false;
  };
  const lines = [...live, ...setAside];
  return (lines.length > 1 ? lines.find(hasLine) : undefined) ?? live[0];
}
