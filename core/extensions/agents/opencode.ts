import { join, resolve } from "node:path";
import type { Extension } from "../extension.ts";
import type { Host } from "../host.ts";
import { exportSessions, locateExport } from "../sqlite/rows/export.ts";
import { rowsOf } from "../sqlite/rows/format.ts";
import { importSession } from "../sqlite/rows/import.ts";
import type { RowStore } from "../sqlite/rows/store.ts";
import {
  blocksOf,
  type ContentBlock,
  type Json,
  messageFrom,
  objectOf,
  parseObject,
  stringOf,
  toolResult,
  toolUse,
} from "../transcripts/transcript.ts";

const STORED = "/~/.local/share/opencode";
const OF_SESSION = "session_id = ?";
const FOLDERS = ["agent", "command", "mode", "plugin", "skill", "tool", "theme"].flatMap((name) => [name, `${name}s`]);

const dataDir = (host: Host): string => join(host.folder("XDG_DATA_HOME", ".local/share"), "opencode");

export function storeOf(host: Host): RowStore {
  return {
    file: resolve(dataDir(host), host.env.OPENCODE_DB || "opencode.db"),
    stored: STORED,
    sessions: (database) =>
      database.all("SELECT id, directory, title FROM session").map(({ id, directory, title }) => {
        return { key: String(id), cwd: String(directory), title: stringOf(title) };
      }),
    fingerprints: [
      "SELECT * FROM session WHERE id = ?",
      ...["message", "part", "session_message", "todo"].map(
        (table) => `SELECT count(*), total(time_updated) FROM ${table} WHERE ${OF_SESSION}`,
      ),
    ],
    tables: [
      { name: "project", where: "id IN (SELECT project_id FROM session WHERE id = ?)", shared: true },
      { name: "session", where: "id = ?", id: "id", time: "time_updated" },
      { name: "message", where: OF_SESSION, id: "id", turn: "id", time: "time_updated" },
      { name: "part", where: OF_SESSION, id: "id", turn: "id", time: "time_updated" },
      { name: "session_message", where: OF_SESSION, id: "id", turn: "id", time: "time_updated" },
      { name: "session_context_epoch", where: OF_SESSION },
      { name: "todo", where: OF_SESSION },
      { name: "event_sequence", where: "aggregate_id = ?" },
      { name: "event", where: "aggregate_id = ?", id: "id" },
    ],
    bookkeeping: ["migration", "data_migration", "__drizzle_migrations"],
    // A project's row names its other checkouts, and commands that OpenCode runs.
    exported: (table, row) =>
      table === "project" ? { ...row, sandboxes: "[]", commands: null, time_updated: row.time_created ?? null } : row,
    imported(table, row, cwd) {
      if (table === "session") return { ...row, directory: cwd };
      if (table !== "project") return row;
      return { ...row, worktree: row.id === "global" ? "/" : host.dir, sandboxes: "[]", commands: null };
    },
  };
}

function blocksOfPart(part: Json): ContentBlock[] {
  if (part.type === "reasoning") return [{ type: "thinking", thinking: stringOf(part.text) ?? "" }];
  if (part.type !== "tool") return blocksOf([part]);
  const { input, output, error, status } = objectOf(part.state);
  return [toolUse(part.callID, part.tool, input), toolResult(part.callID, output ?? error, status === "error")];
}

export const opencode: Extension = {
  name: "opencode",
  markers: [".opencode", "opencode.json", "opencode.jsonc"],
  layers: () => ({
    deps: ["/.opencode/node_modules/"],
    agent: ["/.opencode/", "/opencode.json", "/opencode.jsonc", "AGENTS.md"],
  }),
  agent: {
    homes: (host) => [
      { stored: STORED, dir: dataDir(host), settings: [], private: ["auth.json", "mcp-auth.json", "opencode*.db*"] },
      {
        stored: "/~/.config/opencode",
        dir: join(host.folder("XDG_CONFIG_HOME", ".config"), "opencode"),
        settings: ["opencode.json", "opencode.jsonc", "tui.json", "AGENTS.md", ...FOLDERS],
        private: [],
      },
    ],
    find: (host) => exportSessions(host, storeOf(host)),
    locate: (host, path) => locateExport(STORED, path, () => storeOf(host).file),
    place: (delivery, { staged }) => importSession(delivery, storeOf(delivery.host), staged),
    *messages(all) {
      const entries = [...all];
      const byId = (a: Json, b: Json): number => (String(a.id) < String(b.id) ? -1 : 1);
      const blocks = new Map<unknown, ContentBlock[]>();
      for (const part of rowsOf(entries, "part").sort(byId)) {
        blocks.set(part.message_id, [...(blocks.get(part.message_id) ?? []), ...blocksOfPart(parseObject(part.data))]);
      }
      const messages = rowsOf(entries, "message").sort((a, b) => Number(a.time_created) - Number(b.time_created));
      for (const message of messages) {
        const { role, modelID } = parseObject(message.data);
        yield* messageFrom(role, blocks.get(message.id) ?? [], message.time_created, modelID);
      }
      if (messages.length > 0) return;
      for (const message of rowsOf(entries, "session_message").sort((a, b) => Number(a.seq) - Number(b.seq))) {
        const { text, content } = parseObject(message.data);
        yield* messageFrom(message.type, blocksOf(text ?? content), message.time_created);
      }
    },
    resume: ({ id }) => ["opencode", "--session", id],
    handoff: async () => (await import("../handoff/opencode.ts")).format,
    program: { name: "opencode", load: async () => (await import("./programs/opencode.ts")).opencodeProgram },
  },
};
