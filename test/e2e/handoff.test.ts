import { readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { agents, claudeFolder, opencodeDatabase, rolloutFile, sql } from "../support/agents.ts";
import { installed } from "../support/clients.ts";
import { jsonLines, machines } from "../support/move.ts";
import { argumentsOf, ask, clients, repository } from "../support/real-agents.ts";
import { describeWith } from "../support/services.ts";
import { githubToken } from "../support/tokens.ts";
import { writeTree } from "../support/tree.ts";

function laptop() {
  const machine = machines().machine("app");
  const cwd = machine.dir("app");
  const sessions = (...args) => machine.json(["sessions", ...args], { cwd });
  return {
    ...machine,
    run: (...args) => machine.bento(["sessions", ...args], { cwd }),
    handoff: (id, to, ...more) => sessions("handoff", id, ...more, "--to", to),
    raw: async (id) => (await machine.bento(["sessions", "inspect", id, "--raw"], { cwd })).stdout,
    /** The text of each message that the other agent gets. */
    async handedOver(id, to, ...more) {
      const { sessionId } = await sessions("handoff", id, ...more, "--to", to);
      const { messages } = await sessions("inspect", sessionId);
      return messages.map(({ content }) => content[0].text.replace(/\n\n\[This conversation.*/, ""));
    },
  };
}

function claudeSession({ home, work }, ...entries) {
  const lines = entries.map(([uuid, parentUuid, type, content, id]) => {
    return { uuid, parentUuid, type, cwd: work, message: { role: type, content, id } };
  });
  writeTree(claudeFolder(home, work), { "abc.jsonl": jsonLines(...lines) });
}

const call = (id, command) => [{ type: "tool_use", id, name: "Bash", input: { command } }];
const result = (id, content, is_error = false) => [{ type: "tool_result", tool_use_id: id, content, is_error }];

describe("a handoff", () => {
  test("tells of each tool call with its result, and leaves out reasoning and what was rewound", async () => {
    const machine = laptop();
    claudeSession(
      machine,
      ["1", null, "user", "fix it"],
      ["2", "1", "assistant", "rewound"],
      ["3", "1", "assistant", [{ type: "thinking", thinking: "private" }, ...call("a", "ls")], "m"],
      ["4", "3", "assistant", call("b", "make"), "m"],
      ["5", "3", "user", result("a", "x.c\ny.c")],
      ["6", "4", "user", result("b", "no rule", true)],
      ["7", "6", "assistant", call("c", "sleep 9"), "n"],
    );
    expect(await machine.handedOver("abc", "codex")).toEqual([
      "fix it",
      [
        "[Tool call: Bash]\n    command: ls\n[Result]\n> x.c\n> y.c",
        "[Tool call: Bash]\n    command: make\n[It failed]\n> no rule",
        "[Tool call: Bash]\n    command: sleep 9\n[No result was recorded]",
      ].join("\n\n"),
    ]);
  });

  test("keeps every message of a long session, and shortens the oldest tool output most", async () => {
    const machine = laptop();
    const rounds = Array.from({ length: 200 }, (_, n) => [
      [`p${n}`, n ? `r${n - 1}` : null, "user", `prompt ${n}`],
      [`c${n}`, `p${n}`, "assistant", call(`t${n}`, "make")],
      [`r${n}`, `c${n}`, "user", result(`t${n}`, `start ${"x".repeat(9000)} end`)],
    ]);
    claudeSession(machine, ...rounds.flat());
    const texts = await machine.handedOver("abc", "codex");
    expect(texts.filter((_, at) => at % 2 === 0)).toEqual(rounds.map((_, n) => `prompt ${n}`));
    expect(texts.join("").length).toBeLessThan(310_000);
    expect([texts[1].length < 300, texts.at(-1).length > 4000]).toEqual([true, true]);
    expect(texts[1]).toMatch(/start x+\n.*characters left out.*\n> x+ end$/);
  });

  test("from Codex has the history that a fork starts from, without the turns that were taken back", async () => {
    const machine = laptop();
    const { home, work } = machine;
    const base = agents.codex.start(home, work);
    agents.codex.say(home, work, base, "shared");
    const history_base = { thread_id: base, end_byte_offset: readFileSync(rolloutFile(home, base)).length };
    agents.codex.say(home, work, base, "after the fork");
    const event = (payload) => ({ type: "event_msg", payload });
    const turn = (text) => [
      event({ type: "task_started" }),
      { type: "response_item", payload: { type: "message", role: "user", content: [{ text }] } },
    ];
    const meta = { type: "session_meta", payload: { id: "fork", cwd: work, history_base } };
    const entries = [meta, ...turn("undone"), event({ type: "thread_rolled_back", num_turns: 1 }), ...turn("kept")];
    writeTree("/", { [rolloutFile(home, "fork")]: jsonLines(...entries) });
    expect(await machine.handedOver("fork", "claude")).toEqual(["shared\n\nkept"]);
  });

  test("from a checkpoint has its secrets masked", async () => {
    const machine = laptop();
    claudeSession(machine, ["1", null, "user", `use ${githubToken()}`]);
    await machine.save();
    rmSync(join(machine.home, ".claude"), { recursive: true });
    expect(await machine.handedOver("abc", "codex", "cp-1")).toEqual([`use SCRUBBED${"x".repeat(32)}`]);
  });

  test("to OpenCode goes on with the configured model, and says so when there is none", async () => {
    const machine = laptop();
    claudeSession(machine, ["1", null, "user", "hello"]);
    agents.opencode.start(machine.home, machine.work);
    expect((await machine.run("handoff", "abc", "--to", "opencode")).stderr).toContain("no model set");
    writeTree(machine.work, { "opencode.jsonc": '// mine\n{ "model": "acme/big/2", }' });
    const { sessionId } = await machine.handoff("abc", "opencode");
    const [{ data }] = sql(opencodeDatabase(machine.home), "SELECT data FROM message WHERE session_id = ?", sessionId);
    expect(JSON.parse(data).model).toEqual({ providerID: "acme", modelID: "big/2" });
  });

  test.each([
    [["abc", "--to", "claude"], 2, "of Claude Code already"],
    [["abc", "--to", "gemini"], 2, "claude, codex, opencode"],
    [["abc"], 2, "--to"],
    [["zzz", "--to", "codex"], 3, "no session zzz"],
    [["abc", "--to", "opencode"], 3, "Start OpenCode once"],
  ])("%j is refused", async (args, code, message) => {
    const machine = laptop();
    machine.env.PATH = "/nonexistent";
    claudeSession(machine, ["1", null, "user", "hello"]);
    expect(await machine.run("handoff", ...args)).toMatchObject({ code, stderr: expect.stringContaining(message) });
  });
});

describeWith(["clients"], "the real clients", () => {
  const NAMES = { "claude-code": "claude", codex: "codex", opencode: "opencode" };

  test("each resume the sessions of the other two, with their tool calls", { timeout: 900_000 }, async () => {
    const machine = laptop();
    writeTree(repository(machine, "app"), { "note.txt": "the note says walrus\n" });
    machine.env.PATH += `:${dirname(clients.opencode.program(installed("opencode"))[0])}`;
    const handoffs = async (agent, targets) => {
      await machine.save();
      const { sessionId } = (await machine.sessions("--agent", agent)).find(({ sessionId }) => !made.has(sessionId));
      const original = await machine.raw(sessionId);
      for (const to of targets) {
        const handed = await machine.handoff(sessionId, to);
        made.add(handed.sessionId);
        // One pair resumes by id, and the other as the latest. Codex's latest is one that it has opened before.
        const resume = resumed.has(to) && to !== "codex" ? clients[to].latest : argumentsOf(handed);
        resumed.add(to);
        const sent = await ask(to, machine, "and now?", resume);
        const story = `${agent} pelican.*Tool call: .*cat note.txt.*the note says walrus.*Noted.*and now`;
        expect(sent, `${agent} to ${to}`).toMatch(new RegExp(story));
      }
      expect(await machine.raw(sessionId)).toBe(original);
    };
    const [made, resumed] = [new Set(), new Set()];
    // The first handoff to each comes before it has ever run.
    writeTree(machine.home, { ...clients.opencode.files(), ...clients.codex.files() });
    for (const [agent, name] of Object.entries(NAMES)) {
      // Codex's own sandbox needs kernel features that a test's namespace may lack.
      await ask(
        name,
        machine,
        `${agent} pelican, RUN{cat note.txt}`,
        name === "codex" ? ["-s", "danger-full-access"] : [],
      );
      await handoffs(
        agent,
        Object.values(NAMES).filter((other) => other !== name),
      );
    }
  });
});
