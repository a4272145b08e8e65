import { basename, dirname, join } from "node:path";
import { inside } from "../../fs/paths.ts";
import type { Extension, StateFile, Target } from "../extension.ts";
import { namesOf, statOf } from "../files.ts";
import type { Host } from "../host.ts";
import { placeFile, replaceValues } from "../outside/merge.ts";
import { copyId, parseStored, storedFolder } from "../outside/stored-paths.ts";
import { refusal } from "../outside/target.ts";
import {
  blocksOf,
  headerOf,
  type Json,
  type Message,
  messageFrom,
  objectOf,
  parseObject,
  stringOf,
  toolResult,
} from "../transcripts/transcript.ts";
import { claimFiles, logName, sharedSkills } from "./shared.ts";

const STORED = "/~/.pi/agent";
const SESSIONS = `${STORED}/sessions`;

const rootOf = (host: Host): string => host.folder("PI_CODING_AGENT_DIR", ".pi/agent");
const keyOf = (dir: string): string => `--${dir.replace(/^[/\\]/, "").replace(/[/\\:]/g, "-")}--`;

/** The one folder for all projects' sessions, if the user asked for that. */
function flatFolder(host: Host): string | undefined {
  return host.env.PI_CODING_AGENT_SESSION_DIR ? host.folder("PI_CODING_AGENT_SESSION_DIR", "") : undefined;
}

/** The directory that a session file belongs to, relative to the workspace; undefined if it is another's. */
function ownerOf(host: Host, file: string, cwd: string | undefined): string | undefined {
  const isMain = !flatFolder(host) && basename(dirname(file)) === keyOf(host.dir);
  // In this workspace's folder, a header with another key is a session that was moved here by hand.
  return inside(host.dir, cwd) ?? (isMain && keyOf(cwd ?? "") !== keyOf(host.dir) ? "" : undefined);
}

function find(host: Host): StateFile[] {
  const sessions = join(rootOf(host), "sessions");
  const flat = flatFolder(host);
  const keys = flat ? [] : namesOf(sessions, "directory").filter((key) => key.startsWith(keyOf(host.dir).slice(0, -1)));
  const claim = (file: string): { id: string; cwd: string } | undefined | null => {
    if (!logName(basename(file))) return undefined;
    if (!statOf(file)?.size) return null;
    const header = headerOf(file);
    const cwd = ownerOf(host, file, stringOf(header.cwd));
    return cwd === undefined ? undefined : { id: stringOf(header.id) ?? basename(file, ".jsonl"), cwd };
  };
  return (flat ? [flat] : keys.map((key) => join(sessions, key))).flatMap((folder) =>
    claimFiles(host, folder, claim).map(([name, session]) => ({
      path: `${storedFolder(SESSIONS, session.cwd)}/${name}`,
      source: join(folder, name),
      session: name.endsWith(".jsonl") ? session : undefined,
    })),
  );
}

function locate(host: Host, path: string): Target | undefined {
  const stored = parseStored(host, SESSIONS, path);
  if (!stored || stored.rest.includes("/") || !logName(stored.rest)) return undefined;
  const flat = flatFolder(host);
  return flat
    ? { root: flat, path: stored.rest }
    : { root: rootOf(host), path: `sessions/${keyOf(stored.cwd)}/${stored.rest}` };
}

/** OpenClaw writes the same entries. */
export function* piMessages(entries: Iterable<Json>): Generator<Message> {
  for (const entry of entries) {
    const { role, content, model, toolCallId, isError } = objectOf(entry.message);
    if (role === "toolResult") yield* messageFrom("tool", [toolResult(toolCallId, content, isError)], entry.timestamp);
    else yield* messageFrom(role, blocksOf(content), entry.timestamp, model);
  }
}

export const pi: Extension = {
  name: "pi",
  markers: [".pi"],
  layers: () => ({ agent: ["/.pi/", "AGENTS.md"] }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: rootOf(host),
        settings: "settings.json keybindings.json AGENTS.md SYSTEM.md extensions skills prompts themes".split(" "),
        private: ["auth.json", "oauth.json*", "models.json"],
      },
      sharedSkills(host),
    ],
    find,
    locate,
    place(delivery, { path, staged }, target) {
      const { host } = delivery;
      const cwd = parseStored(host, SESSIONS, path)?.cwd ?? host.dir;
      const isForeign = ({ root, path: name }: Target): boolean => {
        const file = join(root, name);
        return statOf(file) !== undefined && ownerOf(host, file, stringOf(headerOf(file).cwd)) === undefined;
      };
      const id = stringOf(headerOf(staged).id) ?? "";
      const newId = id && isForeign(target) ? copyId(host, id) : id;
      const chosen = { ...target, path: target.path.replace(id, newId) };
      if (isForeign(chosen)) throw refusal("another project has a session of that name");
      const folder = dirname(join(chosen.root, chosen.path));
      return placeFile(delivery, staged, chosen, (line, index) => {
        if (index > 0) return line;
        const moved = replaceValues(
          replaceValues(line.replace(id, newId), "cwd", () => cwd),
          "parentSession",
          (parent) => join(folder, basename(parent)),
        );
        if ((parseObject(moved).cwd ?? cwd) !== cwd) throw refusal("it names another project");
        return moved;
      });
    },
    messages: piMessages,
    resume: ({ id }) => ["pi", "--session", id],
  },
};
