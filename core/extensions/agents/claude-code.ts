import { basename, dirname, join } from "node:path";
import { inside } from "../../fs/paths.ts";
import type { Extension, StateFile, Target } from "../extension.ts";
import { below, entriesOf, namesOf, readRange, statOf, textOf } from "../files.ts";
import { linkedRepository } from "../git/linked.ts";
import type { Host } from "../host.ts";
import { adopt, readAdopted } from "../outside/adopted.ts";
import { placeFile } from "../outside/merge.ts";
import { parseStored, storedFolder } from "../outside/stored-paths.ts";
import { refusal } from "../outside/target.ts";
import { blocksOf, messageFrom, objectOf, parseObject, stringOf } from "../transcripts/transcript.ts";
import { stateFilesIn } from "./shared.ts";

const STORED = "/~/.claude";
const PROJECTS = `${STORED}/projects`;
const MAX_KEY_LENGTH = 200;
const CLEANUP_DAYS = 30;
const HEAD_BYTES = 64 * 1024;
/** Folders outside `projects` that hold one subfolder per session. */
const BY_SESSION = ["file-history", "tasks"];

const rootOf = (host: Host): string => host.folder("CLAUDE_CONFIG_DIR", ".claude");
const dashed = (dir: string): string => dir.normalize("NFC").replace(/[^a-zA-Z0-9]/g, "-");

/** The name of the folder in which Claude Code keeps a directory's sessions. Two directories can share one. */
function projectKey(dir: string): string {
  const key = dashed(dir);
  if (key.length <= MAX_KEY_LENGTH) return key;
  const units = dir.normalize("NFC").split("");
  const hash = units.reduce((sum, unit) => (Math.imul(sum, 31) + unit.charCodeAt(0)) | 0, 0);
  return `${key.slice(0, MAX_KEY_LENGTH)}-${Math.abs(hash).toString(36)}`;
}

function keyOf(host: Host, dir: string): string {
  return (host.env.CLAUDE_CONFIG_DIR && host.env.CLAUDE_CODE_PROJECT_DIR_NAME) || projectKey(dir);
}

export function transcriptTarget(host: Host, cwd: string, id: string): Target {
  return { root: rootOf(host), path: `projects/${keyOf(host, cwd)}/${id}.jsonl` };
}

/** All worktrees of a repository share the main checkout's memory. */
function memoryKey(host: Host): string {
  const common = linkedRepository(host.dir)?.common;
  return keyOf(host, common && basename(common) === ".git" ? dirname(common) : host.dir);
}

function firstCwd(file: string): string | null {
  try {
    // The first line can be longer than what is read, so the text is searched and not parsed.
    const start = readRange(file, 0, HEAD_BYTES).toString();
    const size = statOf(file)?.size ?? 0;
    const end = (): string => readRange(file, Math.max(0, size - HEAD_BYTES), HEAD_BYTES).toString();
    const field = /"cwd":\s*"(?:[^"\\]|\\.){1,4096}"/;
    return stringOf(parseObject(`{${(field.exec(start) ?? field.exec(end()))?.[0]}}`).cwd) ?? null;
  } catch {
    return null;
  }
}

/** For each transcript in a project folder, the directory that it was started in. */
function startDirs(host: Host, folder: string): Map<string, string | null> {
  const known = host.remember<[string, string | null][]>(`claude:${folder}`, [folder], (earlier) => {
    const read = new Map(earlier);
    const ids = namesOf(folder, "file").flatMap((name) => (name.endsWith(".jsonl") ? name.slice(0, -6) : []));
    return ids.map((id) => [id, read.get(id) ?? firstCwd(join(folder, `${id}.jsonl`))]);
  });
  return new Map(known.map(([id, cwd]) => [id, cwd ?? firstCwd(join(folder, `${id}.jsonl`))]));
}

/** For each session in a project folder, its directory relative to the workspace; undefined if it is another's. */
function owners(host: Host, key: string): Map<string, string | undefined> {
  const started = startDirs(host, join(rootOf(host), "projects", key));
  const adopted = started.size > 0 ? readAdopted(host) : {};
  const isMain = key === keyOf(host, host.dir);
  const byStart = new Map<string | null, string | undefined>();
  const ownerOf = (cwd: string | null): string | undefined => {
    // A transcript that names a directory with another key was moved here, and Claude Code takes it as this one's.
    if (!cwd || !keyOf(host, cwd).startsWith(key.slice(0, MAX_KEY_LENGTH))) return isMain ? "" : undefined;
    if (key.length <= MAX_KEY_LENGTH && keyOf(host, cwd) !== key) return isMain ? "" : undefined;
    return inside(host.dir.normalize("NFC"), cwd.normalize("NFC"));
  };
  return new Map(
    [...started].map(([id, cwd]) => {
      if (!byStart.has(cwd)) byStart.set(cwd, ownerOf(cwd));
      return [id, stringOf(adopted[`claude:${key}/${id}`]) ?? byStart.get(cwd)];
    }),
  );
}

