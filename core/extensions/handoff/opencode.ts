import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { promisify } from "node:util";
import JSON5 from "json5";
import { BentoError } from "../../errors.ts";
import { storeOf } from "../agents/opencode.ts";
import { statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { type Database, type Row, withDatabase } from "../sqlite/database.ts";
import { rowsOf } from "../sqlite/rows/format.ts";
import { addSession } from "../sqlite/rows/import.ts";
import type { TableRow } from "../sqlite/rows/store.ts";
import { entriesIn, type Json, objectOf, parseObject, stringOf } from "../transcripts/transcript.ts";
import type { HandoffFormat, NewSession } from "./format.ts";

const START_TIMEOUT_MS = 120_000;
/** The project of sessions outside any repository. OpenCode moves one to its repository's when it first runs there. */
const GLOBAL_PROJECT = "global";

interface Model {
  providerID: string;
  modelID: string;
}

/** OpenCode cannot show a prompt that names no model. */
const NO_MODEL: Model = { providerID: "unset", modelID: "unset" };

/** OpenCode sorts by id: 48 bits of the time and a counter, inverted for sessions, then 14 random characters. */
function newId(prefix: "ses" | "msg" | "prt", time: number): string {
  const ascending = BigInt(time) * 0x1000n + 1n;
  const order = BigInt.asUintN(48, prefix === "ses" ? ~ascending : ascending);
  return `${prefix}_${order.toString(16).padStart(12, "0")}${randomBytes(7).toString("hex")}`;
}

/** Only OpenCode knows its schema. It runs outside the workspace, whose plugins it would load. */
async function createDatabase(host: Host, file: string): Promise<void> {
  const cwd = mkdtempSync(join(tmpdir(), "bento-opencode-"));
  const env = { ...host.env, PWD: cwd, OPENCODE_DISABLE_MODELS_FETCH: "1", OPENCODE_DISABLE_AUTOUPDATE: "1" };
  const options = { cwd, env, timeout: START_TIMEOUT_MS, shell: process.platform === "win32" };
  const cause = await promisify(execFile)("opencode", ["db", "VACUUM"], options).then(
    () => undefined,
    (error: unknown) => error,
  );
  rmSync(cwd, { recursive: true, force: true });
  if (statOf(file)) return;
  throw new BentoError(
    "NOT_FOUND",
    `OpenCode has no database at ${file}, and \`opencode\` could not be run to make one`,
    {
      hint: "Start OpenCode once, then hand the session over again.",
      cause,
    },
  );
}

/** OpenCode's settings, the one that wins first. */
function settingsOf(host: Host): Json[] {
  const { OPENCODE_CONFIG: file, OPENCODE_CONFIG_CONTENT: inline } = host.env;
  const inFolder = (folder: string): string[] => ["opencode.jsonc", "opencode.json"].map((name) => join(folder, name));
  const files = [
    ...[join(host.dir, ".opencode"), host.dir].flatMap(inFolder),
    ...(file ? [file] : []),
    ...inFolder(join(host.folder("XDG_CONFIG_HOME", ".config"), "opencode")),
  ];
  return [inline, ...files.map((each) => textOf(each))].map((text) => {
    try {
      return objectOf(JSON5.parse(text ?? "{}"));
    } catch {
      // OpenCode itself reports a broken file.
      return {};
    }
  });
}

/** A session goes on with the model of its last prompt, so that must be one that the user has chosen. */
function modelFor(host: Host, database: Database): Model {
  const settings = settingsOf(host);
  const named = settings.flatMap(({ model }) => {
    const [, providerID, modelID] = /^([^/{]+)\/(.+)$/.exec(String(model)) ?? [];
    return providerID && modelID ? { providerID, modelID } : [];
  });
  const declared = settings
    .flatMap(({ provider }) => Object.entries(objectOf(provider)))
    .flatMap(([providerID, each]) =>
      Object.keys(objectOf(objectOf(each).models)).map((modelID) => ({ providerID, modelID })),
    );
  const model = named[0] ?? lastUsedModel(database) ?? declared[0];
  if (!model) host.note("OpenCode has no model set yet, so choose one when you resume, as with --model");
  return model ?? NO_MODEL;
}

function lastUsedModel(database: Database): Model | undefined {
  for (const { data } of database.all("SELECT data FROM message ORDER BY time_created DESC LIMIT 20")) {
    const { providerID, modelID } = objectOf(parseObject(data).model);
    if (providerID === NO_MODEL.providerID) continue;
    if (typeof providerID === "string" && typeof modelID === "string") return { providerID, modelID };
  }
  return undefined;
}

function rowsFor(host: Host, database: Database, id: string, { cwd, title, turns }: NewSession): TableRow[] {
  const [project] = database.all("SELECT id FROM project WHERE worktree = ? ORDER BY rowid DESC", host.dir);
  const [latest] = database.all("SELECT * FROM session ORDER BY time_updated DESC LIMIT 1");
  const model = modelFor(host, database);
  const times = (created = Date.now(), updated = created): Row => ({ time_created: created, time_updated: updated });
  const session = {
    id,
    project_id: project?.id ?? GLOBAL_PROJECT,
    slug: `handoff-${id.slice(-6)}`,
    directory: cwd,
    path: relative(host.dir, cwd),
    title,
    version: latest?.version ?? "1",
    ...times(turns[0]?.time, turns.at(-1)?.time),
  };
  const rows: TableRow[] = [{ table: "session", row: session }];
  if (!project)
    rows.push({ table: "project", row: { id: GLOBAL_PROJECT, worktree: "/", sandboxes: "[]", ...times() } });
  let parentID: string | undefined;
  for (const { role, text, time } of turns) {
    const messageId = newId("msg", time);
    const data: Json =
      role === "user"
        ? { role, time: { created: time }, agent: "build", model }
        : {
            role,
            parentID,
            time: { created: time, completed: time },
            mode: "build",
            agent: "build",
            ...model,
            path: { cwd, root: host.dir },
            cost: 0,
            tokens: { input: 0, output: 0, reasoning: 0, cache: { read: 0, write: 0 } },
            finish: "stop",
          };
    const common = { session_id: id, ...times(time) };
    const part = { id: newId("prt", time), message_id: messageId, data: JSON.stringify({ type: "text", text }) };
    rows.push(
      { table: "message", row: { id: messageId, ...common, data: JSON.stringify(data) } },
      { table: "part", row: { ...part, ...common } },
    );
    parentID = messageId;
  }
  return rows;
}

export const format: HandoffFormat = {
  title: "OpenCode",
  currentEntries(_host, file) {
    const entries = [...entriesIn(file)];
    // After `/undo`, messages stay in the database until the next prompt.
    const undoneFrom = stringOf(parseObject(rowsOf(entries, "session")[0]?.revert).messageID);
    if (undoneFrom === undefined) return entries;
    return entries.filter((entry) => !rowsOf([entry], "message").some(({ id }) => String(id) >= undoneFrom));
  },
  async write(host, session) {
    const store = storeOf(host);
    if (!statOf(store.file)) await createDatabase(host, store.file);
    const id = newId("ses", Date.now());
    withDatabase(store.file, "rw", (database) => addSession(database, store, id, rowsFor(host, database, id, session)));
    return id;
  },
};
