import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test, vi } from "vitest";
import { installed, MODEL_URL, offline } from "../support/clients.ts";
import { machines, run } from "../support/move.ts";
import { describeWith } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

// Each real client talks to a stand-in model. A session has resumed when the next request holds the earlier prompts.

const baseUrl = `${MODEL_URL}/v1`;
const provider = { baseUrl, api: "openai-completions", apiKey: "none", models: [{ id: "mock", name: "mock" }] };
const arch = process.arch;

/** `ask` gives the arguments for one prompt; `resume` is the printed command's arguments, or none for a new session. */
const clients = {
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
    latest: [],
    openFlags: ["--allow-external"],
  },
};

/** Runs the client, and returns all that it sent to the model. */
async function exec(name, machine, args, cwd = machine.work) {
  const client = clients[name];
  const log = join(writeTree(machine.root, { "model.log": "" }), "model.log");
  writeTree(machine.home, client.files?.(cwd) ?? {});
  const [command, ...rest] = offline(...client.program(installed(name)), ...args);
  await promisify(execFile)(command, rest, { cwd, env: { ...machine.env, ...client.env, MODEL_LOG: log, PWD: cwd } });
  return readFileSync(log, "utf8");
}

const ask = (name, machine, prompt, resume = [], cwd = machine.work) =>
  exec(name, machine, clients[name].ask(prompt, resume), cwd);
const argumentsOf = ({ resume }) => resume.split(" ").slice(1);

function repository(machine, name) {
  run(machine, machine.dir(name), "sh", "-c", `git init -q && git commit -q --allow-empty -m "${name}"`);
  return machine.dir(name);
}

vi.setConfig({ testTimeout: 900_000 });

describeWith(["clients"], "the real client", () => {
  test.each(Object.keys(clients))("of %s resumes on a new machine, and again back home", async (name) => {
    const { machine, storedText } = machines();
    const [laptop, sandbox] = [machine("my_app.v2"), machine("another path/work")];
    repository(laptop, "my_app.v2");
    await ask(name, laptop, "the word is pelican");
    const saved = await laptop.save();
    expect(await laptop.sessions()).toMatchObject([{ messageCount: 2 }]);
    expect(storedText()).toContain("pelican");

    // The source is out of the way while the sandbox works, so no old path can help.
    run(laptop, "/", "mv", laptop.root, `${laptop.root}.away`);
    let returning: unknown;
    try {
      const opened = await sandbox.open(saved, ...(clients[name].openFlags ?? []));
      expect(await ask(name, sandbox, "then comes walrus", argumentsOf(opened))).toContain("pelican");
      returning = await sandbox.save();
      sandbox.remove();
    } finally {
      run(laptop, "/", "mv", `${laptop.root}.away`, laptop.root);
    }

    await laptop.open(returning);
    expect(await ask(name, laptop, "and now?", clients[name].latest)).toMatch(/pelican.*walrus/);
  });

  test.each(["codex", "opencode", "copilot"])(
    "of %s continues a copy in a second directory, apart from the first",
    async (name) => {
      const laptop = machines().machine("app");
      repository(laptop, "app");
      await ask(name, laptop, "the word is pelican");
      const { workspaceId, digest } = await laptop.save();
      const fork = join(laptop.root, "second-attempt");
      const opened = await laptop.json(["open", `${workspaceId}:${digest}`, fork]);
      expect(await ask(name, laptop, "then comes walrus", argumentsOf(opened), fork)).toContain("pelican");
      const [{ sessionId }] = await laptop.sessions();
      const original = argumentsOf(opened).map((word) => word.replace(/[\w-]{20,}$/, sessionId));
      const sent = await ask(name, laptop, "and now?", original);
      expect(sent).toContain("pelican");
      expect(sent).not.toContain("walrus");
    },
  );

  test("of codex finds a fork's history by directory, in a home that it has used before", async () => {
    const { machine, move } = machines();
    const [source, target] = [machine("app"), machine("a-much-longer-name")];
    repository(source, "app");
    await ask("codex", target, "unrelated", [], repository(target, "other"));
    await ask("codex", source, "the word is pelican");
    await source.save();
    await ask("codex", source, "then comes walrus", ["fork", (await source.sessions())[0].sessionId]);
    await move(source, target);
    expect(await ask("codex", target, "and now?", clients.codex.latest)).toMatch(/pelican.*walrus/);
  });

  test.each(["my_app.v2", "é 😀", `${"long-name/".repeat(22)}x`])(
    "SDK of Claude lists a session moved to %s",
    async (name) => {
      const { machine, move } = machines();
      const [source, target] = [machine("app"), machine(name)];
      await ask("claude", source, "the word is pelican", [], source.dir("app"));
      await move(source, target);
      const sdk = `${installed("claude")}/@anthropic-ai/claude-agent-sdk/sdk.mjs`;
      const script = `import("${sdk}").then(async (sdk) => console.log(JSON.stringify(await sdk.listSessions({ dir: process.cwd() }))))`;
      expect(JSON.parse(run(target, target.work, ...offline(process.execPath, "-e", script)))).toMatchObject([
        { firstPrompt: "the word is pelican" },
      ]);
      expect(await ask("claude", target, "and now?", ["--continue"])).toContain("pelican");
    },
  );
});
