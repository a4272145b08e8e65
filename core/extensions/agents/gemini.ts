import { appendFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { inside } from "../../fs/paths.ts";
import type { Extension, StateFile } from "../extension.ts";
import { hashOf, namesOf, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { placeFile, replaceValues } from "../outside/merge.ts";
import { parseStored, storedFolder } from "../outside/stored-paths.ts";
import { checkedPath, handOver, makeParents } from "../outside/target.ts";
import {
  blocksOf,
  entriesIn,
  type Json,
  listOf,
  messageFrom,
  objectOf,
  parseObject,
  stringOf,
  textIn,
  toolUse,
} from "../transcripts/transcript.ts";
import { sharedSkills, stateFilesIn } from "./shared.ts";

const CLEANUP_DAYS = 30;
const DAYS_IN: Record<string, number> = { h: 1 / 24, d: 1, w: 7, m: 30 };
const STORED = "/~/.gemini";
const OWNER_FILE = ".project_root";
/** What is kept of a project's folder under `tmp`. */
const KEPT = ["chats", "memory", "checkpoints", "tool-outputs"];
const SAVED_CHAT = /^checkpoint-[^/]+\.json$/;

const rootOf = (host: Host): string => join(host.folder("GEMINI_CLI_HOME", ""), ".gemini");
const ownerOf = (host: Host, area: string, slug: string): string | undefined =>
  textOf(join(rootOf(host), area, slug, OWNER_FILE))?.trim();
const registryOf = (host: Host): Json => objectOf(parseObject(textOf(join(rootOf(host), "projects.json"))).projects);

/** The folders under `tmp` that belong to the workspace or to a directory in it. A folder's own marker decides. */
function ownSlugs(host: Host): [slug: string, cwd: string][] {
  const [tmp, registry] = [join(rootOf(host), "tmp"), join(rootOf(host), "projects.json")];
  if (!statOf(tmp)) return [];
  return host.remember(`gemini:${tmp}`, [tmp, registry], () => {
    const registered = new Map(Object.entries(registryOf(host)).map(([dir, slug]) => [slug, dir]));
    const legacy = hashOf(host.dir);
    const slugs = namesOf(tmp, "directory").sort((a, b) => Number(a === legacy) - Number(b === legacy));
    return slugs.flatMap((slug): [string, string][] => {
      const cwd = slug === legacy ? "" : inside(host.dir, ownerOf(host, "tmp", slug) ?? registered.get(slug));
      return cwd === undefined ? [] : [[slug, cwd]];
    });
  });
}

/** The slug that Gemini CLI has given a directory, else the first free one that it would give. */
function slugFor(host: Host, dir: string): string {
  const known = ownSlugs(host).find(([slug, cwd]) => join(host.dir, cwd) === dir && slug !== hashOf(host.dir));
  if (known) return known[0];
  const taken = new Set(Object.entries(registryOf(host)).flatMap(([other, slug]) => (other === dir ? [] : [slug])));
  const base =
    basename(dir)
      .toLowerCase()
      .replace(/[^a-z0-9]+/g, "-")
      .replace(/^-|-$/g, "") || "project";
  for (let number = 0; ; number++) {
    const slug = number === 0 ? base : `${base}-${number}`;
    const isFree = (area: string): boolean =>
      !statOf(join(rootOf(host), area, slug)) || ownerOf(host, area, slug) === dir;
    if (!taken.has(slug) && isFree("tmp") && isFree("history")) return slug;
  }
}

function register(host: Host, dir: string, slug: string): void {
  const write = (path: string, text: string): void => {
    const file = checkedPath(host, { root: rootOf(host), path });
    makeParents(file);
    writeFileAtomic(file, text);
    handOver(file);
  };
  for (const area of ["tmp", "history"]) if (!ownerOf(host, area, slug)) write(`${area}/${slug}/${OWNER_FILE}`, dir);
  const text = textOf(join(rootOf(host), "projects.json"));
  const registry = parseObject(text);
  // A registry that cannot be read is left for Gemini CLI, which rebuilds it from the markers.
  if ((text && !registry.projects) || objectOf(registry.projects)[dir] === slug) return;
  write(
    "projects.json",
    JSON.stringify({ ...registry, projects: { ...objectOf(registry.projects), [dir]: slug } }, null, 2),
  );
}

function find(host: Host): StateFile[] {
  return ownSlugs(host).flatMap(([slug, cwd]) => {
    const [stored, folder] = [storedFolder(`${STORED}/tmp`, cwd), join(rootOf(host), "tmp", slug)];
    const savedChats = namesOf(folder, "file").filter((name) => SAVED_CHAT.test(name));
    const files = KEPT.flatMap((name) => stateFilesIn(host, `${stored}/${name}`, join(folder, name))).map((file) => {
      if (!/\/chats\/session-[^/]+\.jsonl?$/.test(file.path)) return file;
      const id = host.remember(`gemini:${file.source}`, [file.source], () => sessionIdIn(file.source));
      return { ...file, session: id ? { id, cwd } : undefined };
    });
    return [...files, ...savedChats.map((name) => ({ path: `${stored}/${name}`, source: join(folder, name) }))];
  });
}

function sessionIdIn(file: string): string | null {
  try {
    const [header] = entriesIn(file);
    return (header?.kind !== "subagent" && stringOf(header?.sessionId)) || null;
  } catch {
    return null;
  }
}

export const gemini: Extension = {
  name: "gemini",
  markers: [".gemini", "GEMINI.md"],
  layers: () => ({ agent: ["GEMINI.md", "/.gemini/", "/.geminiignore", "/.agents/"] }),
  agent: {
    homes: (host) => [
      {
        stored: STORED,
        dir: rootOf(host),
        settings: ["settings.json", "GEMINI.md", "commands", "skills", "agents", "policies"],
        private: [
          "oauth_creds.json",
          "gemini-credentials.json",
          "*-oauth-tokens*.json",
          "google_accounts.json",
          ".env",
        ],
      },
      sharedSkills(host),
    ],
    find,
    locate(host, path) {
      const { cwd, rest = "" } = parseStored(host, `${STORED}/tmp`, path) ?? {};
      const [top = "", name] = rest.split("/");
      if (!cwd || !(name ? KEPT.includes(top) : SAVED_CHAT.test(top))) return undefined;
      const target = { root: rootOf(host), path: `tmp/${slugFor(host, cwd)}/${rest}` };
      return top === "memory" ? { ...target, policy: "memory" } : target;
    },
    place(delivery, { path, staged }, target) {
      const { host } = delivery;
      register(host, parseStored(host, `${STORED}/tmp`, path)?.cwd ?? host.dir, target.path.split("/")[1] ?? "");
      return placeFile(delivery, staged, target);
    },
    cleansUpAfterDays(host) {
      const { sessionRetention } = objectOf(parseObject(textOf(join(rootOf(host), "settings.json"))).general);
      const [, count, unit = ""] = /^(\d+)([hdwm])$/.exec(stringOf(objectOf(sessionRetention).maxAge) ?? "") ?? [];
      return Math.min(CLEANUP_DAYS, Number(count) * (DAYS_IN[unit] ?? 0) || CLEANUP_DAYS);
    },
    markUsed(file, time) {
      const text = textOf(file);
      const lastUpdated = time.toISOString();
      if (!file.endsWith(".jsonl")) {
        if (text)
          writeFileSync(
            file,
            replaceValues(text, "lastUpdated", () => lastUpdated),
          );
        return;
      }
      // The record that Gemini CLI itself appends.
      appendFileSync(
        file,
        `${text?.endsWith("\n") === false ? "\n" : ""}${JSON.stringify({ $set: { lastUpdated } })}\n`,
      );
    },
    *messages(entries) {
      // A message is written again whenever it changes.
      const latest = new Map<unknown, Json>();
      for (const entry of entries) {
        for (const message of entry.id ? [entry] : listOf(entry.messages ?? objectOf(entry.$set).messages)) {
          latest.set(message.id ?? latest.size, message);
        }
      }
      for (const { type, content, toolCalls, timestamp, model } of latest.values()) {
        const blocks = [
          ...blocksOf(content),
          ...listOf(toolCalls).map((call) => toolUse(call.id, call.name, call.args)),
        ];
        if (textIn(blocks).startsWith("<session_context>")) continue;
        yield* messageFrom(type === "gemini" ? "assistant" : type, blocks, timestamp, model);
      }
    },
    resume: ({ id }) => ["gemini", "--resume", id],
  },
};
