// `--agent` with the real clients, on an image that has nothing prepared. The model is a stand-in, whose requests show
// what each agent was told and remembers.
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { installed } from "../support/clients.ts";
import { containerName, inside, stateOf } from "../support/containers.ts";
import { modelServer } from "../support/model-server.mjs";
import { builds, scratch } from "../support/scratch.ts";
import { debianImage, describeWith, services } from "../support/services.ts";
import { realTerminal } from "../support/terminal.ts";
import { writeTree } from "../support/tree.ts";

const KEY = "key-of-the-laptop-0123456789";
const WAIT = { timeout: 180_000, interval: 200 };
const CODEX_FEATURES = ["plugins", "apps", "daemon_auto_start", "daemon_updates", "in_app_updates"];

/** Each as a user has it who has run it in the workspace before, and has let it run commands. */
const agents = {
  claude: {
    program: `@anthropic-ai/claude-agent-sdk-linux-${process.arch}/claude`,
    key: "ANTHROPIC_API_KEY",
    env: (url) => ({
      ANTHROPIC_BASE_URL: url,
      CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1",
      CLAUDE_CODE_DISABLE_OFFICIAL_MARKETPLACE_AUTOINSTALL: "1",
    }),
    files: (_url, app) => ({
      ".claude.json": JSON.stringify({
        hasCompletedOnboarding: true,
        customApiKeyResponses: { approved: [KEY.slice(-20)] },
        projects: { [app]: { hasTrustDialogAccepted: true } },
      }),
      ".claude/settings.json": '{"skipDangerousModePermissionPrompt":true}',
      ".claude/.credentials.json": "{}",
    }),
    options: ["--dangerously-skip-permissions"],
    ask: (prompt) => ["-p", prompt],
    goOn: (prompt) => ["--continue", "-p", prompt],
  },
  codex: {
    program: ".bin/codex",
    key: "OPENAI_API_KEY",
    env: () => ({ CODEX_API_KEY: KEY }),
    files: (url, app) => ({
      ".codex/config.toml": `model = "mock"
model_provider = "mock"
approval_policy = "never"
sandbox_mode = "danger-full-access"
[model_providers.mock]
name = "mock"
base_url = "${url}/v1"
requires_openai_auth = true
[analytics]
enabled = false
[features]
${CODEX_FEATURES.map((name) => `${name} = false`).join("\n")}
[projects."${app}"]
trust_level = "trusted"
`,
    }),
    ask: (prompt) => ["exec", "--skip-git-repo-check", prompt],
    goOn: (prompt) => ["exec", "--skip-git-repo-check", "resume", "--last", prompt],
  },
  opencode: {
    program: `opencode-linux-${process.arch}/bin/opencode`,
    key: "MOCK_KEY",
    env: () => ({
      OPENCODE_DISABLE_MODELS_FETCH: "1",
      OPENCODE_DISABLE_DEFAULT_PLUGINS: "1",
      npm_config_offline: "true",
    }),
    files: (url) => ({
      ".config/opencode/opencode.json": JSON.stringify({
        model: "mock/mock",
        provider: {
          mock: {
            npm: "@ai-sdk/openai-compatible",
            options: { baseURL: `${url}/v1`, apiKey: "{env:MOCK_KEY}" },
            models: { mock: {} },
          },
        },
      }),
    }),
    ask: (prompt) => ["run", prompt],
    goOn: (prompt) => ["run", "--continue", prompt],
  },
};