function find(host: Host): StateFile[] {
  const root = rootOf(host);
  const main = keyOf(host, host.dir);
  const start = dashed(host.dir).slice(0, MAX_KEY_LENGTH);
  const keys = namesOf(join(root, "projects"), "directory").filter((key) => key === main || key.startsWith(start));
  const files: StateFile[] = [];
  const addFolder = (stored: string, dir: string): void => {
    for (const file of stateFilesIn(host, stored, dir)) files.push(file);
  };
  const ids = new Set<string>();
  for (const key of keys) {
    const folder = join(root, "projects", key);
    const sessions = owners(host, key);
    for (const { name, kind } of entriesOf(folder)) {
      const id = name.replace(/\.jsonl(?:\.bento-\w+)?$/, "");
      const cwd = sessions.has(id) ? sessions.get(id) : key === main ? "" : undefined;
      // The index lists absolute paths, and the sessions of every project that shares the folder.
      if (cwd === undefined || name === "memory" || name === "sessions-index.json") continue;
      const path = `${storedFolder(PROJECTS, cwd)}/${name}`;
      const session = name.endsWith(".jsonl") && !name.startsWith("agent-") ? { id, cwd } : undefined;
      if (kind === "directory") addFolder(path, join(folder, name));
      else if (kind === "file") files.push({ path, source: join(folder, name), session });
      if (session) ids.add(id);
    }
  }
  addFolder(`${storedFolder(PROJECTS, "")}/memory`, join(root, "projects", memoryKey(host), "memory"));
  for (const kind of ids.size > 0 ? BY_SESSION : []) {
    for (const id of namesOf(join(root, kind), "directory")) {
      if (ids.has(id)) addFolder(`${storedFolder(PROJECTS, "")}/.${kind}/${id}`, join(root, kind, id));
    }
  }
  return files;
}

function locate(host: Host, path: string): Target | undefined {
  const stored = parseStored(host, PROJECTS, path);
  if (!stored) return undefined;
  const { cwd, rest } = stored;
  const root = rootOf(host);
  if (/^memory(?:\/|$)/i.test(rest)) {
    return cwd === host.dir ? { root, path: `projects/${memoryKey(host)}/${rest}`, policy: "memory" } : undefined;
  }
  const kind = BY_SESSION.find((each) => below(`.${each}`, rest));
  // These folders are shared by all projects, and a session that was forked into two shares its own.
  if (kind) return { root, path: rest.slice(1), policy: "keep" };
  return { root, path: `projects/${keyOf(host, cwd)}/${rest}` };
}

export const claudeCode: Extension = {
  name: "claude-code",
  markers: [".claude", "CLAUDE.md", "CLAUDE.local.md"],
  layers: () => ({
    agent: ["CLAUDE.md", "CLAUDE.local.md", "/.claude/*", "!/.claude/worktrees/", "/.mcp.json", "/.worktreeinclude"],
  }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: rootOf(host),
        settings:
          "CLAUDE.md settings.json keybindings.json rules skills commands agents agent-memory hooks output-styles".split(
            " ",
          ),
        private: [".credentials.json", ".claude.json*", "backups", "history.jsonl"],
      },
      { stored: "/~", dir: host.home, settings: [], private: [".claude.json*"] },
    ],
    find,
    locate,
    place(delivery, { path, staged }, target) {
      const { host } = delivery;
      const [top, key = "", name = ""] = target.path.split("/");
      if (top !== "projects" || target.policy) return placeFile(delivery, staged, target);
      const cwd = inside(host.dir, parseStored(host, PROJECTS, path)?.cwd) ?? "";
      const id = name.replace(/\.jsonl(?:\.bento-\w+)?$/, "");
      const sessions = owners(host, key);
      // `app/other` has the same key as `app-other` beside the workspace.
      const foreign = cwd
        ? [...sessions.values()].includes(undefined)
        : sessions.has(id) && sessions.get(id) === undefined;
      const moved = delivery.origin !== undefined && delivery.origin !== host.dir;
      const sameKey = moved && keyOf(host, delivery.origin ?? "") === key;
      if (foreign && !(sameKey && startDirs(host, join(target.root, top, key)).get(id) === delivery.origin)) {
        throw refusal("Claude Code keeps another project's sessions there");
      }
      if (name.endsWith(".jsonl") && (cwd || sameKey)) adopt(host, `claude:${key}/${id}`, cwd);
      return placeFile(delivery, staged, target);
    },
    cleansUpAfterDays(host) {
      const files = [
        join(rootOf(host), "settings.json"),
        join(host.dir, ".claude/settings.json"),
        join(host.dir, ".claude/settings.local.json"),
      ];
      const days = files
        .map((file) => parseObject(textOf(file)).cleanupPeriodDays)
        .filter((each) => typeof each === "number");
      return Math.min(CLEANUP_DAYS, ...days);
    },
    *messages(entries) {
      for (const entry of entries) {
        if (entry.isMeta || entry.isSidechain) continue;
        const { content, model } = objectOf(entry.message);
        yield* messageFrom(entry.type, blocksOf(content), entry.timestamp, model);
      }
    },
    resume: ({ id }) => ["claude", "--resume", id],
    handoff: async () => (await import("../handoff/claude-code.ts")).format,
    program: { name: "claude", load: async () => (await import("./programs/claude-code.ts")).claudeProgram },
  },
};
