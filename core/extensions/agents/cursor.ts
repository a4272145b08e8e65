import { join } from "node:path";
import type { Extension, StateFile } from "../extension.ts";
import { below, hashOf } from "../files.ts";
import type { Host } from "../host.ts";
import { WORKSPACE } from "../outside/stored-paths.ts";
import { blocksOf, messageFrom, objectOf } from "../transcripts/transcript.ts";
import { editorHome, editorMessages, findEditorState, locateEditorState, placeEditorState } from "./cursor-editor.ts";
import { stateFilesIn } from "./shared.ts";

const STORED = "/~/.cursor";
const CHATS = `${STORED}/chats/${WORKSPACE}`;
const TRANSCRIPTS = `${STORED}/projects/${WORKSPACE}/agent-transcripts`;

const rootOf = (host: Host): string => host.folder("CURSOR_CONFIG_DIR", ".cursor");
const chatsOf = (host: Host): string => `chats/${hashOf(host.dir, "md5")}`;
const transcriptsOf = (host: Host): string =>
  `projects/${host.dir.replace(/[^a-zA-Z0-9]+/g, "-").replace(/^-|-$/g, "")}/agent-transcripts`;

/** Marks the files whose path, after `stored`, has a session's id in the first group of `pattern`. */
function withSessions(host: Host, stored: string, dir: string, pattern: RegExp): StateFile[] {
  return stateFilesIn(host, stored, dir).map((file) => {
    const id = pattern.exec(below(stored, file.path) ?? "")?.[1];
    return id ? { ...file, session: { id, cwd: "" } } : file;
  });
}

export const cursor: Extension = {
  name: "cursor",
  markers: [".cursor", ".cursorrules", ".cursorignore"],
  layers: () => ({ agent: ["/.cursor/", "/.cursorrules", "/.cursorignore", "/.cursorindexingignore", "AGENTS.md"] }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: rootOf(host),
        settings: ["mcp.json", "hooks.json", "rules", "commands", "skills", "agents"],
        // cli-config.json names the account that is logged in.
        private: ["auth.json", "cli-config.json", "projects/*/mcp-auth.json"],
      },
      {
        stored: "/~/.config/cursor",
        dir: join(host.folder("XDG_CONFIG_HOME", ".config"), "cursor"),
        settings: [],
        private: ["auth.json"],
      },
      editorHome(host),
    ],
    // Where a session has several files, the first that is listed gives its description.
    find: (host) => [
      ...findEditorState(host),
      ...withSessions(
        host,
        TRANSCRIPTS,
        join(rootOf(host), transcriptsOf(host)),
        /^(?:[^/]+\/)?([^/]+)\.(?:jsonl|txt)$/,
      ),
      ...withSessions(host, CHATS, join(rootOf(host), chatsOf(host)), /^([^/]+)\/store\.db$/),
    ],
    locate(host, path) {
      const [chat, transcript] = [below(CHATS, path), below(TRANSCRIPTS, path)];
      if (chat) return { root: rootOf(host), path: `${chatsOf(host)}/${chat}` };
      return transcript
        ? { root: rootOf(host), path: `${transcriptsOf(host)}/${transcript}` }
        : locateEditorState(host, path);
    },
    place: placeEditorState,
    *messages(entries) {
      const rows = [];
      for (const entry of entries) {
        if (entry.table) rows.push(entry);
        else yield* messageFrom(entry.role, blocksOf(objectOf(entry.message).content), entry.timestamp);
      }
      yield* editorMessages(rows);
    },
    // The editor's chats have a key, and no command opens one.
    resume: ({ id, key }) => (key ? ["cursor", "."] : ["cursor-agent", "--resume", id]),
  },
};
