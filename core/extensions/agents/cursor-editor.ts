import { join } from "node:path";
import { pathToFileURL } from "node:url";
import type { AgentHome, Delivery, StagedFile, StateFile, Target } from "../extension.ts";
import { hashOf, namesOf, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { placeFile } from "../outside/merge.ts";
import { WORKSPACE } from "../outside/stored-paths.ts";
import { withDatabase } from "../sqlite/database.ts";
import { exportSessions, locateExport } from "../sqlite/rows/export.ts";
import { rowsOf } from "../sqlite/rows/format.ts";
import { importSession } from "../sqlite/rows/import.ts";
import type { RowStore } from "../sqlite/rows/store.ts";
import {
  blocksOf,
  type Json,
  listOf,
  type Message,
  messageFrom,
  parseObject,
  stringOf,
} from "../transcripts/transcript.ts";
import { stateFilesIn } from "./shared.ts";

// The editor lists a workspace's chats in that workspace's database, and keeps their text in a global one.

const STORED = "/~/.config/Cursor/User";
const STORED_CHATS = `${STORED}/globalStorage`;
/** Go bento stored this folder under the path that it had on the saving system. */
const STORED_WORKSPACE = new RegExp(`/Cursor/User/workspaceStorage/${WORKSPACE}/(.+)$`, "s");
const OF_CHAT = "key = 'composerData:' || ? OR key BETWEEN 'bubbleId:' || ? || ':' AND 'bubbleId:' || ? || ';'";

function userDir(host: Host): string {
  if (process.platform === "darwin") return join(host.home, "Library/Application Support/Cursor/User");
  const base =
    process.platform === "win32"
      ? host.folder("APPDATA", "AppData/Roaming")
      : host.folder("XDG_CONFIG_HOME", ".config");
  return join(base, "Cursor/User");
}

export function editorHome(host: Host): AgentHome {
  return { stored: STORED, dir: userDir(host), settings: [], private: ["globalStorage/state.vscdb*"] };
}

/** The name that the editor derives for a folder's storage, as VS Code does. */
function derivedName(host: Host): string {
  const stat = statOf(host.dir);
  return hashOf(host.dir + (process.platform === "linux" ? stat?.ino : Math.floor(stat?.birthtimeMs ?? 0)), "md5");
}

function storageName(host: Host): string | null {
  const storage = join(userDir(host), "workspaceStorage");
  if (!statOf(storage)) return null;
  if (statOf(join(storage, derivedName(host)))) return derivedName(host);
  return host.remember(`cursor:${storage}`, [storage], () => {
    const names = (name: string): boolean => {
      const folder = stringOf(parseObject(textOf(join(storage, name, "workspace.json"))).folder) ?? "";
      return [pathToFileURL(host.dir).href, `file://${host.dir}`].includes(folder.replace(/%3A/i, ":"));
    };
    return namesOf(storage, "directory").find(names) ?? null;
  });
}

function storeOf(host: Host, listFile: string | undefined): RowStore {
  return {
    file: join(userDir(host), "globalStorage/state.vscdb"),
    stored: STORED_CHATS,
    sessions() {
      if (!listFile || !statOf(listFile)) return [];
      const sql = "SELECT CAST(value AS TEXT) AS list FROM ItemTable WHERE key = 'composer.composerData'";
      const { allComposers, selectedComposerIds } = parseObject(
        withDatabase(listFile, "ro", (list) => list.all(sql)[0]?.list),
      );
      const titles = new Map<unknown, unknown>(
        Array.isArray(selectedComposerIds) ? selectedComposerIds.map((id) => [id, undefined]) : [],
      );
      for (const { composerId, name } of listOf(allComposers)) titles.set(composerId, name);
      return [...titles].map(([id, title]) => ({ key: String(id), cwd: host.dir, title: stringOf(title) }));
    },
    fingerprints: [`SELECT count(*), total(length(value)), total(rowid) FROM cursorDiskKV WHERE ${OF_CHAT}`],
    tables: [{ name: "cursorDiskKV", where: OF_CHAT, turn: "key" }],
    bookkeeping: [],
  };
}

export function findEditorState(host: Host): StateFile[] {
  const name = storageName(host);
  if (!name) return [];
  const folder = join(userDir(host), "workspaceStorage", name);
  const list = join(folder, "state.vscdb");
  const files = stateFilesIn(host, `${STORED}/workspaceStorage/${WORKSPACE}`, folder);
  return [...exportSessions(host, storeOf(host, list), [list, `${list}-wal`]), ...files];
}

export function locateEditorState(host: Host, path: string): Target | undefined {
  const rest = STORED_WORKSPACE.exec(path)?.[1];
  if (!rest) return locateExport(STORED_CHATS, path, () => storeOf(host, undefined).file);
  return { root: userDir(host), path: `workspaceStorage/${storageName(host) ?? derivedName(host)}/${rest}` };
}

export function placeEditorState(delivery: Delivery, { path, staged }: StagedFile, target: Target): boolean {
  const { host } = delivery;
  if (path.startsWith(`${STORED_CHATS}/`)) return importSession(delivery, storeOf(host, undefined), staged);
  if (STORED_WORKSPACE.exec(path)?.[1] !== "workspace.json") return placeFile(delivery, staged, target);
  const text = JSON.stringify({ folder: pathToFileURL(host.dir).href }, null, 2);
  return placeFile(delivery, staged, { ...target, policy: "keep" }, (_line, index) => (index === 0 ? text : ""));
}

export function* editorMessages(entries: Json[]): Generator<Message> {
  const values = new Map(rowsOf(entries, "cursorDiskKV").map(({ key, value }) => [String(key), parseObject(value)]));
  for (const [key, chat] of values) {
    if (!key.startsWith("composerData:")) continue;
    for (const header of listOf(chat.fullConversationHeadersOnly ?? chat.conversation)) {
      const { type, text, createdAt } =
        values.get(`${key.replace("composerData", "bubbleId")}:${header.bubbleId}`) ?? header;
      yield* messageFrom(type === 1 ? "user" : "assistant", blocksOf(text), createdAt ?? chat.lastUpdatedAt);
    }
  }
}
