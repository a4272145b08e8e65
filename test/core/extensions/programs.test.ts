import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { claudeProgram } from "../../../core/extensions/agents/programs/claude-code.ts";
import { codexProgram } from "../../../core/extensions/agents/programs/codex.ts";
import { opencodeProgram } from "../../../core/extensions/agents/programs/opencode.ts";
import { openHost } from "../../../core/extensions/host.ts";
import { extensionContext } from "../../support/extension-context.ts";
import { writeTree } from "../../support/tree.ts";

function hostWith(home = (_dir) => ({}), env = {}, files = {}) {
  const context = extensionContext({ files, env: () => env });
  writeTree(context.home, home(context.dir));
  return openHost(context);
}

const user = (content) => ({ type: "user", message: { content } });
const assistant = (block, stop_reason = null) => ({ type: "assistant", message: { content: [block], stop_reason } });
const [said, call] = [
  { type: "text", text: "Done." },
  { type: "tool_use", id: "1", name: "Bash" },
];
const result = user([{ type: "tool_result", tool_use_id: "1", content: "" }]);

test.each([
  ["an unanswered prompt", [user("go")], true],
  ["a running command", [user("go"), assistant(call)], true],
  ["a command's result", [user("go"), assistant(call), result], true],
  ["words before a command", [user("go"), assistant(said, "tool_use")], true],
  ["an answer", [user("go"), assistant(said, "end_turn"), { type: "last-prompt" }], false],
  ["an answer, and a subagent's prompt", [assistant(said), { ...user("go"), isSidechain: true }], false],
  ["the user's own interrupt", [assistant(call), result, user("[Request interrupted by user for tool use]")], false],
  ["a local command", [assistant(said), user("<command-name>/model</command-name>")], false],
])("Claude Code after %s is in mid-turn or not", (_name, entries, isMidTurn) => {
  expect(claudeProgram.isMidTurn(entries)).toBe(isMidTurn);
});

test.each([
  [["task_started"], true],
  [["task_started", "task_complete", "token_count"], false],
  [["task_started", "turn_aborted"], false],
])("Codex after %j is in mid-turn or not", (events, isMidTurn) => {
  expect(codexProgram.isMidTurn(events.map((type) => ({ type: "event_msg", payload: { type } })))).toBe(isMidTurn);
});

test.each([
  ["this folder", (dir) => dir, true],
  ["a folder above it", dirname, true],
  ["another folder", (dir) => `${dir}-other`, false],
])("Claude Code's trust in %s carries over or not, and nothing else of its state does", (_name, folder, isTrusted) => {
  const state = (dir) => ({
    theme: "light",
    oauthAccount: { emailAddress: "test@example.com" },
    projects: { [folder(dir)]: { hasTrustDialogAccepted: true, mcpServers: { a: { env: { TOKEN: "secret" } } } } },
  });
  const laptop = hostWith((dir) => ({ ".claude.json": JSON.stringify(state(dir)) }));
  const sandbox = hostWith();
  const question = claudeProgram.writeAnswers(sandbox, claudeProgram.readAnswers(laptop));
  expect(question === undefined).toBe(isTrusted);
  expect(JSON.parse(readFileSync(join(sandbox.home, ".claude.json"), "utf8"))).toEqual({
    theme: "light",
    hasCompletedOnboarding: true,
    customApiKeyResponses: { approved: [], rejected: [] },
    projects: { [sandbox.dir]: isTrusted ? { hasTrustDialogAccepted: true } : {} },
  });
});

test("a key that the user has told Claude Code not to use stays here", () => {
  const home = () => ({ ".claude.json": '{"customApiKeyResponses":{"rejected":["refused"]}}' });
  const env = { ANTHROPIC_API_KEY: "refused", ANTHROPIC_MODEL: "m", ANTHROPIC_ADMIN_KEY: "admin" };
  expect(claudeProgram.variables(hostWith(home, env))).toEqual(["ANTHROPIC_MODEL"]);
});

test.each(["trusted", "untrusted", undefined])(
  "Codex is started with the trust level that it had: %s",
  async (level) => {
    const laptop = hostWith((dir) =>
      level ? { ".codex/config.toml": `[projects."${dir}"]\ntrust_level = "${level}"` } : {},
    );
    const sandbox = hostWith();
    codexProgram.writeAnswers(sandbox, codexProgram.readAnswers(laptop));
    const { args } = await codexProgram.start(sandbox, { options: [] });
    expect(/trust_level="(\w+)"/.exec(args.join(" "))?.[1]).toBe(level);
  },
);

test.each([
  ["", ["OPENAI_API_KEY", "CODEX_API_KEY"]],
  ['model_provider = "own"\n[model_providers.own]\nenv_key = "OWN_KEY"', ["OWN_KEY"]],
  ['model_provider = "own"\n[model_providers.own]\nbase_url = "http://models"', undefined],
])("Codex with the config %j needs the key %j", (config, keys) => {
  expect(
    codexProgram.missingKey(
      hostWith(() => ({ ".codex/config.toml": config })),
      {},
    ),
  ).toEqual(keys);
});

test("a workspace's opencode.json cannot ask for any variable of this machine", () => {
  const config = { model: "own/m", provider: { own: { options: { apiKey: "{env:AWS_SECRET_ACCESS_KEY}" } } } };
  const host = hostWith(undefined, { AWS_SECRET_ACCESS_KEY: "x" }, { "opencode.json": JSON.stringify(config) });
  expect(opencodeProgram.variables(host)).not.toContain("AWS_SECRET_ACCESS_KEY");
  expect(opencodeProgram.missingKey(host, {})).toEqual(["AWS_SECRET_ACCESS_KEY"]);
});
