import { basename, join } from "node:path";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { shellWord } from "../../shell-words.ts";
import type { Delivery, Extension, StateFile, Target } from "../extension.ts";
import { below, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { adopt } from "../outside/adopted.ts";
import { placeFile, replaceValues } from "../outside/merge.ts";
import { WORKSPACE } from "../outside/stored-paths.ts";
import { checkedPath, handOver, makeParents, refusal } from "../outside/target.ts";
import type { Row } from "../sqlite/database.ts";
import { exportSessions, locateExport } from "../sqlite/rows/export.ts";
import { rowsOf } from "../sqlite/rows/format.ts";
import { importSession } from "../sqlite/rows/import.ts";
import type { RowStore } from "../sqlite/rows/store.ts";
import { type Json, objectOf, parseObject, stringOf } from "../transcripts/transcript.ts";
import { unzstd } from "../transcripts/zstd.ts";
import { ADOPTED_AGENT, configuredAgent, ownAgent, receivingAgent, stateDir } from "./openclaw-config.ts";
import { piMessages } from "./pi.ts";
import { stateFilesIn } from "./shared.ts";

const STORED = "/~/.openclaw";
/** Versions before 2026.8 keep one log per session here, and an index. */
const LOGS = `${STORED}/agents/${WORKSPACE}/sessions`;
const INDEX = "sessions.json";
const OF_KEY = "session_key = ?";
const OF_WINDOWS = "session_id IN (SELECT session_id FROM session_windows WHERE session_key = ?)";
const FILES = "SOUL.md USER.md IDENTITY.md TOOLS.md HEARTBEAT.md BOOTSTRAP.md MEMORY.md memory/ skills/ canvas/".split(
  " ",
);

const keyFor = (agent: string, key: string): string => key.replace(/^agent:[^:]+:/, `agent:${agent}:`);

function storeOf(host: Host, agent: string): RowStore {
  return {
    file: join(stateDir(host), "agents", agent, "agent/openclaw-agent.sqlite"),
    stored: `${STORED}/agents`,
    sessions: (database) =>
      database.all("SELECT session_key, current_session_id FROM session_nodes").map((row) => {
        return { key: String(row.session_key), id: String(row.current_session_id), cwd: host.dir };
      }),
    fingerprints: [
      `SELECT entry_json FROM session_nodes WHERE ${OF_KEY}`,
      `SELECT * FROM session_windows WHERE ${OF_KEY}`,
      `SELECT count(*), max(seq) FROM transcript_events WHERE ${OF_WINDOWS}`,
    ],
    tables: [
      {
        name: "conversations",
        where: `conversation_id IN (SELECT primary_conversation_id FROM session_windows WHERE ${OF_KEY})`,
        shared: true,
      },
      { name: "session_nodes", where: OF_KEY, time: "updated_at", reset: "entry_valid" },
      { name: "session_windows", where: OF_KEY, id: "session_id", turn: "session_id", time: "updated_at" },
      { name: "transcript_events", where: OF_WINDOWS },
      { name: "transcript_event_identities", where: OF_WINDOWS, turn: "event_id" },
      { name: "transcript_rewrite_watermarks", where: OF_WINDOWS },
      { name: "session_transcript_index_state", where: OF_WINDOWS },
      { name: "session_transcript_active_events", where: OF_WINDOWS },
    ],
    bookkeeping: ["schema_meta", "session_key_contract", "memory_index_state"],
    exported: (_table, row) =>
      row.event_zstd instanceof Uint8Array
        ? { ...row, event_json: unzstd(row.event_zstd).toString(), event_zstd: null }
        : row,
    imported(table, row) {
      const adapted: Row = table === "schema_meta" ? { ...row, agent_id: agent } : { ...row };
      for (const name of ["session_key", "parent_session_key", "spawned_by", "fork_source_session_key"]) {
        if (typeof row[name] === "string") adapted[name] = keyFor(agent, row[name]);
      }
      return adapted;
    },
  };
}

function find(host: Host): StateFile[] {
  const agent = ownAgent(host);
  if (!agent) return [];
  const folder = join(stateDir(host), "agents", agent, "sessions");
  const index = Object.entries(parseObject(textOf(join(folder, INDEX))));
  const keys = new Map(index.map(([key, entry]) => [objectOf(entry).sessionId, key]));
  const logs = stateFilesIn(host, LOGS, folder).map((file) => {
    const id = /^([\w-]+)\.jsonl$/.exec(below(LOGS, file.path) ?? "")?.[1];
    return id ? { ...file, session: { id, cwd: "", key: keys.get(id) } } : file;
  });
  return [...exportSessions(host, storeOf(host, agent)), ...logs];
}

/** Adds the checkpoint's entries to the index. Of two sessions under one key, the older gets another key. */
function mergeIndex({ host }: Delivery, agent: string, staged: string, target: Target): boolean {
  const file = checkedPath(host, target);
  const before = textOf(file);
  const index = parseObject(before);
  if (statOf(file) && Object.keys(index).length === 0 && before?.trim() !== "{}")
    throw refusal(`${file} cannot be read`);
  const unchanged = JSON.stringify(index);
  for (const [oldKey, value] of Object.entries(parseObject(textOf(staged)))) {
    const key = keyFor(agent, oldKey);
    const [local, incoming] = [objectOf(index[key]), { ...objectOf(value) }];
    const log = stringOf(incoming.sessionFile);
    if (log) incoming.sessionFile = join(file, "..", basename(log));
    const [older, newer]: [Json, Json] =
      Number(local.updatedAt) >= Number(incoming.updatedAt) ? [incoming, local] : [local, incoming];
    index[key] = newer;
    if (older.sessionId && older.sessionId !== newer.sessionId)
      index[`${key}-${String(older.sessionId).slice(0, 8)}`] ??= older;
  }
  if (JSON.stringify(index) === unchanged) return false;
  makeParents(file);
  writeFileAtomic(file, JSON.stringify(index, null, 2), { mode: 0o600 });
  handOver(file);
  return true;
}

export const openclaw: Extension = {
  name: "openclaw",
  markers: ["SOUL.md", "IDENTITY.md"],
  layers: () => ({ agent: ["AGENTS.md", ...FILES.map((name) => `/${name}`)] }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: stateDir(host),
        settings: ["skills"],
        private: ["openclaw.json*", ".env", "credentials", "identity", "state", "agents/*/agent"],
      },
    ],
    find,
    locate(host, path) {
      const log = below(LOGS, path);
      if (log) return { root: stateDir(host), path: `agents/${receivingAgent(host)}/sessions/${log}` };
      return locateExport(`${STORED}/agents`, path, () => storeOf(host, receivingAgent(host)).file);
    },
    place(delivery, { path, staged }, target) {
      const { host } = delivery;
      const agent = receivingAgent(host);
      if (agent !== configuredAgent(host)) adopt(host, ADOPTED_AGENT, agent);
      const log = below(LOGS, path);
      if (!log) return importSession(delivery, storeOf(host, agent), staged, (key) => keyFor(agent, key));
      if (log === INDEX) return mergeIndex(delivery, agent, staged, target);
      if (!log.endsWith(".jsonl")) return placeFile(delivery, staged, target);
      return placeFile(delivery, staged, target, (line, index) =>
        index ? line : replaceValues(line, "cwd", () => host.dir),
      );
    },
    *messages(entries) {
      for (const entry of entries) {
        const events = entry.table
          ? rowsOf([entry], "transcript_events").map((row) => parseObject(row.event_json))
          : [entry];
        yield* piMessages(events);
      }
    },
    resume: ({ key }) => (key ? ["openclaw", "tui", "--session", key] : ["openclaw", "tui"]),
  },
  relocate({ host, advise }) {
    const agent = ownAgent(host);
    if (!agent || agent === configuredAgent(host)) return;
    const dir = shellWord(host.dir);
    const command =
      agent === "main"
        ? `openclaw config set agents.defaults.workspace ${dir}`
        : `openclaw agents add ${agent} --workspace ${dir}`;
    advise(`OpenClaw's sessions are with its agent "${agent}". Give that agent this directory: ${command}`);
  },
};
