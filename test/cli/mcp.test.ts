import { execSync } from "node:child_process";
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { expect, onTestFinished, test } from "vitest";
import { bounded, MAX_REPLY_CHARS } from "../../cli/mcp/bounded.ts";
import { builds, repoRoot } from "../support/scratch.ts";
import { githubToken } from "../support/tokens.ts";
import { snapshot, writeTree } from "../support/tree.ts";
import { workspace } from "./workspace.ts";

async function connect(app, build = "binary") {
  const [command, ...prefix] = builds[build];
  const env = { ...app.machine.env, BENTO_WORKSPACE: app.dir };
  const client = new Client({ name: "test", version: "1" });
  const errors = [];
  client.onerror = (error) => errors.push(error);
  await client.connect(
    new StdioClientTransport({ command, args: [...prefix, "mcp-server"], env, cwd: app.machine.home }),
  );
  onTestFinished(async () => {
    await client.close();
    expect(errors).toEqual([]);
  });
  // Listing also makes the client check each reply against its tool's output schema.
  const { tools } = await client.listTools();
  const raw = (name, input = {}) => client.callTool({ name: `bento_${name}`, arguments: input });
  async function call(name, input?) {
    const { isError, content, structuredContent } = await raw(name, input);
    if (isError) throw new Error(content[0].text);
    expect(JSON.parse(content[0].text)).toEqual(structuredContent);
    expect(content[0].text.length).toBeLessThan(MAX_REPLY_CHARS + 100);
    return structuredContent;
  }
  return { tools, raw, call };
}

test.each(["binary", "node"])("an agent saves, compares, restores, undoes and forks (%s)", async (build) => {
  const app = workspace({ "a.txt": "one\n", "bento.yaml": "hooks:\n  post_save: echo not JSON\n" });
  const { tools, call } = await connect(app, build);
  const named = (hint) => tools.filter(({ annotations }) => annotations[hint]).map(({ name }) => name);
  expect(named("destructiveHint")).toEqual(["bento_restore", "bento_fork"]);
  expect(named("readOnlyHint")).toEqual(["bento_list", "bento_diff", "bento_inspect", "bento_status"]);
  expect(tools.find(({ name }) => name === "bento_restore").inputSchema).toMatchObject({
    required: ["ref"],
    properties: { ref: { description: expect.stringContaining("undo") } },
  });

  const first = await call("save", { message: "first" });
  expect(first).toMatchObject({ created: true, tag: "cp-1", notes: ["post_save: not JSON"], truncated: false });
  app.write({ "a.txt": "two\n", "b.txt": "new\n" });
  expect(await call("status")).toMatchObject({ clean: false, layers: [{ layer: "project", added: 1, modified: 1 }] });
  expect((await call("diff")).patch).toContain("-one\n+two\n");

  const edited = snapshot(app.dir, { mtimes: false });
  expect(await call("restore", { ref: "cp-1", dryRun: true })).toMatchObject({ deleted: ["b.txt"] });
  expect(snapshot(app.dir, { mtimes: false })).toEqual(edited);
  expect(await call("restore", { ref: "cp-1", layers: "project" })).toMatchObject({ backup: { tag: "backup-1" } });
  expect(app.read("a.txt")).toBe("one\n");
  await call("restore", { ref: "undo" });
  expect(snapshot(app.dir, { mtimes: false })).toEqual(edited);

  const forked = await call("fork", { ref: "cp-1", dir: "../b", message: "other way" });
  expect(readFileSync(join(forked.dir, "a.txt"), "utf8")).toBe("one\n");
  expect(await call("list", { limit: 1 })).toMatchObject({
    total: 4,
    checkpoints: [{ message: "other way", parent: first.digest }],
  });
  expect(await call("inspect", { ref: "cp-1", path: "." })).toMatchObject({ message: "first", files: ["a.txt"] });
});

test("a restore leaves the calling agent's session alone", async () => {
  const app = workspace({ "a.txt": "one\n", "CLAUDE.md": "" });
  const id = "11111111-1111-4111-8111-111111111111";
  const session = `.claude/projects/${app.dir.replace(/[^a-zA-Z0-9]/g, "-")}/${id}.jsonl`;
  const turn = (content) =>
    `${JSON.stringify({ type: "user", sessionId: id, cwd: app.dir, message: { role: "user", content } })}\n`;
  writeTree(app.machine.home, { [session]: turn("hello") });
  const { call } = await connect(app);
  await call("save");
  expect((await app.json("inspect", "--sessions")).sessions).toMatchObject([{ sessionId: id }]);
  app.write({ "a.txt": "two\n" });
  appendFileSync(join(app.machine.home, session), turn("go back"));
  const live = snapshot(join(app.machine.home, ".claude"));
  await call("restore", { ref: "cp-1" });
  await call("restore", { ref: "undo" });
  await call("fork", { ref: "cp-1" });
  expect(app.read("a.txt")).toBe("one\n");
  expect(snapshot(join(app.machine.home, ".claude"))).toEqual(live);
});

test("a secret does not stop a save, and large replies are cut", async () => {
  const app = workspace({ "key.js": `token = "${githubToken()}"\n` });
  const { call } = await connect(app);
  expect(await call("save", { message: "m".repeat(50_000) })).toMatchObject({ created: true, sealed: ["key.js"] });
  app.write(
    Object.fromEntries(Array.from({ length: 400 }, (_, n) => [`${"long-".repeat(30)}${n}`, "line\n".repeat(100)])),
  );
  expect(await call("diff")).toMatchObject({ truncated: true, layers: [{ added: 400 }] });
  expect(await call("list")).toMatchObject({ truncated: true });
  expect(await call("restore", { ref: "cp-1" })).toMatchObject({ truncated: true, counts: { deleted: 400 } });
});

test("a wrong call is an error that changes nothing, and the server goes on", async () => {
  const app = workspace({ "a.txt": "" });
  const { raw, call } = await connect(app);
  await Promise.all([call("save"), call("save")]);
  app.write({ "b.txt": "" });
  await expect(call("restore", { ref: "cp-2" })).rejects.toThrow(/NOT_FOUND.*Nearest: cp-1/);
  for (const input of [
    {},
    { ref: "" },
    { ref: "cp-1", paths: [] },
    { ref: "cp-1", dry_run: true },
    { ref: "cp-1", backup: false },
  ]) {
    expect(await raw("restore", input)).toMatchObject({ isError: true });
  }
  expect(existsSync(join(app.dir, "b.txt"))).toBe(true);
  expect(await call("list")).toMatchObject({ total: 1 });
});

test("the documented hook saves after a turn, whatever the turn wrote", async () => {
  const app = workspace({ "key.js": `token = "${githubToken()}"\n` });
  const page = readFileSync(join(repoRoot, "docs/mcp.md"), "utf8");
  const command = JSON.parse(/"command": (".*CLAUDE_PROJECT_DIR.*")/.exec(page)[1]);
  const PATH = `${dirname(builds.binary[0])}:${app.machine.env.PATH}`;
  expect((await app.bento("save")).code).toBe(10);
  execSync(command, { cwd: app.machine.home, env: { ...app.machine.env, PATH, CLAUDE_PROJECT_DIR: app.dir } });
  expect(await app.json("inspect")).toMatchObject({ message: "agent turn", sealed: [{ path: "key.js" }] });
});

test("the server ends with its input", async () => {
  expect(await workspace().bento("mcp-server")).toMatchObject({ code: 0, stdout: "" });
});

test("a reply that fits is left as it is", () => {
  expect(bounded({ list: [1, 2], text: "a" })).toEqual({ list: [1, 2], text: "a", truncated: false });
});
