import { createHash, randomUUID } from "node:crypto";
import { appendFileSync, mkdirSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "vitest";
import { withDatabase } from "../../core/extensions/sqlite/database.ts";
import { jsonLines } from "./move.ts";
import { writeTree } from "./tree.ts";

// Writes sessions in each agent's format. `start` begins one in a directory and returns its id; `say` adds a prompt.

let clock = Date.parse("2030-01-01T00:00:00Z");
const tick = () => (clock += 1000);
const now = () => new Date(tick()).toISOString();
const md5 = (text) => createHash("md5").update(text).digest("hex");

function append(file, ...entries) {
  mkdirSync(dirname(file), { recursive: true });
  appendFileSync(file, jsonLines(...entries));
}

export function sql(file, statement, ...parameters) {
  mkdirSync(dirname(file), { recursive: true });
  return withDatabase(file, "rwc", (database) => {
    if (/^SELECT/.test(statement)) return database.all(statement, ...parameters);
    return parameters.length > 0 ? database.run(statement, ...parameters) : database.exec(statement);
  });
}

export const claudeFolder = (home, dir) => join(home, ".claude/projects", dir.replace(/[^a-zA-Z0-9]/g, "-"));
export const claudeLine = (cwd, id, content) => ({
  type: "user",
  sessionId: id,
  uuid: randomUUID(),
  cwd,
  timestamp: now(),
  message: { role: "user", content },
});
export const rolloutFile = (home, id) =>
  join(home, `.codex/sessions/2030/01/01/rollout-2030-01-01T00-00-00-${id}.jsonl`);
const piFile = (home, dir, id) =>
  join(home, `.pi/agent/sessions/--${dir.slice(1).replaceAll("/", "-")}--/2030_${id}.jsonl`);
const piMessage = (content) => ({ type: "message", timestamp: now(), message: { role: "user", content } });
const geminiFolder = (home, dir) =>
  join(
    home,
    ".gemini/tmp",
    basename(dir)
      .toLowerCase()
      .replace(/[^a-z0-9]+/g, "-"),
  );
const cursorUser = (home) => join(home, ".config/Cursor/User");
const clawAgent = (dir) => `a${md5(dir).slice(0, 6)}`;
const clawDatabase = (home, agent) => join(home, `.openclaw/agents/${agent}/agent/openclaw-agent.sqlite`);
export const opencodeDatabase = (home) => join(home, ".local/share/opencode/opencode.db");
const stakpakDatabase = (home) => join(home, ".stakpak/data/local.db");

/** Gives each of these directories an OpenClaw agent. */
export function configureOpenClaw(home, dirs, token = "none") {
  const list = dirs.map((dir) => `{ id: "${clawAgent(dir)}", workspace: '${dir}' },`).join("");
  writeTree(home, { ".openclaw/openclaw.json": `// JSON5\n{ token: "${token}", agents: { list: [${list}] } }` });
}

export const agents = {
  "claude-code": {
    logins: [".claude/.credentials.json", ".claude.json"],
    setting: ".claude/skills/review/SKILL.md",
    resume: (id) => `claude --resume ${id}`,
    start: () => randomUUID(),
    say: (home, dir, id, text) => append(join(claudeFolder(home, dir), `${id}.jsonl`), claudeLine(dir, id, text)),
  },
  codex: {
    logins: [".codex/auth.json", ".codex/state_5.sqlite"],
    setting: ".codex/config.toml",
    resume: (id) => `codex resume ${id}`,
    start(home, cwd, id = randomUUID()) {
      append(rolloutFile(home, id), { timestamp: now(), ordinal: 0, type: "session_meta", payload: { id, cwd } });
      return id;
    },
    say: (home, cwd, id, text) =>
      append(
        rolloutFile(home, id),
        { type: "turn_context", payload: { cwd } },
        { timestamp: now(), type: "response_item", payload: { type: "message", role: "user", content: [{ text }] } },
      ),
  },
  opencode: {
    logins: [".local/share/opencode/auth.json"],
    setting: ".config/opencode/opencode.json",
    resume: (id) => `opencode --session ${id}`,
    start(home, dir, login = "none") {
      const [file, id] = [opencodeDatabase(home), `ses_${md5(randomUUID())}`];
      sql(
        file,
        `PRAGMA journal_mode = WAL;
        CREATE TABLE IF NOT EXISTS credential (value TEXT);
        CREATE TABLE IF NOT EXISTS project (id TEXT PRIMARY KEY, worktree TEXT, sandboxes TEXT, commands TEXT);
        CREATE TABLE IF NOT EXISTS session (id TEXT PRIMARY KEY, project_id TEXT, directory TEXT, title TEXT, time_updated INTEGER);
        CREATE TABLE IF NOT EXISTS message (id TEXT PRIMARY KEY, session_id TEXT, time_created INTEGER, time_updated INTEGER, data TEXT);
        CREATE TABLE IF NOT EXISTS part (id TEXT PRIMARY KEY, message_id TEXT, session_id TEXT, time_updated INTEGER, data TEXT);
        INSERT OR IGNORE INTO project VALUES ('global', '/', '[]', NULL);
        INSERT INTO credential VALUES ('${login}')`,
      );
      sql(file, "INSERT INTO session VALUES (?, 'global', ?, NULL, ?)", id, dir, tick());
      return id;
    },
    say(home, _dir, id, text) {
      const [file, message] = [opencodeDatabase(home), `msg_${md5(randomUUID())}`];
      sql(file, `INSERT INTO message VALUES (?, ?, ?, ?, '{"role":"user"}')`, message, id, tick(), clock);
      sql(
        file,
        "INSERT INTO part VALUES (?, ?, ?, ?, ?)",
        `prt_${md5(message)}`,
        message,
        id,
        clock,
        JSON.stringify({ type: "text", text }),
      );
    },
  },
  openclaw: {
    logins: [".openclaw/credentials/telegram.json"],
    setting: ".openclaw/skills/review/SKILL.md",
    resume: () => expect.stringMatching(/^openclaw tui --session agent:[\w-]+:main$/),
    start(home, dir, login = "none") {
      const [file, id, key] = [clawDatabase(home, clawAgent(dir)), randomUUID(), `agent:${clawAgent(dir)}:main`];
      sql(
        file,
        `CREATE TABLE auth_profile_store (json TEXT); INSERT INTO auth_profile_store VALUES ('${login}');
        CREATE TABLE session_nodes (session_key TEXT PRIMARY KEY, current_session_id TEXT, entry_json TEXT, updated_at INTEGER);
        CREATE TABLE session_windows (session_id TEXT PRIMARY KEY, session_key TEXT);
        CREATE TABLE transcript_events (session_id TEXT, seq INTEGER, event_json TEXT, PRIMARY KEY (session_id, seq));
        CREATE TABLE transcript_event_identities (session_id TEXT, event_id TEXT);
        INSERT INTO session_nodes VALUES ('${key}', '${id}', '{}', ${tick()});
        INSERT INTO session_windows VALUES ('${id}', '${key}')`,
      );
      return id;
    },
    say(home, dir, id, text) {
      const file = clawDatabase(home, clawAgent(dir));
      sql(file, "INSERT INTO transcript_events VALUES (?, ?, ?)", id, tick(), JSON.stringify(piMessage(text)));
      sql(file, "INSERT INTO transcript_event_identities VALUES (?, ?)", id, randomUUID());
    },
  },
  cursor: {
    logins: [".config/cursor/auth.json"],
    setting: ".cursor/mcp.json",
    resume: () => "cursor .",
    start(home, dir, login = "none") {
      const id = randomUUID();
      const storage = join(cursorUser(home), "workspaceStorage", md5(dir + statSync(dir).ino));
      const tables =
        "CREATE TABLE IF NOT EXISTS ItemTable (key TEXT UNIQUE, value BLOB); CREATE TABLE IF NOT EXISTS cursorDiskKV (key TEXT UNIQUE, value BLOB)";
      writeTree(storage, { "workspace.json": JSON.stringify({ folder: pathToFileURL(dir).href }) });
      sql(
        join(storage, "state.vscdb"),
        `${tables}; INSERT INTO ItemTable VALUES ('composer.composerData', '{"allComposers":[{"composerId":"${id}"}]}')`,
      );
      sql(
        join(cursorUser(home), "globalStorage/state.vscdb"),
        `${tables}; REPLACE INTO ItemTable VALUES ('cursorAuth/accessToken', '${login}')`,
      );
      return id;
    },
    say(home, _dir, id, text) {
      const file = join(cursorUser(home), "globalStorage/state.vscdb");
      sql(
        file,
        "INSERT INTO cursorDiskKV VALUES (?, ?)",
        `bubbleId:${id}:${tick()}`,
        Buffer.from(JSON.stringify({ type: 1, text })),
      );
      const keys = sql(file, "SELECT key FROM cursorDiskKV WHERE key LIKE ? ORDER BY key", `bubbleId:${id}:%`);
      const chat = {
        fullConversationHeadersOnly: keys.map(({ key }) => ({ bubbleId: key.split(":")[2] })),
        lastUpdatedAt: clock,
      };
      sql(file, "REPLACE INTO cursorDiskKV VALUES (?, ?)", `composerData:${id}`, JSON.stringify(chat));
    },
  },
  stakpak: {
    logins: [".stakpak/auth.toml", ".stakpak/config.toml"],
    setting: ".stakpak/knowledge/notes.md",
    resume: (id) => `stakpak -s ${id}`,
    start(home, dir) {
      const id = randomUUID();
      sql(
        stakpakDatabase(home),
        `CREATE TABLE IF NOT EXISTS sessions (id TEXT PRIMARY KEY, title TEXT, cwd TEXT, updated_at TEXT);
        CREATE TABLE IF NOT EXISTS checkpoints (id TEXT PRIMARY KEY, session_id TEXT, state TEXT, created_at TEXT, updated_at TEXT)`,
      );
      sql(stakpakDatabase(home), "INSERT INTO sessions VALUES (?, NULL, ?, ?)", id, dir, now());
      return id;
    },
    say(home, _dir, id, content) {
      const [last] = sql(
        stakpakDatabase(home),
        "SELECT state FROM checkpoints WHERE session_id = ? ORDER BY created_at DESC",
        id,
      );
      const messages = [...JSON.parse(last?.state ?? '{"messages":[]}').messages, { role: "user", content }];
      sql(
        stakpakDatabase(home),
        "INSERT INTO checkpoints VALUES (?, ?, ?, ?, ?)",
        randomUUID(),
        id,
        JSON.stringify({ messages }),
        now(),
        now(),
      );
    },
  },
  pi: {
    logins: [".pi/agent/auth.json", ".pi/agent/models.json"],
    setting: ".pi/agent/settings.json",
    resume: (id) => `pi --session ${id}`,
    start(home, cwd) {
      const id = randomUUID();
      append(piFile(home, cwd, id), { type: "session", version: 3, id, timestamp: now(), cwd });
      return id;
    },
    say: (home, dir, id, text) => append(piFile(home, dir, id), piMessage(text)),
  },
  copilot: {
    logins: [".copilot/config.json"],
    setting: ".copilot/mcp-config.json",
    resume: (id) => `copilot --resume=${id}`,
    start(home, cwd) {
      const id = randomUUID();
      writeTree(join(home, ".copilot/session-state", id), {
        "workspace.yaml": `id: ${id}\ncwd: ${cwd}\ngit_root: ${cwd}\nuser_named: false\n`,
        "events.jsonl": jsonLines({ type: "session.start", data: { sessionId: id, context: { cwd } } }),
        "inuse.123.lock": "123",
      });
      return id;
    },
    say: (home, _dir, id, content) =>
      append(join(home, ".copilot/session-state", id, "events.jsonl"), {
        type: "user.message",
        data: { content },
        timestamp: now(),
      }),
  },
  gemini: {
    logins: [".gemini/oauth_creds.json", ".gemini/.env"],
    setting: ".gemini/settings.json",
    resume: (id) => `gemini --resume ${id}`,
    start(home, dir) {
      const sessionId = randomUUID();
      writeTree(geminiFolder(home, dir), {
        ".project_root": dir,
        [`chats/session-${sessionId}.jsonl`]: jsonLines({ sessionId }),
      });
      return sessionId;
    },
    say: (home, dir, id, text) =>
      append(join(geminiFolder(home, dir), `chats/session-${id}.jsonl`), {
        id: randomUUID(),
        type: "user",
        timestamp: now(),
        content: [{ text }],
      }),
  },
};
