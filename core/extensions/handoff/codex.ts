import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { parse } from "smol-toml";
import { version } from "../../version.ts";
import { codexHome, rolloutEntries } from "../agents/codex-rollouts.ts";
import { textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { type Json, objectOf, stringOf } from "../transcripts/transcript.ts";
import { type HandoffFormat, writeLog } from "./format.ts";

/** Codex lists only the sessions of the provider that it is set to. */
function configuredProvider(host: Host): string {
  try {
    const config: Json = parse(textOf(join(codexHome(host), "config.toml")) ?? "");
    const profile = objectOf(objectOf(config.profiles)[String(config.profile)]);
    return stringOf(profile.model_provider ?? config.model_provider) ?? "openai";
  } catch {
    // Codex itself reports a broken file.
    return "openai";
  }
}

/** A version 7 UUID, which starts with the time, as Codex's do. */
function threadId(time: number): string {
  const hex = time.toString(16).padStart(12, "0");
  return `${hex.slice(0, 8)}-${hex.slice(8)}-7${randomUUID().slice(15)}`;
}

/** Going back in a conversation appends an event that takes the last turns away. */
function withoutRolledBack(entries: Iterable<Json>): Json[] {
  const kept: Json[] = [];
  const turnStarts: number[] = [];
  for (const entry of entries) {
    const { type, num_turns: turns } = entry.type === "event_msg" ? objectOf(entry.payload) : ({} as Json);
    if (type === "task_started") turnStarts.push(kept.length);
    if (type === "thread_rolled_back" && Number(turns) > 0)
      kept.length = turnStarts.splice(-Number(turns))[0] ?? kept.length;
    else kept.push(entry);
  }
  return kept;
}

export const format: HandoffFormat = {
  title: "Codex",
  currentEntries: (host, file) => withoutRolledBack(rolloutEntries(host, file)),
  write(host, { cwd, turns }) {
    const started = turns[0]?.time ?? Date.now();
    const id = threadId(started);
    const timestamp = new Date(started).toISOString();
    const meta = { id, timestamp, cwd, originator: "bento", cli_version: version, source: "cli" };
    const entries: Json[] = [
      { timestamp, type: "session_meta", payload: { ...meta, model_provider: configuredProvider(host) } },
    ];
    for (const { role, text, time } of turns) {
      const at = new Date(time).toISOString();
      const content = [{ type: role === "user" ? "input_text" : "output_text", text }];
      // The model is sent the items, and the screen shows the events.
      entries.push(
        { timestamp: at, type: "response_item", payload: { type: "message", role, content } },
        {
          timestamp: at,
          type: "event_msg",
          payload: { type: role === "user" ? "user_message" : "agent_message", message: text },
        },
      );
    }
    const name = `rollout-${timestamp.slice(0, 19).replaceAll(":", "-")}-${id}.jsonl`;
    writeLog(
      host,
      { root: codexHome(host), path: `sessions/${timestamp.slice(0, 10).replaceAll("-", "/")}/${name}` },
      entries,
    );
    return id;
  },
};
