import { randomUUID } from "node:crypto";
import { transcriptTarget } from "../agents/claude-code.ts";
import { entriesIn, type Json, listOf, objectOf } from "../transcripts/transcript.ts";
import { type HandoffFormat, writeLog } from "./format.ts";

/** What Claude Code writes for a message that none of its models produced. */
const NO_MODEL = "<synthetic>";

/** A transcript is a tree: a rewind starts a branch, and the last entry is on the current one. */
function currentBranch(entries: Json[]): Json[] {
  const linked = entries.filter(({ uuid, isSidechain }) => typeof uuid === "string" && !isSidechain);
  const byId = new Map(linked.map((entry) => [entry.uuid, entry]));
  const branch = new Set<Json>();
  let entry = linked.findLast(({ type }) => type === "user" || type === "assistant");
  while (entry && !branch.has(entry)) {
    branch.add(entry);
    // A compaction cuts the chain, and names the entry before it.
    const parent = byId.get(entry.parentUuid ?? entry.logicalParentUuid);
    // Where the chain is broken, what comes before in the file is the best guess.
    entry =
      parent ?? (entry.parentUuid === null && !entry.logicalParentUuid ? undefined : linked[linked.indexOf(entry) - 1]);
  }
  // Tool calls that ran in parallel, and their results, hang beside the chain.
  const replies = new Set([...branch].flatMap(({ message }) => objectOf(message).id ?? []));
  for (const each of linked) {
    const { id, content } = objectOf(each.message);
    const isResult = listOf(content).some(({ type }) => type === "tool_result");
    if (replies.has(id as string) || (isResult && branch.has(byId.get(each.parentUuid) as Json))) branch.add(each);
  }
  return linked.length > 0 ? linked.filter((each) => branch.has(each)) : entries;
}

export const format: HandoffFormat = {
  title: "Claude Code",
  currentEntries: (_host, file) => currentBranch([...entriesIn(file)]).filter((entry) => !entry.isApiErrorMessage),
  write(host, { cwd, turns }) {
    const sessionId = randomUUID();
    let parentUuid: string | null = null;
    const entries = turns.map(({ role, text, time }): Json => {
      const uuid = randomUUID();
      const message =
        role === "user"
          ? { role, content: text }
          : {
              id: `msg_${uuid.replaceAll("-", "")}`,
              type: "message",
              role,
              model: NO_MODEL,
              content: [{ type: "text", text }],
              stop_reason: "end_turn",
              stop_sequence: null,
              usage: { input_tokens: 0, output_tokens: 0 },
            };
      const timestamp = new Date(time).toISOString();
      const place = { parentUuid, isSidechain: false, userType: "external", cwd, sessionId };
      parentUuid = uuid;
      return { ...place, type: role, message, uuid, timestamp };
    });
    writeLog(host, transcriptTarget(host, cwd, sessionId), entries);
    return sessionId;
  },
};
