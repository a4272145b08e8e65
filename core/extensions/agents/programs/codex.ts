import { readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { parse } from "smol-toml";
import { writeFileAtomic } from "../../../fs/atomic.ts";
import { hashOf, statOf, textOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { type Json, objectOf, parseObject, stringOf } from "../../transcripts/transcript.ts";
import { codexHome, STORED } from "../codex-rollouts.ts";
import type { AgentProgram } from "./program.ts";

const KEYS = ["OPENAI_API_KEY", "CODEX_API_KEY"];
/** These need no key, or log in to a cloud in ways that we cannot check. */
const KEYLESS_PROVIDERS = ["ollama", "lmstudio", "amazon-bedrock"];

function configOf(host: Host): Json {
  try {
    return parse(textOf(join(codexHome(host), "config.toml")) ?? "");
  } catch {
    // Codex says what is wrong with it.
    return {};
  }
}

/** The variables that its model provider takes a key from, and those that it sends as headers. */
function providerOf(host: Host): { keys: string[]; headers: string[] } {
  const config = configOf(host);
  const name = stringOf(config.model_provider) ?? "openai";
  const provider = objectOf(objectOf(config.model_providers)[name]);
  const own = stringOf(provider.env_key);
  const usesOpenAiKey =
    !KEYLESS_PROVIDERS.includes(name) && (name === "openai" || provider.requires_openai_auth === true);
  return {
    keys: own ? [own] : usesOpenAiKey ? KEYS : [],
    headers: Object.values(objectOf(provider.env_http_headers)).map(String),
  };
}

/**
 * Trust that came with a workspace. It is given on the command line, because a config.toml that differs from the
 * user's would be withheld from the next move.
 */
const trustFile = (host: Host): string => join(codexHome(host), "bento-trust.json");

/** Codex looks the folder up, then the root of its repository. */
function trustLevel(host: Host): string | undefined {
  const projects = objectOf(configOf(host).projects);
  let root = host.dir;
  while (!statOf(join(root, ".git")) && dirname(root) !== root) root = dirname(root);
  const folders = statOf(join(root, ".git")) ? [host.dir, root] : [host.dir];
  const levels = [
    ...folders.map((dir) => objectOf(projects[dir]).trust_level),
    parseObject(textOf(trustFile(host)))[host.dir],
  ];
  return levels.find(isLevel);
}

function isLevel(value: unknown): value is string {
  return value === "trusted" || value === "untrusted";
}

export const codexProgram: AgentProgram = {
  name: "codex",
  executable: "bin/codex",
  rootMarker: "codex-package.json",
  unused: /^codex-resources\/voice\//,
  isStatic: true,
  package: (version, { architecture }) => ({
    spec: `@openai/codex@${version}-linux-${architecture}`,
    installedAs: `@openai/codex-linux-${architecture}`,
    root: `vendor/${architecture === "x64" ? "x86_64" : "aarch64"}-unknown-linux-musl`,
  }),

  settingsFiles: [`${STORED}/config.toml`],
  variables(host) {
    const { keys, headers } = providerOf(host);
    return [...keys, ...headers, "OPENAI_BASE_URL", "OPENAI_ORGANIZATION", "OPENAI_PROJECT"];
  },
  missingKey(host, env) {
    const { keys } = providerOf(host);
    return keys.length === 0 || keys.some((name) => env[name]) ? undefined : keys;
  },

  readAnswers: (host) => ({ folder: { trust: trustLevel(host) } }),
  writeAnswers(host, { folder }) {
    const { trust } = objectOf(folder);
    if (isLevel(trust)) {
      writeFileAtomic(trustFile(host), JSON.stringify({ ...parseObject(textOf(trustFile(host))), [host.dir]: trust }));
    }
    // Its screen ignores the variable, and asks for a login unless the key is in this file.
    const key = KEYS.map((name) => host.env[name]).find(Boolean);
    const login = join(codexHome(host), "auth.json");
    if (key && !parseObject(textOf(login)).tokens) {
      writeFileAtomic(login, JSON.stringify({ auth_mode: "apikey", OPENAI_API_KEY: key }), { mode: 0o600 });
    }
    return trustLevel(host) ? undefined : "whether you trust the folder";
  },

  ownStart: /^(resume|fork|exec|e|review|app-server|mcp-server)$/,
  start(host, { options, conversation, prompt }) {
    const trust = trustLevel(host);
    const settings = [
      "check_for_update_on_startup=false",
      ...(trust ? [`projects={${JSON.stringify(host.dir)}={trust_level="${trust}"}}`] : []),
    ];
    const all = [...settings.flatMap((setting) => ["-c", setting]), ...options, "--"];
    return { args: [...(conversation ? ["resume", ...all, conversation.id] : all), ...(prompt ? [prompt] : [])] };
  },
  isMidTurn(entries) {
    let isOpen = false;
    for (const { type, payload } of entries) {
      const event = type === "event_msg" ? String(objectOf(payload).type) : "";
      if (/^(task|turn)_(started|complete|aborted)$/.test(event)) isOpen = event.endsWith("started");
    }
    return isOpen;
  },
  copyConversation({ id, file }) {
    const text = readFileSync(file, "utf8");
    const copy = id.slice(0, -12) + hashOf(text).slice(0, 12);
    const name = basename(file).replace(/\.bento-\w+$/, "");
    // A compressed rollout is read through a plain copy, which lies elsewhere.
    if (!name.includes(id)) return id;
    const path = join(dirname(file), name.replace(id, copy));
    if (!statOf(path)) writeFileAtomic(path, text.replaceAll(id, copy), { mode: 0o600 });
    return copy;
  },
};
