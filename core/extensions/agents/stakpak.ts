import { join } from "node:path";
import type { Extension } from "../extension.ts";
import type { Host } from "../host.ts";
import { exportSessions, locateExport } from "../sqlite/rows/export.ts";
import { rowsOf } from "../sqlite/rows/format.ts";
import { importSession } from "../sqlite/rows/import.ts";
import type { RowStore } from "../sqlite/rows/store.ts";
import {
  blocksOf,
  listOf,
  messageFrom,
  objectOf,
  parseObject,
  stringOf,
  toolResult,
  toolUse,
} from "../transcripts/transcript.ts";

const STORED = "/~/.stakpak";

function storeOf(host: Host): RowStore {
  return {
    file: join(host.home, ".stakpak/data/local.db"),
    stored: `${STORED}/data`,
    sessions: (database) =>
      database.all("SELECT id, cwd, title FROM sessions").map(({ id, cwd, title }) => {
        return { key: String(id), cwd: String(cwd), title: stringOf(title) };
      }),
    fingerprints: [
      "SELECT * FROM sessions WHERE id = ?",
      "SELECT count(*), max(updated_at) FROM checkpoints WHERE session_id = ?",
    ],
    tables: [
      { name: "sessions", where: "id = ?", id: "id", time: "updated_at" },
      { name: "checkpoints", where: "session_id = ?", id: "id", turn: "id", time: "updated_at" },
    ],
    bookkeeping: ["_migrations"],
    imported: (table, row, cwd) => (table === "sessions" ? { ...row, cwd } : row),
  };
}

export const stakpak: Extension = {
  name: "stakpak",
  markers: [".stakpak"],
  layers: () => ({ agent: ["/.stakpak/"] }),
  // The values that Stakpak redacted from its sessions, and the keys of its sandbox.
  ignore: ["**/.stakpak/session/secrets.json", "**/.stakpak/warden/", "**/.stakpak/auth.toml*"],
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: join(host.home, ".stakpak"),
        settings: ["knowledge", "skills", "checks", "triggers"],
        private: ["auth.toml*", "config.toml", "autopilot.toml", "warden", "session/secrets.json", "data/local.db*"],
      },
    ],
    find: (host) => exportSessions(host, storeOf(host)),
    locate: (host, path) => locateExport(`${STORED}/data`, path, () => storeOf(host).file),
    place: (delivery, { staged }) => importSession(delivery, storeOf(delivery.host), staged),
    *messages(entries) {
      // Each of Stakpak's own checkpoints holds the whole conversation so far.
      const latest = rowsOf([...entries], "checkpoints")
        .filter(({ state }) => state)
        .sort((a, b) => Date.parse(String(a.created_at)) - Date.parse(String(b.created_at)))
        .at(-1);
      for (const { role, content, tool_calls, tool_call_id } of listOf(parseObject(latest?.state).messages)) {
        const calls = listOf(tool_calls).map((call) => {
          const { name, arguments: input } = objectOf(call.function);
          return toolUse(call.id, name, parseObject(input));
        });
        const blocks = role === "tool" ? [toolResult(tool_call_id, content)] : [...blocksOf(content), ...calls];
        yield* messageFrom(role, blocks, latest?.updated_at);
      }
    },
    resume: ({ id }) => ["stakpak", "-s", id],
  },
};
