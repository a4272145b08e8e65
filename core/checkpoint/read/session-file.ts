import { appendFileSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { extname, join } from "node:path";
import { BentoError } from "../../errors.ts";
import type { Agent } from "../../extensions/extension.ts";
import { openHost } from "../../extensions/host.ts";
import { agentNamed, liveSessions, sessionsOf } from "../../extensions/transcripts/sessions.ts";
import type { Operation } from "../../operation.ts";
import { extensionContext } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { listShards, streamFiles } from "./contents.ts";
import { resolveCheckpoint } from "./resolve.ts";

export interface SessionQuery extends Operation {
  /** A session's id, or enough of its start. */
  id: string;
  agent?: string | undefined;
  /** Default: the agent's own files as they are now, else the head. */
  ref?: string | undefined;
}

export interface SessionFile {
  agent: string;
  sessionId: string;
  /** Where the agent was started, relative to the workspace. */
  cwd?: string | undefined;
  file: string;
  messages: Agent["messages"];
}

/** Runs `work` on the file that holds a session. One from a checkpoint has its secrets masked, and is temporary. */
export async function withSessionFile<T>(
  workspace: Workspace,
  query: SessionQuery,
  work: (session: SessionFile) => Promise<T> | T,
): Promise<T> {
  const live = query.ref ? undefined : pick(liveSessions(openHost(extensionContext(workspace, query))), query);
  if (live) return work({ ...live, messages: readerOf(live.agent) });
  const notFound = new BentoError("NOT_FOUND", `There is no session ${query.id}`, {
    hint: "`bento sessions` lists them.",
  });
  if (!query.ref && !workspace.head) throw notFound;

  const { checkpoint } = await resolveCheckpoint(workspace, query.ref, query);
  const session = pick(sessionsOf(checkpoint.label), query);
  if (!session) throw notFound;
  // Go bento does not record the file, but names it after the session.
  const holdsIt = (path: string): boolean =>
    session.path ? path === session.path : path.endsWith(`${session.sessionId}.jsonl`);
  const shards = await listShards(
    workspace.store,
    checkpoint.shards.filter(({ layer }) => layer === "agent"),
    query,
  );
  for (const shard of shards) {
    const path = shard.entries.find((entry) => holdsIt(entry.path))?.path;
    if (!path) continue;
    const folder = mkdtempSync(join(tmpdir(), "bento-session-"));
    try {
      const file = join(folder, `session${extname(path) === ".json" ? ".json" : ""}`);
      const write = (chunk: Uint8Array): void => appendFileSync(file, chunk);
      await streamFiles(workspace.store, shard, [path], () => ({ write, end: () => write(Buffer.alloc(0)) }), query);
      return await work({
        agent: session.agent,
        sessionId: session.sessionId,
        cwd: session.cwd,
        file,
        messages: readerOf(session.agent),
      });
    } finally {
      rmSync(folder, { recursive: true, force: true });
    }
  }
  throw new BentoError(
    "NOT_FOUND",
    `The checkpoint lists the session ${session.sessionId}, but does not hold its file`,
  );
}

function pick<T extends { agent: string; sessionId: string }>(all: T[], { id, agent }: SessionQuery): T | undefined {
  const matches = all.filter((each) => each.sessionId.startsWith(id) && (!agent || each.agent === agent));
  const exact = matches.find(({ sessionId }) => sessionId === id);
  const ids = [...new Set(matches.map(({ sessionId }) => sessionId))];
  if (!exact && ids.length > 1) {
    throw new BentoError("USAGE", `${ids.length} sessions start with ${id}`, {
      hint: `Give more of the id: ${ids.slice(0, 5).join(", ")}`,
    });
  }
  return exact ?? matches[0];
}

function readerOf(agent: string): Agent["messages"] {
  return agentNamed(agent)?.messages ?? (() => []);
}
