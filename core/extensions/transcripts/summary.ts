import { messageOf } from "../../errors.ts";
import { maskKnownSecrets } from "../../secrets/scan/scanner.ts";
import type { Agent, StateFile } from "../extension.ts";
import { hashOf, readRange, statOf } from "../files.ts";
import type { Host } from "../host.ts";
import { EXPORT_EXTENSION } from "../sqlite/rows/format.ts";
import { entriesIn, type Json, linesOf, parseObject, textIn, timeOf } from "./transcript.ts";

export const SUMMARY_KEY = "summary:";
const TITLE_LENGTH = 100;
const TITLE_CONTEXT = 4096;
const SEAM_BYTES = 256;

/** What a checkpoint's label says about one session. All but `path` and `cwd` are Go bento's keys too. */
export type Session = {
  agent: string;
  sessionId: string;
  title?: string | undefined;
  created?: string | undefined;
  updated?: string | undefined;
  messageCount: number;
  model?: string | undefined;
  /** The file in the checkpoint that holds the conversation. */
  path?: string | undefined;
  /** The folder that the agent was started in, when that is not the workspace's root. */
  cwd?: string | undefined;
};

interface Reading {
  summary: Pick<Session, "title" | "created" | "updated" | "messageCount" | "model">;
  /** How far the file was read, and a mark of the bytes there, which shows whether it has only grown since. */
  offset: number;
  seam: string;
}

/** Describes a session. A log that has only grown is read from where it was. */
export function summarize(host: Host, name: string, agent: Agent, file: StateFile): Session | undefined {
  const { path, source, session } = file;
  if (!session) return undefined;
  const { summary } = host.remember<Reading>(SUMMARY_KEY + source, [source], (earlier) => {
    const isLog = !source.endsWith(EXPORT_EXTENSION);
    const grown = isLog && earlier && earlier.offset > 0 && seamAt(source, earlier.offset) === earlier.seam;
    const reading = grown ? earlier : { summary: { messageCount: 0 }, offset: 0, seam: "" };
    try {
      if (source.endsWith(".jsonl")) readMessages(agent, newEntries(source, reading), reading);
      else if (source.endsWith(".json")) readMessages(agent, entriesIn(source), reading);
    } catch (error) {
      host.note(`${source} is saved as it is, but could not be read as a session: ${messageOf(error)}`);
    }
    return { ...reading, seam: seamAt(source, reading.offset) };
  });
  return {
    agent: name,
    sessionId: session.id,
    ...summary,
    title: session.title ?? summary.title,
    updated: summary.updated ?? timeOf(statOf(source)?.mtimeMs),
    path,
    cwd: session.cwd || undefined,
  };
}

function* newEntries(source: string, reading: Reading): Generator<Json> {
  for (const line of linesOf(source, reading.offset)) {
    const entry = parseObject(line.toString());
    const halfWritten = line.at(-1) !== 0x0a && Object.keys(entry).length === 0;
    if (halfWritten) return;
    reading.offset += line.length;
    yield entry;
  }
}

function readMessages(agent: Agent, entries: Iterable<Json>, { summary }: Reading): void {
  for (const { role, content, timestamp, model } of agent.messages(entries)) {
    summary.messageCount++;
    summary.created ??= timestamp;
    summary.updated = timestamp ?? summary.updated;
    summary.model = model?.slice(0, TITLE_LENGTH) ?? summary.model;
    if (summary.title || role !== "user") continue;
    const text = textIn(content).trimStart();
    // Agents put their own context before the first prompt, in tags.
    if (!/^<[\w-]+>/.test(text)) summary.title = titleFrom(text);
  }
}

/** Masks first, and cuts between words only: half of a token would pass the secret scan. */
export function titleFrom(text: string): string | undefined {
  const masked = maskKnownSecrets(text.slice(0, TITLE_CONTEXT));
  const line = (masked.slice(0, TITLE_LENGTH + 1).split("\n")[0] ?? "").replace(/[\s\p{Cc}]/gu, " ");
  const kept = line.length > TITLE_LENGTH ? `${line.slice(0, Math.max(0, line.lastIndexOf(" ")))}…` : line;
  return kept.trim().toWellFormed() || undefined;
}

function seamAt(source: string, offset: number): string {
  const length = Math.min(offset, SEAM_BYTES);
  try {
    return `${statOf(source)?.ino}:${hashOf(readRange(source, offset - length, length)).slice(0, 16)}`;
  } catch {
    return "";
  }
}