async function laptopWith(name) {
  const agent = agents[name];
  /** The requests of the agent's own turns, and not those for a title. */
  const turns = [];
  const server = modelServer((request, body) => {
    const { tools, messages, input } = body.startsWith("{") ? JSON.parse(body) : {};
    const key = request.headers["x-api-key"] ?? request.headers.authorization;
    if (tools?.length) turns.push({ history: JSON.stringify(messages ?? input), key });
  });
  const [gateway] = services.containerRegistry.split(":");
  await once(server.listen(0, gateway), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  const url = `http://${gateway}:${server.address().port}`;

  const laptop = scratch({ env: { ...services.env, ...agent.env(url), [agent.key]: KEY } });
  const app = writeTree(laptop.dir("my app"), { "main.py": "" });
  writeTree(laptop.home, {
    ...agent.files(url, app),
    ".gitconfig": "[user]\nname = Test User\nemail = test@example.com\n",
  });
  symlinkSync(join(installed(name), agent.program), join(laptop.dir("bin"), name));
  laptop.env.PATH = `${laptop.dir("bin")}:${laptop.env.PATH}`;
  const run = (args) => {
    const running = promisify(execFile)(name, args, { cwd: app, env: { ...laptop.env, PWD: app } });
    running.child.stdin.end();
    return running;
  };
  /** The first turn whose history matches. A failure shows the sandbox's screen. */
  async function turn(pattern, sandbox?) {
    const find = () => turns.find(({ history }) => pattern.test(history));
    await expect
      .poll(find, WAIT)
      .toBeDefined()
      .catch(async (cause) => {
        const { stdout } = await laptop.bento(["sandbox", "logs", `docker://${sandbox}`]);
        throw new Error(`No request matches ${pattern}. The agent shows:\n${stdout.slice(-3000)}`, { cause });
      });
    return find();
  }
  /** Types a prompt. An agent takes an Enter that comes with the text for part of a paste. */
  async function say(terminal, text) {
    terminal.tmux("send-keys", "-l", text);
    await terminal.shows(new RegExp(text));
    const submit = () => turns.some(({ history }) => history.includes(text)) || terminal.tmux("send-keys", "Enter");
    await expect.poll(submit, { ...WAIT, interval: 500 }).toBe(true);
  }
  return { ...laptop, agent, app, turns, run, turn, say };
}

describeWith(["docker", "clients", "tmux"], "--agent", () => {
  test.each(Object.keys(agents))(
    "takes %s from a directory through two containers and back, with its whole conversation",
    { timeout: 900_000 },
    async (name) => {
      const laptop = await laptopWith(name);
      const { agent, app, bento, json, run, turn, turns } = laptop;
      const [one, two] = [containerName("one"), containerName("two")];
      await run(agent.ask("the word is pelican"));

      const prompt = "then comes walrus RUN{touch started; sleep 900}";
      const send = ["migrate", app, `docker://${one}`, "--image", debianImage(), "--agent", name, "--prompt", prompt];
      const refused = await bento(send, { env: { [agent.key]: "", CODEX_API_KEY: "" } });
      expect([refused.code, refused.stderr]).toEqual([2, expect.stringContaining(`${name} needs ${agent.key}`)]);
      expect(await stateOf(one)).toBe("absent");

      const sent = await json([...send, "--settle", "2", "--", ...(agent.options ?? [])]);
      expect(sent).toMatchObject({ agent: { name }, command: [name, ...(agent.options ?? [])], withheld: [] });
      expect((await run(["--version"])).stdout).toContain(sent.agent.version);
      expect((await turn(/pelican.*walrus/, one)).key).toContain(KEY);
      await expect.poll(() => inside(one, "ls /workspace"), WAIT).toContain("started");
      expect(await inside(one, "cat ~/.gitconfig; find ~ -name .credentials.json")).toMatch(
        /Test User.*test@example.com"$/s,
      );

      // It is in the middle of its command, and is watched as it moves.
      const viewer = realTerminal(laptop, `${builds.binary.join(" ")} sandbox attach docker://${one}`);
      viewer.tmux("resize-window", "-x", "120", "-y", "40");
      await viewer.shows(/walrus/);
      expect(await json(["migrate", `docker://${one}`, `docker://${two}`])).toMatchObject({
        agent: { name },
        command: sent.command,
      });
      await turn(/pelican.*walrus.*middle of your turn/, two);
      await viewer.shows(/middle of your turn.*Noted/s);
      await laptop.say(viewer, "and an otter");
      await viewer.shows(/otter.*Noted/s);

      await json(["migrate", `docker://${two}`, app]);
      await run(agent.goOn("and now?"));
      const { history } = turns.at(-1);
      expect(history).toMatch(/pelican.*walrus.*middle of your turn.*otter.*and now\?/);
      expect(history.match(/then comes walrus/g)).toHaveLength(1);
      expect(readFileSync(join(app, "started"), "utf8")).toBe("");
    },
  );

  test("warns of a Claude Code that was left open, and names the line that it cannot hide", {
    timeout: 600_000,
  }, async () => {
    const laptop = await laptopWith("claude");
    const { app, json, run, turn, turns } = laptop;
    const one = containerName("one");
    const open = realTerminal(laptop, "claude 'the word is pelican'", app);
    open.tmux("resize-window", "-x", "120", "-y", "40");
    await open.shows(/Noted/);
    await json([
      "migrate",
      app,
      `docker://${one}`,
      "--image",
      debianImage(),
      "--agent",
      "claude",
      "--prompt",
      "then comes walrus",
    ]);
    await expect.poll(() => inside(one, "cat ~/.claude/projects/*/*.jsonl"), WAIT).toMatch(/walrus.*Noted/s);
    const { advice, resume } = await json(["migrate", `docker://${one}`, app]);
    expect(advice).toEqual([expect.stringMatching(new RegExp(`claude is still open.*${resume}$`))]);

    await laptop.say(open, "a stale heron");
    expect((await turn(/heron/)).history).not.toContain("walrus");
    await run([...resume.split(" ").slice(1), "-p", "and now?"]);
    expect(turns.at(-1).history).toMatch(/pelican.*walrus.*and now\?/);
  });
});
