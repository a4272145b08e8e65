import { join } from "node:path";
import { parse } from "yaml";
import { inside } from "../../fs/paths.ts";
import type { Extension, StateFile, Target } from "../extension.ts";
import { namesOf, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { placeFile, replaceValues } from "../outside/merge.ts";
import { copyId, movedDir, parseStored, storedFolder } from "../outside/stored-paths.ts";
import { refusal } from "../outside/target.ts";
import { blocksOf, listOf, messageFrom, objectOf, stringOf, toolResult, toolUse } from "../transcripts/transcript.ts";
import { stateFilesIn } from "./shared.ts";

const STORED = "/~/.copilot";
const SESSIONS = `${STORED}/session-state`;
const DESCRIPTION = "workspace.yaml";

const rootOf = (host: Host): string => host.folder("COPILOT_HOME", ".copilot");

function describedIn(file: string): Record<string, unknown> {
  try {
    return objectOf(parse(textOf(file) ?? "", { logLevel: "error" }));
  } catch {
    return {};
  }
}

/** A session's directory relative to the workspace; null if it is another project's, or does not say. */
function ownerOf(host: Host, id: string): string | null {
  const file = join(rootOf(host), "session-state", id, DESCRIPTION);
  return host.remember(`copilot:${id}`, [file], () => inside(host.dir, stringOf(describedIn(file).cwd)) ?? null);
}

function find(host: Host): StateFile[] {
  const sessions = join(rootOf(host), "session-state");
  return namesOf(sessions, "directory").flatMap((id) => {
    const cwd = ownerOf(host, id);
    if (cwd === null) return [];
    const stored = `${storedFolder(SESSIONS, cwd)}/${id}`;
    return stateFilesIn(host, stored, join(sessions, id)).map((file) =>
      file.path === `${stored}/events.jsonl` ? { ...file, session: { id, cwd } } : file,
    );
  });
}

function locate(host: Host, path: string): Target | undefined {
  const [, id, rest] = /^(\w[\w-]*)\/(.+)$/s.exec(parseStored(host, SESSIONS, path)?.rest ?? "") ?? [];
  if (!id) return undefined;
  const exists = (each: string): boolean =>
    statOf(join(rootOf(host), "session-state", each, DESCRIPTION)) !== undefined;
  const isForeign = (each: string): boolean => exists(each) && ownerOf(host, each) === null;
  // Ids are unique on a machine. Where another directory has this one, the workspace gets a copy.
  const localId = isForeign(id) || exists(copyId(host, id)) ? copyId(host, id) : id;
  if (isForeign(localId)) throw refusal("another project has a session of that name");
  return { root: rootOf(host), path: `session-state/${localId}/${rest}` };
}

/** GitHub Copilot's command line agent. */
export const copilot: Extension = {
  name: "copilot",
  markers: [],
  detect: (host) => ["copilot-instructions.md", "instructions"].some((name) => statOf(join(host.dir, ".github", name))),
  layers: () => ({
    agent: [
      "AGENTS.md",
      "/.github/copilot-instructions.md",
      ...["instructions", "prompts", "agents", "skills", "copilot"].map((name) => `/.github/${name}/`),
    ],
  }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: rootOf(host),
        settings:
          "settings.json mcp-config.json permissions-config.json copilot-instructions.md instructions agents skills".split(
            " ",
          ),
        private: ["config.json", "mcp-oauth*", "mcp-secrets*", "session-store.db*"],
      },
    ],
    find,
    locate,
    place(delivery, { path, staged }, target) {
      const { host, origin } = delivery;
      const { cwd = host.dir, rest = "" } = parseStored(host, SESSIONS, path) ?? {};
      const [id = ""] = rest.split("/");
      const [, localId = "", name] = target.path.split("/");
      if (name === DESCRIPTION) {
        // Resuming changes into `cwd`. JSON strings are YAML too.
        const old = describedIn(staged);
        const values = {
          ...old,
          id: localId,
          cwd,
          ...(old.git_root ? { git_root: movedDir(host, origin, stringOf(old.git_root)) } : {}),
        };
        if (old.id === localId && old.cwd === cwd) return placeFile(delivery, staged, target);
        const scalar = (value: unknown): string =>
          /^[\w/][\w/.:-]*\w$/.test(String(value)) ? String(value) : JSON.stringify(value);
        const text = Object.entries(values).map(([key, value]) => `${scalar(key)}: ${scalar(value)}\n`);
        return placeFile(delivery, staged, target, (_line, index) => (index === 0 ? text.join("") : ""));
      }
      if (!name?.startsWith("events.jsonl")) return placeFile(delivery, staged, target);
      return placeFile(delivery, staged, target, (line) => {
        const renamed = line.replaceAll(id, localId);
        if (!/"type":\s*"session\./.test(line.slice(0, 200))) return renamed;
        const adapt = (dir: string): string => movedDir(host, origin, dir);
        return replaceValues(replaceValues(renamed, "cwd", adapt), "gitRoot", adapt);
      });
    },
    *messages(entries) {
      for (const { type, data, timestamp } of entries) {
        const { content, toolRequests, model, toolCallId, result, success } = objectOf(data);
        const calls = listOf(toolRequests).map((call) => toolUse(call.toolCallId, call.name, call.arguments));
        if (type === "tool.execution_complete") {
          yield* messageFrom("tool", [toolResult(toolCallId, objectOf(result).content, success === false)], timestamp);
        } else if (type === "user.message" || type === "assistant.message") {
          yield* messageFrom(type.split(".")[0], [...blocksOf(content), ...calls], timestamp, model);
        }
      }
    },
    resume: ({ id }) => ["copilot", `--resume=${id}`],
  },
};
