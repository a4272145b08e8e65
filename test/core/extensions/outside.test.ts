import {
  chownSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { collectOutside, placeOutside } from "../../../core/extensions/outside/collect.ts";
import { agents, claudeFolder, claudeLine, opencodeDatabase, rolloutFile, sql } from "../../support/agents.ts";
import { extensionContext } from "../../support/extension-context.ts";
import { jsonLines } from "../../support/move.ts";
import { describeWith } from "../../support/services.ts";
import { snapshot, writeTree } from "../../support/tree.ts";

const CLAUDE = "/~/.claude/projects/__BENTO_WORKSPACE__";

/** Places files as if they came from a checkpoint. */
function arrive(context, files, options = {}) {
  const arrivals = Object.entries(files).map(([path, content], index) => {
    return { path, staged: join(writeTree(context.root, { [`staged/${index}`]: content }), `staged/${index}`) };
  });
  return placeOutside(context, { origin: { dir: "/old", home: "/home/old", host: "old" } }, arrivals, options);
}

const pathsOf = async (context, names = []) =>
  (await collectOutside(context, names)).files.map(({ path }) => path).sort();

describe("custom patterns", () => {
  const withPatterns = (patterns, home, more = {}) =>
    extensionContext({ home, settings: { layers: [{ name: "x", patterns }], ...more } });

  test("take files, folders and globs, less negations and ignore rules", async () => {
    const names = ["rc", "d/a", "d/skip/b", "d/c.log", "g/a.json", "g/sub/b.json", "g/a.txt", "h/1/2/n.md", "h/n.txt"];
    const home = Object.fromEntries(names.map((name) => [name, ""]));
    const patterns = ["src/**", "~/rc", "~/d/", "!~/d/skip", "~/g/*.json", "~/h/**/*.md", "~/missing"];
    const context = withPatterns(patterns, home, { ignore: ["~/**/*.log"] });
    patterns.push(`${writeTree(context.root, { "etc/conf": "" })}/etc/**`);
    expect(await pathsOf(context)).toEqual([
      `${context.root}/etc/conf`,
      "/~/d/a",
      "/~/g/a.json",
      "/~/h/1/2/n.md",
      "/~/rc",
    ]);
    expect(context.notes).toEqual([expect.stringContaining("~/missing")]);
  });

  test("never take a login, bento's keys, or a link to either", async () => {
    const context = withPatterns(["~/"], {
      notes: "",
      ".claude.json": "",
      ".codex/auth.json": "",
      ".local/share/bento/keys/default.json": "",
      ".claude/skills/a": { link: "../../.codex/auth.json" },
      ".claude/skills/b": { link: "../../.local/share/bento/keys" },
    });
    writeTree(context.home, { link: { link: ".codex" } });
    context.settings.layers[0].patterns.push("~/link/auth.json");
    expect(await pathsOf(context, ["claude-code"])).toEqual(["/~/notes"]);
  });
});

describe("collecting", () => {
  test("counts a growing transcript as a fresh reading does, wherever a write stops", async () => {
    const context = extensionContext();
    const file = join(claudeFolder(context.home, context.dir), "s.jsonl");
    mkdirSync(join(file, ".."), { recursive: true });
    const text = Buffer.from(jsonLines(...["é", "b", "c", "d"].map((word) => claudeLine(context.dir, "s", word))));
    const property = fc.asyncProperty(fc.array(fc.nat(text.length), { maxLength: 5 }), async (cuts) => {
      for (const cut of [...cuts, text.length]) {
        writeFileSync(file, text.subarray(0, cut));
        const [{ messageCount }] = (await collectOutside(context, ["claude-code"])).sessions;
        expect(messageCount).toBe(text.subarray(0, cut + 1).filter((byte) => byte === 0x0a).length);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 25 });
  });

  test("leaves an export untouched while only other projects change the database, and keeps it if that breaks", async () => {
    const context = extensionContext();
    const { start, say } = agents.opencode;
    const [own, other] = [start(context.home, context.dir), start(context.home, "/other")];
    const stamp = async () => statSync((await collectOutside(context, ["opencode"])).files[0].source).ctimeMs;
    const first = await stamp();
    await sleep(30);
    say(context.home, "/other", other, "hello");
    expect(await stamp()).toBe(first);
    say(context.home, context.dir, own, "hello");
    const second = await stamp();
    expect(second).not.toBe(first);
    sql(opencodeDatabase(context.home), "DROP TABLE session");
    expect(await stamp()).toBe(second);
    expect(context.notes).toEqual([expect.stringContaining("as they were last read")]);
  });

  test("decompresses a Codex rollout", async () => {
    const context = extensionContext();
    const text = Buffer.from(jsonLines({ type: "session_meta", payload: { id: "x", cwd: context.dir } }));
    // A zstd frame of one raw block.
    const frame = Buffer.concat([Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0x20, text.length]), Buffer.alloc(3), text]);
    frame.writeUIntLE(text.length * 8 + 1, 6, 3);
    writeTree("/", { [`${rolloutFile(context.home, "x")}.zst`]: frame });
    const [file] = (await collectOutside(context, ["codex"])).files;
    expect(file.path).toMatch(/-x\.jsonl$/);
    expect(readFileSync(file.source)).toEqual(text);
  });
});

