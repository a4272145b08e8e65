// Runs the real agent clients against the stand-in model.
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { installed, MODEL_URL, offline } from "./clients.ts";
import { run } from "./move.ts";
import { writeTree } from "./tree.ts";

const baseUrl = `${MODEL_URL}/v1`;
const provider = { baseUrl, api: "openai-completions", apiKey: "none", models: [{ id: "mock", name: "mock" }] };
const arch = process.arch;

/** `ask` gives the arguments for one prompt; `resume` is the printed command's arguments, or none for a new session. */
export const clients = {
  claude: {
    program: (modules) => [`${modules}/@anthropic-ai/claude-agent-sdk-linux-${arch}/claude`],
    env: { ANTHROPIC_BASE_URL: MODEL_URL, ANTHROPIC_API_KEY: "none", CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1" },
    ask: (prompt, resume) => [...resume, "-p", prompt],
    latest: ["--continue"],
  },
  codex: {
    program: (modules) => [`${modules}/.bin/codex`],
    files: () => ({
      ".codex/config.toml": `model = "mock"\nmodel_provider = "mock"\n[model_providers.mock]\nname = "mock"\nbase_url = "${baseUrl}"\n`,
    }),
    ask: (prompt, resume) => ["exec", ...resume, prompt],
    latest: ["resume", "--last"],
  },
  opencode: {
    program: (modules) => [`${modules}/opencode-linux-${arch}/bin/opencode`],
    files: () => ({
      ".config/opencode/opencode.json": JSON.stringify({
        model: "mock/mock",
        provider: { mock: { npm: "@ai-sdk/openai-compatible", options: { baseURL: baseUrl }, models: { mock: {} } } },
      }),
    }),
    ask: (prompt, resume) => ["run", ...resume, prompt],
    latest: ["--continue"],
  },
  gemini: {
    program: (modules) => [`${modules}/.bin/gemini`, "-m", "gemini-2.5-flash"],
    env: { GEMINI_API_KEY: "none", GOOGLE_GEMINI_BASE_URL: MODEL_URL, GEMINI_CLI_TRUST_WORKSPACE: "true" },
    files: () => ({ ".gemini/settings.json": '{"security":{"auth":{"selectedType":"gemini-api-key"}}}' }),
    ask: (prompt, resume) => [...resume, "-p", prompt],
    latest: ["--resume", "latest"],
  },
  pi: {
    program: (modules) => [`${modules}/.bin/pi`, "--offline", "--provider", "mock", "--model", "mock"],
    files: () => ({ ".pi/agent/models.json": JSON.stringify({ providers: { mock: provider } }) }),
    ask: (prompt, resume) => [...resume, "-p", prompt],
    latest: ["--continue"],
  },
  copilot: {
    program: (modules) => [`${modules}/@github/copilot-linux-${arch}/copilot`],
    env: { COPILOT_OFFLINE: "true", COPILOT_PROVIDER_BASE_URL: baseUrl, COPILOT_MODEL: "mock" },
    ask: (prompt, resume) => [...resume, "-p", prompt],
    latest: ["--continue"],
  },
  openclaw: {
    program: (modules) => [`${modules}/node-linux-${arch}/bin/node`, `${modules}/openclaw/openclaw.mjs`],
    files: (workspace) => ({
      ".openclaw/openclaw.json": JSON.stringify({
        agents: { defaults: { workspace, model: { primary: "mock/mock" } } },
        models: { providers: { mock: provider } },
      }),
    }),
    ask: (prompt, resume) => ["agent", "--local", "--session-key", resume.at(-1) ?? "agent:main:main", "-m", prompt],
    // Most of each run is compiling it, in a home that is new every time.
    env: { NODE_COMPILE_CACHE: join(tmpdir(), "bento-test-clients", "compile-cache") },
    latest: [],
    openFlags: ["--allow-external"],
  },
};

/** Runs the client, and returns all that it sent to the model. */
export async function exec(name, machine, args, cwd = machine.work) {
  const client = clients[name];
  const log = join(writeTree(machine.root, { "model.log": "" }), "model.log");
  writeTree(machine.home, client.files?.(cwd) ?? {});
  const [command, ...rest] = offline(...client.program(installed(name)), ...args);
  await promisify(execFile)(command, rest, { cwd, env: { ...machine.env, ...client.env, MODEL_LOG: log, PWD: cwd } });
  return readFileSync(log, "utf8");
}

export const ask = (name, machine, prompt, resume = [], cwd = machine.work) =>
  exec(name, machine, clients[name].ask(prompt, resume), cwd);
export const argumentsOf = ({ resume }) => resume.split(" ").slice(1);

export function repository(machine, name) {
  run(machine, machine.dir(name), "sh", "-c", `git init -q && git commit -q --allow-empty -m "${name}"`);
  return machine.dir(name);
}
