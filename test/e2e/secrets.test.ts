import { generateKeyPairSync, randomBytes } from "node:crypto";
import { appendFileSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { leaksUnder } from "../support/leaks.ts";
import { scratch } from "../support/scratch.ts";
import { githubToken } from "../support/tokens.ts";
import { snapshot, writeTree } from "../support/tree.ts";

const SCRUB = "secrets:\n  mode: scrub\n";
const MB = 1024 * 1024;

const read = (...path) => readFileSync(join(...path), "utf8");
/** No rule matches it, so only sealing the whole file keeps it out of a blob. */
const plainWords = () => `correct horse ${randomBytes(6).toString("hex")}`;

function workspace(files, options = {}) {
  const machine = scratch(options);
  const work = writeTree(machine.dir("work"), files);
  const inWork = { cwd: work };
  return {
    ...machine,
    work,
    run: (...args) => machine.bento(args, inWork),
    ok: (...args) => machine.json(args, inWork),
    leaks: (...secrets) => leaksUnder(join(machine.home, ".local/share/bento"), secrets),
    loseKeys: () => rmSync(join(machine.home, ".local/share/bento/keys"), { recursive: true }),
  };
}

function transcriptOf({ home, work }, ...texts) {
  const path = join(
    ".claude/projects",
    work.replace(/[^a-zA-Z0-9]/g, "-"),
    "4b1c1a52-0000-4000-8000-000000000001.jsonl",
  );
  const line = (content) => `${JSON.stringify({ type: "user", cwd: work, message: { role: "user", content } })}\n`;
  writeTree(home, { [path]: texts.map(line).join("") });
  return { file: join(home, path), line };
}

describe("a save by hand", () => {
  test("blocks with a fingerprint and no value, and .gitleaksignore lets it pass", async () => {
    const token = githubToken();
    const { run, ok, leaks, work } = workspace({ "src/a.js": `// one\n\nconst t = "${token}";\n` });
    const blocked = await run("save");
    expect(blocked.code).toBe(10);
    expect(blocked.stderr).toContain("src/a.js:github-pat:3");
    expect(blocked.stdout + blocked.stderr + (await run("save", "--json")).stdout).not.toContain(token.slice(4));
    expect((await run("save")).code).toBe(10);
    expect(leaks(token)).toEqual([]);

    writeTree(work, { ".gitleaksignore": "src/a.js:github-pat:3\n" });
    expect(await ok("save")).toMatchObject({ tag: "cp-1", sealed: [] });
    // This also shows that the search for leaks finds one.
    expect(leaks(token)).toHaveLength(1);
  });

  test("blocks on a finding that an unscanned save or an unattended one has let through", async () => {
    const { run, ok, work } = workspace({ "a.txt": githubToken(), "b.txt": "1" });
    await ok("save", "--skip-secret-scan");
    writeTree(work, { "b.txt": "2" });
    expect((await run("save")).stderr).toContain("a.txt:github-pat:1");
  });

  test("obeys a project's own rules, also for files that were saved before the rule", async () => {
    const { run, ok, work } = workspace({ "notes.txt": "\nticket ACME-48151623\n" });
    await ok("save");
    writeTree(work, { ".gitleaks.toml": "[[rules]]\nid = 'acme'\nregex = 'ACME-\\d{8}'\n" });
    expect((await run("save")).stderr).toContain("notes.txt:acme:2");
  });

  test("does not look in dependencies, and keeps their key files", async () => {
    const files = { "package.json": "{}", "node_modules/a/index.js": githubToken(), "node_modules/a/.env": "A=1" };
    expect(await workspace(files).ok("save")).toMatchObject({ created: true, sealed: [] });
  });

  test("stores everything as it is with secrets.mode: off", async () => {
    const token = githubToken();
    const { ok, leaks } = workspace({ "bento.yaml": "secrets:\n  mode: off\n", "a.txt": token });
    expect((await ok("save")).sealed).toEqual([]);
    expect(leaks(token)).not.toEqual([]);
  });

  test("scrubs a transcript, a message and env values without blocking", async () => {
    const tokens = Array.from({ length: 5 }, () => githubToken());
    const machine = workspace({
      "CLAUDE.md": "rules",
      "bento.yaml": `task: use ${tokens[4]}\nenv:\n  GH: ${tokens[1]}\n`,
    });
    const { file, line } = transcriptOf(machine, `use ${tokens[0]} here`);
    await machine.ok("save", "-m", `with ${tokens[2]}`);
    appendFileSync(file, line(`and "${tokens[3]}"`));
    const transcript = read(file);
    await machine.ok("save");
    expect(machine.leaks(...tokens)).toEqual([]);

    rmSync(file);
    await machine.ok("open", "latest");
    expect(read(file)).toBe(transcript);
    expect(read(machine.work, "bento.yaml")).toContain(tokens[1]);
  });
});

describe.each(["binary", "node"])("scrubbing and sealing, in the %s build", (build) => {
  function secretWorkspace() {
    const [source, remote, binary, big, edge, dotenv] = [
      ...Array.from({ length: 5 }, () => githubToken()),
      plainWords(),
    ];
    const key = generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" });
    const large = Buffer.alloc(9 * MB, "some text\n");
    large.write(` ${edge} `, 4 * MB - 20);
    large.write(` ${big}`, large.length - big.length - 1);
    const machine = workspace(
      {
        "bento.yaml": SCRUB,
        "run.sh": { content: `curl -H "X: ${source}"\n`, mode: 0o755 },
        "same.sh": { hardLink: "run.sh" },
        ".git/config": `[remote "origin"]\n\turl = https://me:${remote}@git.acme.dev/a.git\n`,
        ".git/HEAD": "ref: refs/heads/main\n",
        "data.bin": Buffer.concat([Buffer.from([0, 255, 1]), Buffer.from(binary), Buffer.alloc(9)]),
        "big.log": large,
        "api/.env": { content: `PASSPHRASE=${dotenv}\n`, mode: 0o600 },
        "large.env": `PASSPHRASE=${dotenv}${"\n".repeat(2 * MB)}`,
        "tls/server.pem": key,
        "plain.txt": "nothing here",
      },
      { build },
    );
    return { ...machine, secrets: [source, remote, binary, big, edge, dotenv, key.split("\n")[1]] };
  }

  test("leave no value in the store, change no working file, and give every file back", async () => {
    const { ok, leaks, secrets, work, root } = secretWorkspace();
    const before = snapshot(work);
    await ok("save");
    expect(leaks(...secrets)).toEqual([]);
    expect(snapshot(work)).toEqual(before);
    expect((await ok("save")).created).toBe(false);

    expect((await ok("open", "cp-1", join(root, "copy"))).missingSecrets).toEqual([]);
    expect(snapshot(join(root, "copy"))).toEqual(before);
    expect((await ok("--dir", join(root, "copy"), "save")).created).toBe(false);
    expect(leaks(...secrets)).toEqual([]);
  });
});

describe("sealed files", () => {
  function saved() {
    const [token, words] = [githubToken(), plainWords()];
    const machine = workspace({ "bento.yaml": SCRUB, "a.js": `t = "${token}"\n`, ".env": words, "plain.txt": "1" });
    return machine.ok("save").then(() => ({ ...machine, token, words }));
  }

  test("make a new checkpoint when only a secret changed, and each opens with its own", async () => {
    const { ok, work, token, words } = await saved();
    writeTree(work, { "a.js": `t = "${githubToken()}"\n` });
    expect((await ok("save")).created).toBe(true);
    writeTree(work, { ".env": plainWords() });
    expect((await ok("save")).created).toBe(true);
    await ok("open", "cp-1");
    expect([read(work, "a.js"), read(work, ".env")]).toEqual([`t = "${token}"\n`, words]);
  });

  test("come back from open undo, although a save by hand would block and the rules are broken", async () => {
    const { ok, work, leaks } = workspace({ "plain.txt": "1" });
    await ok("save");
    const [token, words] = [githubToken(), plainWords()];
    writeTree(work, { "new.js": token, ".env.local": words, ".gitleaks.toml": "[[rules" });
    const before = snapshot(work);
    await ok("open", "cp-1");
    expect(existsSync(join(work, "new.js"))).toBe(false);
    expect(leaks(token, words)).toEqual([]);
    await ok("open", "undo", "--keep-times");
    expect(snapshot(work)).toEqual(before);
  });

  test("are named when the key is gone, and their local copies are left alone", async () => {
    const { ok, run, work, root, loseKeys, token } = await saved();
    loseKeys();
    const fresh = await run("open", "cp-1", join(root, "fresh"));
    expect(fresh.code).toBe(10);
    expect(fresh.stderr).toMatch(/\.env[\s\S]*a\.js|a\.js[\s\S]*\.env/);
    expect(read(root, "fresh/a.js")).toBe(`t = "SCRUBBED${"x".repeat(32)}"\n`);
    expect(existsSync(join(root, "fresh/.env"))).toBe(false);

    writeTree(work, { "a.js": `mine = "${token}"`, ".env": "mine", "plain.txt": "2" });
    expect((await ok("open", "cp-1", "--allow-missing-secrets")).missingSecrets.sort()).toEqual([".env", "a.js"]);
    expect(["a.js", ".env", "plain.txt"].map((file) => read(work, file))).toEqual([`mine = "${token}"`, "mine", "1"]);
  });

  test("survive a save by someone without the key", async () => {
    const { ok, root, work, token, words, json, dir } = await saved();
    const guest = { env: { BENTO_KEYS_DIR: dir("guest-keys") }, cwd: work };
    await json(["open", "cp-1", join(root, "guest"), "--allow-missing-secrets"], guest);
    writeTree(root, { "guest/plain.txt": "edited" });
    await json(["save", "--dir", join(root, "guest")], guest);
    await ok("open", "cp-2");
    expect(["a.js", ".env", "plain.txt"].map((file) => read(work, file))).toEqual([
      `t = "${token}"\n`,
      words,
      "edited",
    ]);
  });

  test("are sealed again when the key is gone, so that the next checkpoint is whole", async () => {
    const { ok, root, work, loseKeys } = await saved();
    loseKeys();
    writeTree(work, { "plain.txt": "2" });
    await ok("save");
    expect((await ok("open", "latest", join(root, "copy"))).missingSecrets).toEqual([]);
  });

  test("outlive gc as long as their checkpoint does", async () => {
    const { ok, root, work, words } = await saved();
    writeTree(work, { "plain.txt": "2" });
    await ok("save");
    await ok("gc", "--keep-last", "1");
    await ok("open", "latest", join(root, "copy"));
    expect(read(root, "copy/.env")).toBe(words);
  });
});

describe("env", () => {
  const reference = ["--source", "env", "--var", "OUTSIDE"];

  test("stores references only, shows no value unless asked, and keeps comments", async () => {
    const value = plainWords();
    const { ok, run, work } = workspace({ "bento.yaml": "# mine\n" }, { env: { OUTSIDE: value } });
    await ok("env", "set", "PORT", "0080");
    await ok("env", "set", "DB", ...reference);
    expect(read(work, "bento.yaml")).toMatch(/^# mine/);
    expect(read(work, "bento.yaml") + (await run("env", "show", "--resolve")).stdout).not.toContain(value);
    expect((await run("env", "show", "--reveal")).stdout).toContain(value);
    expect((await run("env", "export")).stdout).toBe(`DB='${value}'\nPORT=0080\n`);
    await ok("env", "unset", "DB");
    expect(await ok("env", "show")).toEqual({ variables: [{ name: "PORT", value: "0080" }] });
  });

  test("warns about a plain value that looks like a secret, and does not show it", async () => {
    const { run } = workspace({});
    for (const [name, value] of [
      ["DB_PASSWORD", "sunshine"],
      ["GH", githubToken()],
    ]) {
      expect((await run("env", "set", name, value)).stderr).toContain("looks like a secret");
      expect((await run("env", "show")).stdout).not.toContain(value);
    }
    expect((await run("env", "set", "PORT", "80")).stderr).toBe("");
  });

  test("an exported file is private, and sealed under any name, in a copy too", async () => {
    const value = plainWords();
    const files = { "vars.txt": { content: "old", mode: 0o666 }, template: "# top\r\nDB=\r\nOTHER=1\r\n" };
    const { ok, work, root, leaks } = workspace(files, { env: { OUTSIDE: value } });
    await ok("env", "set", "DB", ...reference);
    await ok("env", "export", "-o", "vars.txt", "--template", "template");
    expect(read(work, "vars.txt").split("\n").slice(1)).toEqual(["# top", `DB='${value}'`, "OTHER=1", ""]);
    writeFileSync(join(work, "copy.md"), read(work, "vars.txt"));
    await ok("save");
    expect(leaks(value)).toEqual([]);
    await ok("open", "cp-1", join(root, "copy"));
    expect(snapshot(join(root, "copy"))).toEqual(snapshot(work));
    expect(statSync(join(work, "vars.txt")).mode & 0o777).toBe(0o600);
  });

  test("an export that lacks a value fails and keeps the old file", async () => {
    const { ok, run, work } = workspace({ ".env": "DB=good" });
    await ok("env", "set", "DB", ...reference);
    expect(await run("env", "export", "-o", ".env")).toMatchObject({
      code: 10,
      stderr: expect.stringContaining("OUTSIDE"),
    });
    expect(read(work, ".env")).toBe("DB=good");
  });

  test("a reference that came with someone's checkpoint runs only after trust", async () => {
    const author = workspace({ "a.txt": "1" });
    await author.ok("env", "set", "X", "--source", "exec", "--command", "touch ran; echo 1");
    const { workspaceId } = await author.ok("save");
    const { ok, work } = workspace({}, { env: { BENTO_STORE: author.store } });
    await ok("open", `${workspaceId}:cp-1`);
    expect(await ok("env", "export")).toEqual({ values: {} });
    expect(existsSync(join(work, "ran"))).toBe(false);
    await ok("trust");
    expect(await ok("env", "export")).toEqual({ values: { X: "1" } });
  });

  test.each([
    [["set", "A"], "either a value"],
    [["set", "A", "1", "--source", "env", "--var", "B"], "either a value"],
    [["set", "A B", "1"], "cannot name a variable"],
    [["set", "A", "--source", "valut", "--path", "a"], "not a source"],
    [["set", "A", "--source", "file", "--command", "x"], "needs a path"],
    [["unset", "A"], "No variable"],
    [["export", "--template", "gone"], "does not exist"],
    [["export", "-o", "."], "cannot be replaced"],
  ])("env %j is refused, and nothing is written", async (args, message) => {
    const { run, work } = workspace({});
    const { code, stderr } = await run("env", ...args);
    expect([code > 0, stderr, readdirSync(work)]).toEqual([true, expect.stringContaining(message), []]);
  });
});
