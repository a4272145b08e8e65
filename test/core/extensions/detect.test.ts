import ignore from "ignore";
import { expect, test } from "vitest";
import { detectExtensions } from "../../../core/extensions/index.ts";
import { extensionContext } from "../../support/extension-context.ts";

/** Detects in a workspace made of the keys, and checks that each lands in the layer that is its value. */
function expectLayers(expected, contents = {}, options = {}) {
  const files = Object.fromEntries(Object.keys(expected).map((path) => [path, contents[path] ?? ""]));
  const detection = detectExtensions(extensionContext({ files, ...options }));
  const layerOf = (path) => {
    if (ignore().add(detection.ignore).ignores(path)) return "ignored";
    return detection.layers.find(({ patterns }) => ignore().add(patterns).ignores(path))?.name ?? "project";
  };
  expect(Object.fromEntries(Object.keys(expected).map((path) => [path, layerOf(path)]))).toEqual(expected);
  return detection.names;
}

test.each([
  [
    "node",
    { "package.json": "project", "node_modules/a/i.js": "deps", "x/y/z/node_modules/b": "deps", "vendor/a": "project" },
  ],
  ["node", { "deno.json": "project", "vendor/a": "deps" }],
  [
    "node",
    { "package.json": "project", ".yarn/cache/a.zip": "deps", ".yarn/patches/a": "project", ".pnp.cjs": "deps" },
  ],
  ["python", { "requirements-dev.txt": "project", ".venv/bin/python": "deps", "a/__pycache__/b.pyc": "ignored" }],
  ["python", { "services/my [env]/pyvenv.cfg": "deps", "services/my e/a.py": "project", "env/settings.py": "project" }],
  ["go-mod", { "api/go.mod": "project", "api/vendor/a": "deps", "vendor/a": "project" }],
  ["rust", { "Cargo.toml": "project", "target/debug/a": "build-cache", "src/target/mod.rs": "project" }],
  ["php", { "composer.json": "project", "vendor/a/key.pem": "deps" }],
  ["ruby", { "a.gemspec": "project", "vendor/bundle/a": "deps", ".bundle/config": "deps", "vendor/a": "project" }],
  ["elixir", { "mix.exs": "project", "deps/a/b": "deps", "_build/a": "build-cache" }],
  ["ocaml", { "a.opam": "project", "_opam/a": "deps", "_build/a": "build-cache" }],
  ["tool-versions", { ".tool-versions": "deps", ".mise.toml": "deps" }],
  ["claude-code", { "a/CLAUDE.md": "agent", ".claude/settings.json": "agent", ".claude/worktrees/x/a": "project" }],
  ["codex", { ".codex/config.toml": "agent" }],
  ["opencode", { "opencode.jsonc": "agent", ".opencode/agents/a.md": "agent" }],
  ["openclaw", { "SOUL.md": "agent", "memory/today.md": "agent", "src/memory/a.c": "project" }],
  ["cursor", { ".cursorrules": "agent", ".cursor/rules/a.mdc": "agent" }],
  ["stakpak", { ".stakpak/session/a": "agent", ".stakpak/session/secrets.json": "ignored" }],
  ["pi", { ".pi/settings.json": "agent" }],
  ["copilot", { ".github/copilot-instructions.md": "agent", ".github/workflows/ci.yml": "project" }],
  ["gemini", { "GEMINI.md": "agent", ".gemini/settings.json": "agent" }],
  ["agents-md", { "AGENTS.md": "agent" }],
])("detects %s and sorts its files", (name, expected) => {
  expect(expectLayers(expected)).toEqual([name]);
});

test("a dependency's own instructions stay with the dependencies", () => {
  const expected = { "AGENTS.md": "agent", "node_modules/a/AGENTS.md": "deps", "node_modules/Cargo.toml": "deps" };
  expect(expectLayers(expected)).toEqual(["agents-md", "node"]);
});

test("files that can hold a password stay in a layer that is scanned", () => {
  const contents = { ".bundle/config": 'BUNDLE_GEMS__EXAMPLE__COM: "a:b"\n', "mise.toml": "[env]\nA = 1\n" };
  expectLayers({ Gemfile: "project", ".bundle/config": "project", "mise.toml": "project" }, contents);
});

test("logins are ignored when a home lies in the workspace", () => {
  const env = (dir) => ({ HOME: dir, CODEX_HOME: `${dir}/codex home` });
  const expected = {
    ".claude.json": "ignored",
    ".claude/.credentials.json": "ignored",
    "codex home/auth.json": "ignored",
    "auth.json": "project",
  };
  expectLayers(expected, {}, { env });
});

test("bento.yaml can choose the extensions, and is told of one that does not exist", () => {
  const context = extensionContext({ files: { "package.json": "" }, settings: { extensions: ["rust", "cobol"] } });
  expect(detectExtensions(context).names).toEqual(["rust"]);
  expect(context.notes).toEqual([expect.stringContaining('"cobol"')]);
});
