import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import JSON5 from "json5";
import { errno } from "../../../errors.ts";
import { textOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { rowsOf } from "../../sqlite/rows/format.ts";
import { entriesIn, type Json, objectOf, parseObject, stringOf } from "../../transcripts/transcript.ts";
import { type AgentProgram, type Conversation, namesMatching } from "./program.ts";

const CONFIGS = ["opencode.json", "opencode.jsonc"];
const VARIABLES = /^(OPENCODE_DISABLE_\w+|OPENCODE_PERMISSION|npm_config_offline)$/;
/** Providers whose variable is not their name and `_API_KEY`. Some need none, or log in in ways that we cannot check. */
const PROVIDER_KEYS: Readonly<Record<string, string[]>> = {
  google: ["GOOGLE_GENERATIVE_AI_API_KEY", "GEMINI_API_KEY"],
  "github-copilot": ["GITHUB_TOKEN"],
  huggingface: ["HF_TOKEN"],
  opencode: [],
  "amazon-bedrock": [],
  "google-vertex": [],
};
/** Whose keys it is given when no model is named. */
const USUAL_PROVIDERS = ["anthropic", "openai", "openrouter", "google"];
const CONNECT_POLL_MS = 250;
const ANSWER_TIMEOUT_MS = 3_000;

const configDir = (host: Host): string => join(host.folder("XDG_CONFIG_HOME", ".config"), "opencode");
const referencesIn = (text: string): string[] => [...text.matchAll(/\{env:(\w+)\}/g)].map(([, name = ""]) => name);
const keysOf = (provider: string): string[] =>
  PROVIDER_KEYS[provider] ?? [`${provider.toUpperCase().replace(/\W/g, "_")}_API_KEY`];

/** Later ones win. */
function configsIn(...dirs: string[]): Json[] {
  return dirs.flatMap((dir) =>
    CONFIGS.map((name) => {
      try {
        return objectOf(JSON5.parse(textOf(join(dir, name)) ?? "{}"));
      } catch {
        // OpenCode says what is wrong with it.
        return {};
      }
    }),
  );
}

/** The variables that the configured model's key can come from. Undefined if no model is configured. */
function modelKeys(configs: Json[]): string[] | undefined {
  const [provider] = stringOf(configs.findLast(({ model }) => model)?.model)?.split("/") ?? [];
  if (!provider) return undefined;
  const own: Json = Object.assign({}, ...configs.map((config) => objectOf(config.provider)[provider]));
  const { apiKey } = objectOf(own.options);
  if (typeof apiKey === "string") return referencesIn(apiKey);
  if (Array.isArray(own.env)) return own.env.map(String);
  return own.npm ? [] : keysOf(provider);
}

function messagesOf(entries: Iterable<Json>): Json[] {
  const rows = rowsOf([...entries], "message").sort((a, b) => Number(a.time_created) - Number(b.time_created));
  return rows.map(({ data }) => parseObject(data));
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** Resolves to the status. Not `fetch`, which would go through a proxy that the environment names. */
function call(port: number, password: string, path: string, signal: AbortSignal, body?: object): Promise<number> {
  return new Promise((resolve, reject) => {
    const headers = { "content-type": "application/json" };
    const options = { host: "127.0.0.1", port, path, auth: `opencode:${password}`, headers, signal };
    request({ ...options, method: body ? "POST" : "GET" }, (response) => resolve(response.resume().statusCode ?? 0))
      .on("error", reject)
      .end(body && JSON.stringify(body));
  });
}

async function sendPrompt(
  port: number,
  password: string,
  { id, file }: Conversation,
  text: string,
  signal: AbortSignal,
): Promise<void> {
  for (; ; await sleep(CONNECT_POLL_MS, undefined, { signal })) {
    try {
      await call(port, password, `/session/${id}`, AbortSignal.any([signal, AbortSignal.timeout(ANSWER_TIMEOUT_MS)]));
      break;
    } catch (error) {
      if (!["ECONNREFUSED", "ECONNRESET", "ABORT_ERR"].includes(errno(error) ?? "")) throw error;
    }
  }
  // Without its agent, a conversation in plan mode would go on with leave to edit.
  const { agent, model } = messagesOf(entriesIn(file)).findLast(({ role }) => role === "user") ?? {};
  const body = { agent, model, parts: [{ type: "text", text }] };
  const status = await call(port, password, `/session/${id}/prompt_async`, signal, body);
  if (status >= 300) throw new Error(`its server answered ${status}`);
}

export const opencodeProgram: AgentProgram = {
  name: "opencode",
  executable: "opencode",
  package(version, { architecture, libc }) {
    // The baseline build also runs on a processor without AVX2.
    const name = `opencode-linux-${architecture === "x64" ? "x64-baseline" : "arm64"}${libc === "musl" ? "-musl" : ""}`;
    return { spec: `${name}@${version}`, installedAs: name, root: "bin" };
  },

  settingsFiles: CONFIGS.map((name) => `/~/.config/opencode/${name}`),
  variables(host) {
    // The workspace's own config can have come from a sandbox, so it may ask for the usual keys only.
    const own = configsIn(configDir(host));
    const usual = USUAL_PROVIDERS.flatMap(keysOf);
    const wanted = modelKeys([...own, ...configsIn(host.dir)]) ?? usual;
    const allowed = [...usual, ...(modelKeys(own) ?? [])];
    const keys = wanted.filter((name) => allowed.includes(name));
    return [...keys, "OPENCODE_API_KEY", ...referencesIn(JSON.stringify(own)), ...namesMatching(host, VARIABLES)];
  },
  missingKey(host, env) {
    const logins = parseObject(textOf(join(host.folder("XDG_DATA_HOME", ".local/share"), "opencode", "auth.json")));
    // With no model and no login, it uses its free models.
    const keys = modelKeys(configsIn(configDir(host), host.dir)) ?? Object.keys(logins).flatMap(keysOf);
    return keys.length === 0 || keys.some((name) => env[name]) ? undefined : keys;
  },

  ownStart: /^(run|serve|web|attach|acp|-[cs]|--(continue|session|prompt)(=.*)?)$/,
  async start(_host, { options, conversation, prompt }) {
    const env = { OPENCODE_DISABLE_AUTOUPDATE: "1" };
    if (!conversation) return { args: [...options, ...(prompt ? [`--prompt=${prompt}`] : [])], env };
    const args = [...options, "--session", conversation.id];
    if (!prompt) return { args, env };
    // It ignores --prompt when it resumes, so the prompt goes to its server.
    const [port, password] = [await freePort(), randomBytes(24).toString("hex")];
    return {
      args: [...args, "--hostname", "127.0.0.1", "--port", String(port)],
      env: { ...env, OPENCODE_SERVER_USERNAME: "opencode", OPENCODE_SERVER_PASSWORD: password },
      whenStarted: (signal) => sendPrompt(port, password, conversation, prompt, signal),
    };
  },
  isMidTurn(entries) {
    const last = messagesOf(entries).at(-1);
    if (!last || last.error) return false;
    return last.role === "user" || objectOf(last.time).completed === undefined || last.finish === "tool-calls";
  },
};