describe("placing", () => {
  test("withholds all but this workspace's sessions and memory", async () => {
    const context = extensionContext({ home: { same: "x" } });
    const others = [
      "/~/.bashrc",
      "/~/.claude/settings.json",
      "/~/.claude/projects/-other/memory/MEMORY.md",
      `${CLAUDE}/.subdirectories/x/memory/MEMORY.md`,
      "/~/.gemini/tmp/__BENTO_WORKSPACE__/bin/rg",
      "/~/.codex/sessions/__BENTO_WORKSPACE__/config.toml",
      "/~/cowork-sessions/__BENTO_WORKSPACE__/a",
      `${context.root}/absolute`,
    ];
    const before = snapshot(context.home);
    const result = await arrive(context, Object.fromEntries([...others, "/~/same"].map((path) => [path, "x"])));
    expect(result).toEqual({ placed: [], withheld: others.sort() });
    expect(snapshot(context.home)).toEqual(before);
  });

  test("follows no `..` and no symlink, even with approval", async () => {
    const context = extensionContext({
      home: { "victim/file": "safe", link: { link: "victim" } },
      env: (dir) => ({ PI_CODING_AGENT_DIR: `${dir}/pi` }),
    });
    const victim = join(context.home, "victim");
    writeTree(claudeFolder(context.home, context.dir), {
      memory: { link: victim },
      "s.jsonl": { link: join(victim, "file") },
    });
    symlinkSync(victim, join(context.dir, "pi"));
    symlinkSync(victim, join(context.dir, "sub"));
    const paths = [
      `${CLAUDE}/../../../victim/file`,
      `${CLAUDE}/.subdirectories/..%2F..%2Fvictim/s.jsonl`,
      `${CLAUDE}/memory/file`,
      `${CLAUDE}/s.jsonl`,
      "/~/../home/victim/file",
      "/~/link/file",
      "/~/.pi/agent/sessions/__BENTO_WORKSPACE__/s.jsonl",
      "/__BENTO_GIT__/sub/.git/HEAD",
      "/__BENTO_GIT__/.git/../../home/victim/file",
    ];
    const before = snapshot(victim);
    const result = await arrive(context, Object.fromEntries(paths.map((path) => [path, "x"])), { allowExternal: true });
    expect(result.placed).toEqual([]);
    expect(result.withheld).toHaveLength(paths.length);
    expect(snapshot(victim)).toEqual(before);
  });

  test("follows an agent's home that the user made a symlink", async () => {
    const context = extensionContext({ home: { dotfiles: { dir: true }, ".claude": { link: "dotfiles" } } });
    expect((await arrive(context, { [`${CLAUDE}/s.jsonl`]: "x" })).placed).toHaveLength(1);
    expect(readdirSync(join(context.home, "dotfiles"))).toEqual(["projects"]);
  });

  test("replaces no login and no shared database, as Go bento's checkpoints would", async () => {
    const home = { ".claude.json": "mine", ".local/share/opencode/opencode.db": "mine" };
    const context = extensionContext({ home });
    const files = {
      "/~/.claude.json": "x",
      "/~/.local/share/opencode/opencode.db": "x",
      "/~/.local/share/opencode/opencode.db-wal": "x",
    };
    const before = snapshot(context.home);
    expect((await arrive(context, files, { allowExternal: true })).withheld).toHaveLength(3);
    expect(snapshot(context.home)).toEqual(before);
  });

  test("resolves Go bento's placeholders, and gives its timeless files a time that agents will not clear out", async () => {
    const context = extensionContext();
    const paths = [
      `${CLAUDE}/s.jsonl`,
      "/~/.pi/agent/sessions/__BENTO_WORKSPACE__/s.jsonl",
      "/~/.openclaw/agents/__BENTO_WORKSPACE__/sessions/s.jsonl",
      "/~/Library/Application Support/Cursor/User/workspaceStorage/__BENTO_WORKSPACE__/state.vscdb",
    ];
    const content = jsonLines({ id: "s", cwd: "/old" });
    await arrive(context, Object.fromEntries(paths.map((path) => [path, { content, mtime: 0 }])));
    const { files } = await collectOutside(context, ["claude-code", "pi", "openclaw", "cursor"]);
    expect(files).toHaveLength(paths.length);
    for (const { source } of files) {
      expect(source).not.toContain("__BENTO");
      expect(statSync(source).mtimeMs).toBeGreaterThan(1e12);
    }
  });

  test("leaves a live session alone when asked", async () => {
    const context = extensionContext();
    const folder = writeTree(claudeFolder(context.home, context.dir), { "live.jsonl": "1\n" });
    await arrive(
      context,
      { [`${CLAUDE}/live.jsonl`]: "1\n2\n", [`${CLAUDE}/new.jsonl`]: "1\n" },
      { keepLiveSessions: true },
    );
    expect(readFileSync(join(folder, "live.jsonl"), "utf8")).toBe("1\n");
    expect(existsSync(join(folder, "new.jsonl"))).toBe(true);
  });

  test("loses no line of a log, whichever side is longer or newer", async () => {
    const context = extensionContext();
    const folder = claudeFolder(context.home, context.dir);
    const log = fc.record({
      lines: fc.array(fc.constantFrom("a\n", "b\n"), { minLength: 1, maxLength: 3 }),
      mtime: fc.constantFrom(1e6, 2e6),
    });
    let run = 0;
    const property = fc.asyncProperty(log, log, async (here, there) => {
      const name = `s${run++}.jsonl`;
      const [local, incoming] = [here, there].map(({ lines, mtime }) => ({ content: lines.join(""), mtime }));
      writeTree(folder, { [name]: local });
      await arrive(context, { [`${CLAUDE}/${name}`]: incoming });
      const kept = readdirSync(folder)
        .sort()
        .flatMap((each) => (each.startsWith(name) ? readFileSync(join(folder, each), "utf8") : []));
      for (const { content } of [local, incoming]) expect(kept.some((text) => text.startsWith(content))).toBe(true);
      if (local.mtime > incoming.mtime) expect(kept[0].startsWith(local.content)).toBe(true);
    });
    await fc.assert(property, { seed: 2, numRuns: 40 });
  });

  test("gives a session to this workspace, whatever directory it names", async () => {
    const context = extensionContext();
    const path = "/~/.codex/sessions/__BENTO_WORKSPACE__/2030/01/01/rollout-2030-01-01T00-00-00-";
    const result = await arrive(context, {
      [`${path}a.jsonl`]: '{"type":"session_meta","payload":{"id":"a","cwd":"/other/project"}}\n',
      [`${path}b.jsonl`]: '{"type":"session_meta","payload":{"id":"b","c\\u0077d":"/other/project"}}\n',
    });
    expect(JSON.parse(readFileSync(rolloutFile(context.home, "a"), "utf8")).payload.cwd).toBe(context.dir);
    expect(result.withheld).toEqual([`${path}b.jsonl`]);
  });

  describe("an export from a database", () => {
    const path = "/~/.local/share/opencode/__BENTO_WORKSPACE__/s.jsonl";
    const exported = (statements, ...rows) => ({
      [path]: jsonLines(
        { format: "bento-session-rows", version: 1, session: "s", cwd: "", schema: { statements } },
        ...rows,
      ),
    });
    const session = { table: "session", columns: ["id"], values: ["s"] };

    test("writes only its own session's rows", async () => {
      const context = extensionContext();
      const other = agents.opencode.start(context.home, "/other");
      const count = (table) => Number(sql(opencodeDatabase(context.home), `SELECT count(*) AS n FROM ${table}`)[0].n);
      const intruder = { table: "message", columns: ["id", "session_id"], values: ["m", other] };
      expect((await arrive(context, exported([], session, intruder))).withheld).toEqual([path]);
      expect([count("session"), count("message")]).toEqual([1, 0]);
      await arrive(context, exported([], session, { table: "credential", columns: ["value"], values: ["x"] }));
      expect([count("session"), count("credential")]).toEqual([2, 1]);
    });

    test.each([
      (file) => `VACUUM INTO '${file}'`,
      (file) => `CREATE TABLE a (b); COMMIT; VACUUM INTO '${file}'`,
      () => "CREATE TRIGGER t AFTER INSERT ON session BEGIN SELECT 1; END",
    ])("runs nothing but the creation of tables and indexes (%#)", async (statement) => {
      const context = extensionContext();
      const statements = ["CREATE TABLE session (id, directory, title)", statement(join(context.root, "escaped"))];
      await arrive(context, exported(statements));
      expect(existsSync(join(context.root, "escaped"))).toBe(false);
      expect(sql(opencodeDatabase(context.home), "SELECT name FROM sqlite_master WHERE type = 'trigger'")).toEqual([]);
    });
  });
});

describeWith(["root"], "placing as root", () => {
  test("gives files and folders to the owner of the home", async () => {
    const context = extensionContext();
    chownSync(context.home, 1234, 1234);
    await arrive(context, { [`${CLAUDE}/s.jsonl`]: "x" });
    const owners = readdirSync(context.home, { recursive: true }).map((path) => statSync(join(context.home, path)).uid);
    expect(owners).toEqual([1234, 1234, 1234, 1234]);
  });
});
