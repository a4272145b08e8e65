import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { writeFileAtomic } from "../../../fs/atomic.ts";
import { hashOf, statOf, textOf } from "../../files.ts";
import type { Host } from "../../host.ts";
import { replaceValues } from "../../outside/merge.ts";
import { blocksOf, type Json, objectOf, parseObject, textIn } from "../../transcripts/transcript.ts";
import { type AgentProgram, namesMatching } from "./program.ts";

const KEYS = ["ANTHROPIC_API_KEY", "CLAUDE_CODE_OAUTH_TOKEN", "ANTHROPIC_AUTH_TOKEN"];
/** With these it logs in to a cloud's service, in ways that we cannot check. */
const CLOUDS = ["CLAUDE_CODE_USE_BEDROCK", "CLAUDE_CODE_USE_VERTEX", "CLAUDE_CODE_USE_FOUNDRY"];
const VARIABLES =
  /^(ANTHROPIC_(API_KEY|AUTH_TOKEN|CUSTOM_HEADERS|\w*(BASE_URL|MODEL))|CLAUDE_CODE_(OAUTH_TOKEN|USE_\w+|DISABLE_\w+)|DISABLE_(TELEMETRY|ERROR_REPORTING))$/;
/** It remembers a key by its end. */
const KEY_END = 20;
const USER_ANSWERS = ["theme", "editorMode", "lastOnboardingVersion", "bypassPermissionsModeAccepted"];
const FOLDER_ANSWERS = [
  "hasTrustDialogAccepted",
  "hasCompletedProjectOnboarding",
  "hasClaudeMdExternalIncludesApproved",
  "hasClaudeMdExternalIncludesWarningShown",
  "enabledMcpjsonServers",
  "disabledMcpjsonServers",
];
/** What it records as the user's message when a turn is cancelled, and for commands that the model does not answer. */
const NO_PROMPT = /^(\[Request interrupted|<(command|local-command|bash)-)/;

const rootOf = (host: Host): string => host.folder("CLAUDE_CONFIG_DIR", ".claude");
const stateFile = (host: Host): string => join(host.env.CLAUDE_CONFIG_DIR ? rootOf(host) : host.home, ".claude.json");

function pick(from: unknown, keys: string[]): Json {
  return Object.fromEntries(Object.entries(objectOf(from)).filter(([key]) => keys.includes(key)));
}

/** Trust in a folder covers those below it. */
function isTrusted(projects: Json, dir: string): boolean {
  if (objectOf(projects[dir.replaceAll("\\", "/")]).hasTrustDialogAccepted === true) return true;
  return dirname(dir) !== dir && isTrusted(projects, dirname(dir));
}

function keysAnswered(state: Json, answer: "approved" | "rejected"): unknown[] {
  const list = objectOf(state.customApiKeyResponses)[answer];
  return Array.isArray(list) ? list : [];
}

export const claudeProgram: AgentProgram = {
  name: "claude",
  executable: "claude",
  package(version, { architecture, libc }) {
    const name = `@anthropic-ai/claude-code-linux-${architecture}${libc === "musl" ? "-musl" : ""}`;
    return { spec: `${name}@${version}`, installedAs: name, root: "" };
  },

  settingsFiles: ["/~/.claude/settings.json"],
  variables(host) {
    const rejected = keysAnswered(parseObject(textOf(stateFile(host))), "rejected");
    const isRejected = rejected.includes(host.env.ANTHROPIC_API_KEY?.slice(-KEY_END));
    return namesMatching(host, VARIABLES).filter((name) => name !== "ANTHROPIC_API_KEY" || !isRejected);
  },
  missingKey(host, env) {
    const folders = [rootOf(host), join(host.dir, ".claude")];
    const files = folders.flatMap((folder) =>
      ["settings.json", "settings.local.json"].map((name) => join(folder, name)),
    );
    const settings = files.map((file) => parseObject(textOf(file)));
    const hasKey = (variables: Json): boolean => [...KEYS, ...CLOUDS].some((name) => variables[name]);
    return hasKey(env) || settings.some((one) => one.apiKeyHelper || hasKey(objectOf(one.env))) ? undefined : KEYS;
  },

  readAnswers(host) {
    const state = parseObject(textOf(stateFile(host)));
    const projects = objectOf(state.projects);
    const folder = pick(projects[host.dir.replaceAll("\\", "/")], FOLDER_ANSWERS);
    return {
      user: pick(state, USER_ANSWERS),
      folder: { ...folder, ...(isTrusted(projects, host.dir) && { hasTrustDialogAccepted: true }) },
    };
  },
  writeAnswers(host, { user, folder }) {
    const state = parseObject(textOf(stateFile(host)));
    const earlier = objectOf(state.projects);
    const projects = { ...earlier, [host.dir]: { ...objectOf(earlier[host.dir]), ...pick(folder, FOLDER_ANSWERS) } };
    const key = host.env.ANTHROPIC_API_KEY?.slice(-KEY_END);
    const approved = [...new Set([...keysAnswered(state, "approved"), ...(key ? [key] : [])])];
    const customApiKeyResponses = { approved, rejected: keysAnswered(state, "rejected") };
    // Onboarding only chooses a theme and logs in.
    const next = {
      ...state,
      ...pick(user, USER_ANSWERS),
      hasCompletedOnboarding: true,
      customApiKeyResponses,
      projects,
    };
    writeFileAtomic(stateFile(host), JSON.stringify(next, undefined, 2), { mode: 0o600 });
    return isTrusted(projects, host.dir) ? undefined : "whether you trust the folder";
  },

  ownStart: /^(-[cpr]|--(continue|print|resume|session-id|from-pr)(=.*)?)$/,
  start: (_host, { options, conversation, prompt }) => ({
    args: [...options, ...(conversation ? ["--resume", conversation.id] : []), ...(prompt ? ["--", prompt] : [])],
    // As root, it refuses to skip its permission prompts unless it is told that it is in a sandbox.
    env: { DISABLE_AUTOUPDATER: "1", ...(process.getuid?.() === 0 && { IS_SANDBOX: "1" }) },
  }),
  isMidTurn(entries) {
    let isOpen = false;
    for (const { type, message, isMeta, isSidechain, isCompactSummary } of entries) {
      if (isMeta || isSidechain || isCompactSummary) continue;
      const { content, stop_reason: stopReason } = objectOf(message);
      const blocks = blocksOf(content);
      if (type === "user") isOpen = !NO_PROMPT.test(textIn(blocks).trimStart());
      else if (type === "assistant") isOpen = stopReason === "tool_use" || blocks.at(-1)?.type !== "text";
    }
    return isOpen;
  },
  // Each entry names its parent, and the newest decides which branch is resumed.
  copyConversation({ id, file }) {
    const text = readFileSync(file, "utf8");
    const copy = hashOf(text).replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, "$1-$2-4$3-8$4-$5");
    const path = join(dirname(file), `${copy}.jsonl`);
    const renamed = replaceValues(text, "sessionId", (value) => (value === id ? copy : value));
    if (!statOf(path)) writeFileAtomic(path, renamed, { mode: 0o600 });
    return copy;
  },
};
