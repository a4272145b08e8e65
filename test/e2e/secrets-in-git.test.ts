import { execFileSync } from "node:child_process";
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { appendFileSync, existsSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { describe, expect, test } from "vitest";
import { commit, git } from "../support/git.ts";
import { leaksUnder } from "../support/leaks.ts";
import { scratch } from "../support/scratch.ts";
import { githubToken } from "../support/tokens.ts";
import { writeTree } from "../support/tree.ts";

const NOTE = "in the git history";
const privateKey = () => generateKeyPairSync("ed25519").privateKey.export({ type: "pkcs8", format: "pem" }) as string;
const read = (...path) => readFileSync(join(...path), "utf8");

/** A workspace on a machine where bento finds no git program. */
function workspace() {
  const machine = scratch({ env: { PATH: "/nonexistent" } });
  const work = machine.dir("work");
  const run = (...args) => machine.bento(args, { cwd: work });
  const ok = (...args) => machine.json(args, { cwd: work });
  let copies = 0;
  return {
    ...machine,
    work,
    run,
    ok,
    sealed: async () => (await ok("save")).sealed.map(({ path }) => path).sort(),
    leaks: (...secrets) => leaksUnder(machine.store, secrets),
    /** Opens the newest checkpoint with no key. */
    async elsewhere() {
      const copy = join(machine.root, `copy-${++copies}`);
      const env = { BENTO_KEYS_DIR: join(machine.root, "no-keys") };
      return { copy, ...(await machine.bento(["open", "latest", copy], { cwd: work, env })) };
    },
  };
}

function fixtures() {
  const key = privateKey();
  return {
    "settings.py": `DEBUG = 0\nTOKEN = "${githubToken()}"\n`,
    "docs/día.md": `Use this key:\n\n${key}\n`,
    "test/key.pem": privateKey(),
    ".env.test": "APP_ENV=test\nPORT=1\n",
  };
}

describe("what the saved .git holds", () => {
  test("arrives without a key, and is noted once", async () => {
    const { work, run, elsewhere, bento } = workspace();
    const big = Buffer.alloc(3 * 1024 * 1024, "some text\n");
    big.write(` ${githubToken()} `, 1024 * 1024 - 20);
    commit(work, { ...fixtures(), "big.txt": big, "big.env": big });
    expect(await run("save")).toMatchObject({ code: 0, stderr: expect.stringContaining(NOTE) });
    appendFileSync(join(work, "settings.py"), "MORE = 1\n");
    expect(await run("save")).toMatchObject({ code: 0, stderr: expect.not.stringContaining(NOTE) });

    const { code, copy } = await elsewhere();
    expect([code, git(copy, "diff", "--numstat")]).toEqual([0, "1\t0\tsettings.py"]);
    appendFileSync(join(copy, "settings.py"), "MORE = 2\n");
    expect(await bento(["save"], { cwd: copy })).toMatchObject({ code: 0, stderr: expect.not.stringContaining(NOTE) });
  });

  test("includes commit messages, but not what only a reflog holds", async () => {
    const { work, run, sealed } = workspace();
    commit(work, { a: "1" });
    git(work, "commit", "-q", "--allow-empty", "-m", `Revoke ${githubToken()}`, "-m", githubToken());
    expect(await sealed()).toEqual([]);
    git(work, "update-ref", "-m", `pull ${githubToken()}`, "HEAD", "HEAD~");
    expect(await run("save")).toMatchObject({ code: 10, stderr: expect.stringContaining(".git/logs/HEAD") });
  });

  const inHistory = (work, files, ...flags) => {
    // Later versions are longer, so that git stores the first as a delta.
    const padding = (lines) => Array.from({ length: lines }, (_, line) => `line ${line * 7919}\n`).join("");
    const first = commit(work, { ...files, "settings.py": files["settings.py"] + padding(300) }, ...flags);
    for (const lines of [400, 500]) commit(work, { "settings.py": files["settings.py"] + padding(lines) });
    git(work, "checkout", "-q", first);
  };
  test.each([
    ["a pack", [], ["gc"]],
    ["a pack with deltas by name", [], ["-c", "repack.useDeltaBaseOffset=false", "repack", "-adf"]],
    ["a SHA-256 repository", ["--object-format=sha256"], ["gc"]],
    ["a version 4 index", [], ["update-index", "--index-version", "4"]],
    ["a split index", [], ["update-index", "--split-index"]],
    ["HEAD alone", [], ["rm", "-rq", "--cached", "."]],
  ])("is found in %s, also in edited files", async (_name, flags, command) => {
    const { work, sealed } = workspace();
    inHistory(work, fixtures(), ...flags);
    git(work, ...command);
    for (const path of ["settings.py", "docs/día.md"]) appendFileSync(join(work, path), "edited\n");
    expect(await sealed()).toEqual([]);
  });

  test("is found when staged, with other line endings, in a nested repository and in a linked worktree", async () => {
    const { work, root, sealed } = workspace();
    const files = fixtures();
    commit(join(root, "main"), files);
    git(join(root, "main"), "worktree", "add", "-q", work);
    for (const [path, text] of Object.entries(files)) writeTree(work, { [path]: text.replaceAll("\n", "\r\n") });
    git(writeTree(work, { "new.js": githubToken() }), "add", "new.js");
    appendFileSync(join(work, "new.js"), "\nedited\n");
    commit(join(work, "libs/inner"), fixtures());
    appendFileSync(join(work, "libs/inner/settings.py"), "edited\n");
    expect(await sealed()).toEqual([]);
  });

  test("is found in a copy that a build made, and after a rename", async () => {
    const { work, sealed } = workspace();
    const files = fixtures();
    commit(work, files);
    writeTree(work, { "lib/settings.js": `// built\n${files["settings.py"]}`, "lib/key.pem": files["test/key.pem"] });
    expect(await sealed()).toEqual([]);
    renameSync(join(work, "docs/día.md"), join(work, "docs/day.md"));
    appendFileSync(join(work, "docs/day.md"), "edited\n");
    expect(await sealed()).toEqual([]);
  });

  test("stops being sealed once it is committed", async () => {
    const { work, sealed } = workspace();
    commit(work, { "bento.yaml": "secrets:\n  mode: scrub\n" });
    writeTree(work, fixtures());
    expect(await sealed()).toHaveLength(4);
    commit(work, {});
    expect(await sealed()).toEqual([]);
  });
});

describe("what the saved .git lacks", () => {
  test("is protected beside an old secret in the same file", async () => {
    const { work, run, sealed, leaks, elsewhere } = workspace();
    const files = fixtures();
    commit(work, files);
    await sealed();
    const [token, password] = [githubToken(), `horse ${randomBytes(6).toString("hex")}`];
    appendFileSync(join(work, "settings.py"), `NEW = "${token}"\n`);
    appendFileSync(join(work, ".env.test"), `DB=${password}\n`);
    const refused = await run("save");
    expect([refused.code, refused.stderr.match(/\S+:github-pat:\d/g)]).toEqual([10, ["settings.py:github-pat:3"]]);

    writeTree(work, { "bento.yaml": "secrets:\n  mode: scrub\n" });
    expect(await sealed()).toEqual([".env.test", "settings.py"]);
    expect(leaks(token, password)).toEqual([]);
    const { code, copy } = await elsewhere();
    expect([code, read(copy, "settings.py")]).toEqual([
      10,
      `${files["settings.py"]}NEW = "SCRUBBED${"x".repeat(32)}"\n`,
    ]);
  });

  const ALL = [".env.test", "docs/día.md", "settings.py", "test/key.pem"];
  const purge = (work) => {
    git(work, "update-ref", "-d", "HEAD");
    git(work, "rm", "-rq", "--cached", ".");
    git(work, "reflog", "expire", "--expire=now", "--all");
    git(work, "gc", "-q", "--prune=now");
  };
  test.each([
    ["the history is purged", purge],
    [".git is removed", (work) => rmSync(join(work, ".git"), { recursive: true })],
    ["the objects are ignored", (work) => writeTree(work, { ".bentoignore": ".git/objects\n" })],
    ["secrets.strict is set", (work) => writeTree(work, { "bento.yaml": "secrets: { mode: scrub, strict: true }\n" })],
  ])("is sealed again when %s, here and where it was opened", async (_name, change) => {
    const { work, sealed, elsewhere, json } = workspace();
    commit(work, fixtures());
    writeTree(work, { "bento.yaml": "secrets:\n  mode: scrub\n" });
    await sealed();
    git(work, "gc", "-q");
    expect(await sealed()).toEqual([]);
    const { copy } = await elsewhere();
    for (const dir of [work, copy]) {
      change(dir);
      expect((await json(["save"], { cwd: dir })).sealed.map(({ path }) => path).sort()).toEqual(ALL);
    }
  });

  test("is protected where the repository is above the workspace, or holds only a filter's output", async () => {
    const { root, work, run, bento } = workspace();
    const token = githubToken();
    commit(join(root, "outer"), { "sub/a.js": token });
    expect((await bento(["save"], { cwd: join(root, "outer/sub") })).code).toBe(10);

    commit(work, { ".gitattributes": "a.js filter=crypt\n" });
    git(work, "config", "filter.crypt.clean", "base64");
    commit(work, { "a.js": token });
    expect((await run("save")).stderr).toContain("a.js:github-pat:1");
  });

  test("is protected where git's objects are damaged", async () => {
    const { work, run } = workspace();
    commit(work, { "a.js": githubToken() });
    git(work, "gc", "-q");
    execFileSync("sh", ["-c", "chmod u+w *.pack; truncate -s 40 *.pack"], { cwd: join(work, ".git/objects/pack") });
    expect((await run("save")).stderr).toContain("a.js:github-pat:1");
  });
});

describe("generated files and binary data", () => {
  test("arrive whole where they hold only a build's own keys, or random hex", async () => {
    const { work, sealed, elsewhere } = workspace();
    const hex = (bytes) => randomBytes(bytes).toString("hex");
    const manifest = { preview: { previewModeSigningKey: hex(32), previewModeEncryptionKey: hex(32) } };
    writeTree(work, { ".next/prerender-manifest.json": JSON.stringify(manifest, null, 2) });
    const database = new Database(join(work, "data.db"));
    database.exec(`create table t(a); with recursive n(i) as (select 1 union all select i + 1 from n where i < 200)
      insert into t select 'EAAC' || hex(randomblob(62)) from n`);
    database.close();
    expect(await sealed()).toEqual([]);
    const { code, copy } = await elsewhere();
    expect([code, existsSync(join(copy, "data.db"))]).toEqual([0, true]);
  });

  test("have real secrets sealed without stopping the save, unless secrets.strict is set", async () => {
    const { work, sealed, leaks, run } = workspace();
    const [bundled, stored] = [githubToken(), githubToken()];
    writeTree(work, { "web/dist/app.js": `t="${bundled}"`, "data.bin": `\0\0\x01${stored}\0` });
    expect(await sealed()).toEqual(["data.bin", "web/dist/app.js"]);
    expect(leaks(bundled, stored)).toEqual([]);
    writeTree(work, { "bento.yaml": "secrets:\n  strict: true\n" });
    expect((await run("save")).stderr).toMatch(/data\.bin:github-pat:1\n.*web\/dist\/app\.js:github-pat:1/);
  });
});
