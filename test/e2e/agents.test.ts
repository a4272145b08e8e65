import { randomUUID } from "node:crypto";
import { appendFileSync, existsSync, readdirSync, readFileSync, statSync, utimesSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import {
  agents,
  claudeFolder,
  claudeLine,
  configureOpenClaw,
  opencodeDatabase,
  rolloutFile,
  sql,
} from "../support/agents.ts";
import { jsonLines, machines } from "../support/move.ts";
import { githubToken } from "../support/tokens.ts";
import { writeTree } from "../support/tree.ts";

const claude = agents["claude-code"];

/** The prompts of a session, as the agent's own files have them now. */
async function prompts(machine, id, dir = machine.work) {
  const { messages } = await machine.json(["sessions", "inspect", id, "--dir", dir]);
  return messages.map(({ content }) => content[0].text);
}

function converse(agent, machine, dir, ...texts) {
  const id = agent.start(machine.home, dir);
  for (const text of texts) agent.say(machine.home, dir, id, text);
  return id;
}

describe.each(Object.entries(agents))("%s", (name, agent) => {
  test("finds its session after a move and a move back, and nothing else travels", async () => {
    const { machine, storedText } = machines();
    const [laptop, sandbox] = [machine("my_app.v2"), machine("a longer/path/work")];
    const [work, neighbour, login] = [laptop.dir("my_app.v2"), laptop.dir("my_app.v2-other"), randomUUID()];
    const sandboxNeighbour = sandbox.dir("neighbour");
    configureOpenClaw(laptop.home, [work, neighbour], login);
    configureOpenClaw(sandbox.home, [sandbox.dir("a longer/path/work"), sandboxNeighbour]);
    writeTree(laptop.home, {
      ...Object.fromEntries(agent.logins.map((path) => [path, login])),
      [agent.setting]: "mine",
    });
    const id = agent.start(laptop.home, work, ...(["opencode", "openclaw", "cursor"].includes(name) ? [login] : []));
    agent.say(laptop.home, work, id, "first");
    const foreign = converse(agent, laptop, neighbour, "someone else's talk");
    const resident = converse(agent, sandbox, sandboxNeighbour, "was here before");

    const first = await laptop.save();
    expect(await laptop.sessions()).toMatchObject([{ agent: name, sessionId: id, title: "first", messageCount: 1 }]);
    expect((await laptop.save()).created).toBe(false);
    for (const absent of [login, "someone else's talk", "inuse."]) expect(storedText()).not.toContain(absent);

    const opened = await sandbox.open(first);
    expect(opened.resume).toEqual(agent.resume(id));
    expect(opened.withheldFiles).toEqual([`/~/${agent.setting}`]);
    expect(existsSync(join(sandbox.home, agent.setting))).toBe(false);
    expect(await prompts(sandbox, resident, sandboxNeighbour)).toEqual(["was here before"]);

    agent.say(sandbox.home, sandbox.work, id, "second");
    await sandbox.open(first, "--allow-external");
    expect(readFileSync(join(sandbox.home, agent.setting), "utf8")).toBe("mine");
    expect(await prompts(sandbox, id)).toEqual(["first", "second"]);

    const second = await sandbox.save();
    sandbox.remove();
    expect((await laptop.open(second)).withheldFiles).toEqual([]);
    await laptop.save();
    expect(await laptop.sessions()).toMatchObject([{ sessionId: id, messageCount: 2 }]);
    expect(await prompts(laptop, id)).toEqual(["first", "second"]);
    expect(await prompts(laptop, foreign, neighbour)).toEqual(["someone else's talk"]);
    // The backups that `open` made are in the store too.
    for (const absent of [login, "someone else's talk", "was here before"]) expect(storedText()).not.toContain(absent);
    expect(readdirSync(laptop.home, { recursive: true }).filter((path) => path.includes(".bento-"))).toEqual([]);
  });
});

test.each(["binary", "node"])("the %s build moves every agent to a home where none has run", async (build) => {
  const { machine, move } = machines({ build });
  const [source, target] = [machine("app"), machine("elsewhere")];
  configureOpenClaw(source.home, [source.dir("app")]);
  const ids = Object.entries(agents).map(([name, agent]) => [name, converse(agent, source, source.work, name)]);
  const opened = await move(source, target);
  expect(opened).toMatchObject({ withheldFiles: [], resume: agents.gemini.resume(ids.at(-1)[1]) });
  expect(opened.advice).toEqual([expect.stringContaining(`agents.defaults.workspace ${target.work}`)]);
  await target.save();
  expect((await target.sessions()).map(({ title, sessionId }) => [title, sessionId])).toEqual(ids.toReversed());
});

test.each(["codex", "opencode", "stakpak", "copilot"])(
  "a second directory gets its own copy of a %s session",
  async (name) => {
    const laptop = machines().machine("app");
    const id = converse(agents[name], laptop, laptop.dir("app"), "shared start");
    const { workspaceId, digest } = await laptop.save();
    const fork = join(laptop.root, "fork");
    const open = () => laptop.json(["open", `${workspaceId}:${digest}`, fork]);
    const { resume } = await open();
    const copy = resume.split(/[ =]/).at(-1);
    expect(copy).not.toBe(id);
    agents[name].say(laptop.home, fork, copy, "only in the fork");
    expect((await open()).resume).toBe(resume);
    expect(await prompts(laptop, copy, fork)).toEqual(["shared start", "only in the fork"]);
    expect(await prompts(laptop, id)).toEqual(["shared start"]);
    expect((await laptop.save()).created).toBe(false);
  },
);

test("settings that are the same here are not reported as withheld", async () => {
  const laptop = machines().machine("app");
  converse(claude, laptop, laptop.dir("app"), "hello");
  writeTree(laptop.home, { [claude.setting]: "mine" });
  const { workspaceId, digest } = await laptop.save();
  const opened = await laptop.json(["open", `${workspaceId}:${digest}`, join(laptop.root, "second")]);
  expect(opened.withheldFiles).toEqual([]);
});

test("a token in a database's session is nowhere in the store, and comes back whole", async () => {
  const { machine, storedText } = machines();
  const [laptop, token] = [machine("app"), githubToken()];
  converse(agents.opencode, laptop, laptop.dir("app"), `use ${token}`);
  const { workspaceId, digest } = await laptop.save();
  const second = join(laptop.root, "second");
  const { resume } = await laptop.json(["open", `${workspaceId}:${digest}`, second]);
  expect(await prompts(laptop, resume.split(" ").at(-1), second)).toEqual([`use ${token}`]);
  expect(storedText()).not.toContain(token);
});

describe("sessions that went on in two places", () => {
  test("keep both lines of a log, with the newer one live", async () => {
    const { machine } = machines();
    const [a, b] = [machine("a"), machine("b")];
    const id = converse(claude, a, a.dir("a"), "start");
    await b.open(await a.save());
    claude.say(a.home, a.work, id, "older, and much the longer of the two");
    utimesSync(join(claudeFolder(a.home, a.work), `${id}.jsonl`), 1e9, 1e9);
    claude.say(b.home, b.work, id, "newer");
    await b.open(await a.save());
    expect(await prompts(b, id)).toEqual(["start", "newer"]);
    const folder = claudeFolder(b.home, b.work);
    expect(readFileSync(join(folder, readdirSync(folder).sort()[1]), "utf8")).toContain("older, and much");
  });

  test("become two sessions in a database", async () => {
    const { machine } = machines();
    const [a, b] = [machine("a"), machine("b")];
    const id = converse(agents.opencode, a, a.dir("a"), "start");
    await b.open(await a.save());
    agents.opencode.say(a.home, a.work, id, "there");
    agents.opencode.say(b.home, b.work, id, "here");
    await b.open(await a.save());
    const [copy] = sql(opencodeDatabase(b.home), "SELECT id FROM session WHERE id != ?", id);
    expect(await prompts(b, id)).toEqual(["start", "here"]);
    expect(await prompts(b, copy.id)).toEqual(["start", "there"]);
  });
});

describe("Claude Code", () => {
  test("takes memory, subagents, rewind data and subdirectories, but not a project with the same key", async () => {
    const { machine, move, storedText } = machines();
    const config = (root) => ({ CLAUDE_CONFIG_DIR: join(root, "config/.claude") });
    const [source, target] = [machine("my-app"), machine("work", config)];
    const folder = claudeFolder(source.home, source.dir("my-app"));
    const id = converse(claude, source, source.work, "at the root");
    converse(claude, source, source.dir("my_app"), "shares the folder");
    converse(claude, source, source.dir("my-app-old"), "looks like a subdirectory");
    const nested = converse(claude, source, source.dir("my-app/packages/api"), "in a package");
    writeTree(folder, { "memory/MEMORY.md": "remember", [`${id}/subagents/agent-1.jsonl`]: "{}\n" });
    writeTree(source.home, {
      [`.claude/file-history/${id}/a@v1`]: "old",
      ".claude/file-history/other/a@v1": "not ours",
    });

    expect((await move(source, target)).resume).toBe(`cd ./packages/api && claude --resume ${nested}`);
    for (const absent of ["shares the folder", "looks like", "not ours"]) expect(storedText()).not.toContain(absent);
    const home = join(target.root, "config");
    for (const path of [
      `${id}.jsonl`,
      "memory/MEMORY.md",
      `${id}/subagents/agent-1.jsonl`,
      `../../file-history/${id}/a@v1`,
    ]) {
      expect(existsSync(join(claudeFolder(home, target.work), path)), path).toBe(true);
    }
    expect(readdirSync(claudeFolder(home, join(target.work, "packages/api")))).toEqual([`${nested}.jsonl`]);
    expect((await target.save()).created).toBe(false);
  });

  test("keeps newer memory, and gives replaced memory back on undo", async () => {
    const { machine } = machines();
    const [a, b] = [machine("a"), machine("b")];
    writeTree(claudeFolder(a.home, a.dir("a")), {
      "memory/one.md": { content: "a", mtime: 2e6 },
      "memory/two.md": { content: "a", mtime: 2e6 },
    });
    const memory = writeTree(join(claudeFolder(b.home, b.dir("b")), "memory"), {
      "one.md": { content: "older", mtime: 1e6 },
      "two.md": { content: "newer", mtime: 3e6 },
    });
    const contents = () => ["one.md", "two.md"].map((name) => readFileSync(join(memory, name), "utf8"));
    await b.open(await a.save());
    expect(contents()).toEqual(["a", "newer"]);
    await b.json(["open", "undo", "--dir", b.work]);
    expect(contents()).toEqual(["older", "newer"]);
  });

  test("scrubs a token from the transcript and its title, and gives it back on the same machine", async () => {
    const { machine, storedText } = machines();
    const laptop = machine("app");
    const token = githubToken();
    const id = converse(claude, laptop, laptop.dir("app"), `use ${token}`);
    converse(claude, laptop, laptop.work, `${"word ".repeat(15)}${token}`);
    const { workspaceId, digest } = await laptop.save();
    expect(storedText()).not.toContain(token.slice(0, 16));
    await laptop.json(["open", `${workspaceId}:${digest}`, join(laptop.root, "again")]);
    expect(await prompts(laptop, id, join(laptop.root, "again"))).toEqual([`use ${token}`]);
  });
});

test("a Codex fork still starts at the right byte of its parent, which comes only up to the fork", async () => {
  const { machine, move, storedText } = machines();
  const [source, target] = [machine("app"), machine("a-much-longer-name")];
  const parent = agents.codex.start(source.home, source.dir("other"), "00000000-0000-7000-8000-000000000000");
  const base = {
    thread_id: parent,
    end_ordinal_exclusive: 1,
    end_byte_offset: statSync(rolloutFile(source.home, parent)).size,
  };
  appendFileSync(rolloutFile(source.home, parent), jsonLines({ ordinal: 1, text: "after the fork" }));
  const id = `f${randomUUID().slice(1)}`;
  const header = { ordinal: 1, type: "session_meta", payload: { id, cwd: source.dir("app"), history_base: base } };
  appendFileSync(rolloutFile(source.home, id), jsonLines(header));
  await move(source, target);
  expect(storedText()).not.toContain("after the fork");
  const { payload } = JSON.parse(readFileSync(rolloutFile(target.home, id), "utf8"));
  expect(payload.cwd).toBe(target.work);
  expect(payload.history_base.end_byte_offset).toBe(statSync(rolloutFile(target.home, parent)).size);
  expect(payload.history_base.end_byte_offset).not.toBe(base.end_byte_offset);
});

test("OpenClaw's older logs and index are merged into the agent that has the new directory", async () => {
  const { machine, move } = machines();
  const [source, target] = [machine("claw"), machine("work")];
  const state = (self, agent, id, updatedAt) => {
    const folder = `.openclaw/agents/${agent}/sessions`;
    const entry = { sessionId: id, updatedAt, sessionFile: join(self.home, folder, `${id}.jsonl`) };
    writeTree(self.home, {
      ".openclaw/openclaw.json": `{ agents: { entries: { ${agent}: { workspace: "${self.work}" } } } }`,
      [`${folder}/sessions.json`]: JSON.stringify({ [`agent:${agent}:main`]: entry }),
      [`${folder}/${id}.jsonl`]: jsonLines({ type: "session", id, cwd: self.work }),
    });
    return join(self.home, folder);
  };
  state(source, "home", "arrives", 2);
  const folder = state(target, "work", "resident", 1);
  expect((await move(source, target)).resume).toBe("openclaw tui --session agent:work:main");
  expect(JSON.parse(readFileSync(join(folder, "sessions.json"), "utf8"))).toMatchObject({
    "agent:work:main": { sessionId: "arrives", sessionFile: join(folder, "arrives.jsonl") },
    "agent:work:main-resident": { sessionId: "resident" },
  });
});

test.each(["binary", "node"])("the %s build saves whatever state the agents are in", async (build) => {
  const laptop = machines({ build }).machine("app");
  const work = writeTree(laptop.dir("app"), {
    "SOUL.md": "",
    ".codex/x": "",
    ".stakpak/x": "",
    "opencode.json": "{",
    ".pi/x": "",
  });
  const garbage = Buffer.from(
    '\xff\x00{"cwd":"\\u12\n[1,\nnull\n{"type":"user","message":7,"timestamp":1e99}\n{"half',
    "latin1",
  );
  const good = converse(claude, laptop, work, "fine");
  writeTree(claudeFolder(laptop.home, work), {
    "broken.jsonl": garbage,
    "empty.jsonl": "",
    "folder.jsonl/x": "",
    "loop.jsonl": { link: "loop.jsonl" },
  });
  writeTree(dirname(rolloutFile(laptop.home, "x")), { "rollout-a.jsonl": garbage, "rollout-b.jsonl.zst": garbage });
  writeTree(laptop.home, {
    ".local/share/opencode/opencode.db": Buffer.concat([Buffer.from("SQLite format 3\0"), Buffer.alloc(5000, 7)]),
    ".stakpak/data/local.db": garbage,
    ".openclaw/openclaw.json": "{ agents: ",
    ".gemini/projects.json": "[",
    ".gemini/tmp/app/.project_root": work,
    ".gemini/tmp/app/chats/session-1.json": garbage,
    ".copilot/session-state/x/workspace.yaml": "cwd: [",
    ".pi/agent/sessions": "a file, not a folder",
    ".claude/skills/loop": { link: ".." },
  });
  const { code, stderr } = await laptop.bento(["save"], { cwd: work });
  expect(code, stderr).toBe(0);
  for (const named of ["opencode.db", "local.db", "openclaw.json", "rollout-a.jsonl"]) expect(stderr).toContain(named);
  expect((await laptop.sessions()).map(({ sessionId }) => sessionId).sort()).toEqual(["broken", "empty", good].sort());
  const raw = await laptop.bento(["sessions", "inspect", "broken", "latest", "--raw"], { cwd: work });
  expect(raw.stdout).toBe(garbage.toString());
});

describe("bento sessions", () => {
  test("lists and prints a checkpoint's sessions, without sending the terminal their control codes", async () => {
    const laptop = machines().machine("app");
    const bento = (...args) => laptop.bento(["sessions", ...args], { cwd: laptop.work });
    const folder = claudeFolder(laptop.home, laptop.dir("app"));
    const reply = {
      type: "assistant",
      message: { model: "m", content: [{ type: "tool_use", name: "Bash", input: { command: "ls" } }] },
    };
    writeTree(folder, {
      "ab1.jsonl": jsonLines(claudeLine(laptop.work, "ab1", "\x1b[2Jfix it"), reply),
      "ab2.jsonl": "",
    });
    converse(agents.pi, laptop, laptop.work, "ask pi");
    await laptop.save();
    claude.say(laptop.home, laptop.work, "ab1", "not saved yet");

    const list = await bento("--agent", "claude-code");
    expect(list.stdout).toMatch(/claude-code +ab1 +2 .*fix it/);
    expect(list.stdout).not.toContain("ask pi");
    const saved = await bento("inspect", "ab1", "cp-1", "--text");
    expect(saved.stdout).toContain('(calls Bash) {"command":"ls"}');
    expect(saved.stdout).not.toContain("not saved yet");
    expect(list.stdout + saved.stdout).not.toContain("\x1b");
    expect((await bento("inspect", "ab1", "--raw")).stdout).toBe(readFileSync(join(folder, "ab1.jsonl"), "utf8"));
    expect(await bento("inspect", "ab")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("2 sessions start"),
    });
    expect(await bento("inspect", "zz")).toMatchObject({ code: 3, stderr: expect.stringContaining("no session zz") });
    expect(await bento("--agent", "claude")).toMatchObject({ code: 2, stderr: expect.stringContaining("claude-code") });
  });
});

test.each(["claude-code", "codex", "opencode"])(
  "a take-back names the command that resumes the line that arrived, though %s went on here later",
  async (name) => {
    const agent = agents[name];
    const laptop = machines().machine("app");
    const [here, away] = [writeTree(laptop.dir("app"), { "main.py": "" }), laptop.dir("away")];
    const id = converse(agent, laptop, here, "first");
    const there = (await laptop.json(["migrate", here, away])).resume.split(" ").at(-1);
    agent.say(laptop.home, away, there, "there");
    await sleep(20);
    agent.say(laptop.home, here, id, "here");
    const { resume } = await laptop.json(["migrate", away, here]);
    expect(await prompts(laptop, resume.split(" ").at(-1), here)).toEqual(["first", "there"]);
    expect(await prompts(laptop, id, here)).toEqual(["first", "here"]);
  },
);
