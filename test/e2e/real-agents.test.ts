import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { installed, offline } from "../support/clients.ts";
import { machines, run } from "../support/move.ts";
import { argumentsOf, ask, clients, repository } from "../support/real-agents.ts";
import { describeWith } from "../support/services.ts";

// Each real client talks to a stand-in model. A session has resumed when the next request holds the earlier prompts.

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
