import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { appendFileSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratch } from "../support/scratch.ts";
import { snapshot, writeTree } from "../support/tree.ts";

const sample = () => ({
  "src/main.ts": "export {};\n",
  "run.sh": { content: "#!/bin/sh\n", mode: 0o755 },
  link: { link: "src/main.ts" },
  empty: { dir: true },
  "model.bin": randomBytes(600_000),
  ".env": { content: `TOKEN=${randomBytes(12).toString("hex")}\n`, mode: 0o600 },
});

function setUp(options = {}) {
  const machine = scratch(options);
  const app = writeTree(machine.dir("app"), sample());
  const path = (name: string) => join(machine.root, name);
  const journals = () =>
    readdirSync(join(machine.home, ".local/share/bento/migrations")).filter((name) => name !== "locks");
  return { ...machine, app, path, journals };
}

test.each(["binary", "node"])("the %s build moves a workspace that was never saved", async (build) => {
  const { json, app, path, journals } = setUp({ build });
  const result = await json(["migrate", "app", "deep/back"]);
  expect(result).toMatchObject({ tag: "cp-1", route: "relay", created: true, sourceState: "kept", withheld: [] });
  expect(snapshot(path("deep/back"))).toEqual(snapshot(app));
  expect(await json(["save", "--dir", "deep/back"])).toMatchObject({ created: false, digest: result.digest });
  expect(journals()).toEqual([]);
});

test("between two stores, sealed files and attachments arrive, and a second move sends only the change", async () => {
  const { json, app, path, dir } = setUp();
  writeFileSync(join(app, "bento.yaml"), `store: ${path("other-store")}\n`);
  writeFileSync(path("report.txt"), "12 passed\n");
  await json(["save", "--dir", "app"]);
  await json(["attach", "cp-1", path("report.txt"), "--type", "test-results", "--dir", "app"]);
  dir("back");
  const first = await json(["migrate", "app", "back"]);
  expect(first.bytesSent).toBeGreaterThan(600_000);
  expect(snapshot(path("back"))).toEqual(snapshot(app));
  expect(JSON.stringify(await json(["inspect", "--referrers", "--dir", "back"]))).toContain("report.txt");

  appendFileSync(join(app, "src/main.ts"), "// more\n");
  const second = await json(["migrate", "app", "back", "--exact"]);
  expect(second.bytesSent).toBeLessThan(100_000);
  expect(snapshot(path("back"))).toEqual(snapshot(app));
});

test("a large file that the target has an earlier version of travels as a delta, in both directions", async () => {
  const { json, app, path, dir } = setUp();
  writeTree(app, { "bento.yaml": `store: ${path("other-store")}\n`, "data.bin": randomBytes(4_000_000) });
  dir("back");
  await json(["migrate", "app", "back"]);
  // The second change is too large to travel inside a reply.
  for (const [from, to, added] of [
    ["app", "back", 10],
    ["back", "app", 400_000],
  ] as const) {
    appendFileSync(path(`${from}/data.bin`), randomBytes(added));
    // This one follows as history, and as a delta too.
    await json(["save", "--dir", from]);
    appendFileSync(path(`${from}/data.bin`), "more");
    expect((await json(["migrate", from, to])).bytesSent).toBeLessThan(added + 250_000);
    expect(snapshot(path("back"), { mtimes: false })).toEqual(snapshot(app, { mtimes: false }));
    expect((await json(["verify", "--dir", to])).checkpoints).toBeGreaterThanOrEqual(3);
  }
});

test("a target's other work is backed up, and the printed command gets it back", async () => {
  const { bento, app, dir } = setUp();
  const other = writeTree(dir("other work"), { "thesis.tex": "years", "src/main.ts": "mine" });
  const before = snapshot(other);
  const { stdout } = await bento(["migrate", "app", other, "--exact"]);
  expect(snapshot(other)).toEqual(snapshot(app));
  const [, ref, where] = /Get it back with: bento open (\S+) --dir '(.*)'/.exec(stdout) ?? [];
  expect((await bento(["open", ref, "--dir", where, "--keep-times"])).code).toBe(0);
  expect(snapshot(other)).toEqual(before);
});

test("--remove-source deletes what has arrived, and leaves what was ignored", async () => {
  const { bento, json, app, path } = setUp();
  writeTree(app, { ".bentoignore": "scratch.db\n", "src/scratch.db": "only here" });
  const { code, stderr } = await bento(["migrate", "app", "back", "--remove-source"]);
  expect([code, stderr]).toEqual([0, expect.stringContaining("src/scratch.db")]);
  expect(Object.keys(snapshot(app))).toEqual(["src", "src/scratch.db"]);

  const before = snapshot(path("back"));
  expect(await json(["migrate", "back", "third", "--remove-source"])).toMatchObject({ sourceState: "removed" });
  expect([existsSync(path("back")), snapshot(path("third"))]).toEqual([false, before]);
});

test("a source that changes after its last checkpoint is not removed", async () => {
  const { bento, app } = setUp();
  writeFileSync(join(app, "bento.yaml"), `hooks:\n  post_restore: echo late > ${app}/late.txt\n`);
  const { code, stdout } = await bento(["migrate", "app", "back", "--remove-source", "--json"]);
  expect(code).toBe(7);
  expect(JSON.parse(stdout)).toMatchObject({
    sourceState: "kept",
    withheld: [expect.stringContaining("changes made in")],
  });
  expect(readFileSync(join(app, "late.txt"), "utf8")).toBe("late\n");
});

test("a failure removes the target that was created, and the journal", async () => {
  const { bento, app, path, journals } = setUp();
  writeFileSync(join(app, "bento.yaml"), "hooks:\n  pre_save: exit 1\n");
  expect((await bento(["migrate", "app", "back"])).code).toBe(11);
  expect([existsSync(path("back")), journals()]).toEqual([false, []]);
});

test("a journal that says the target has started is not believed once the target is another directory", async () => {
  const { bento, app, path, journals, dir } = setUp();
  const before = snapshot(app);
  // The source's bento.yaml becomes unreadable to the engine at the very end, which leaves the journal behind.
  writeFileSync(
    join(app, "bento.yaml"),
    `hooks:\n  post_restore: cp ${app}/bento.yaml ${path("good")}; echo '[' > ${app}/bento.yaml\n`,
  );
  const { stderr } = await bento(["migrate", "app", "back", "--remove-source"]);
  expect([stderr, journals().length]).toEqual([expect.stringContaining("has taken over"), 1]);

  writeFileSync(join(app, "bento.yaml"), readFileSync(path("good")));
  rmSync(path("back"), { recursive: true });
  writeTree(dir("back"), { unrelated: "" });
  await bento(["migrate", "app", "back", "--remove-source"]);
  expect(snapshot(path("back"))).toEqual(before);
});

test("a linked git worktree arrives with no backup of our own making", async () => {
  const { json, app, env, root } = setUp();
  const git = (...args: string[]) =>
    execFileSync("git", ["-c", "user.name=t", "-c", "user.email=t@example.com", ...args], { cwd: app, env });
  git("init", "--quiet");
  git("commit", "--quiet", "--allow-empty", "--message", "first");
  git("worktree", "add", "--quiet", join(root, "linked"));
  expect(await json(["migrate", "linked", "back"])).toMatchObject({ backups: [], withheld: [] });
});

test("--via file:// goes through an OCI layout", async () => {
  const { json, app, path } = setUp();
  const { digest, route } = await json(["migrate", "app", "back", "--via", "file://layout"]);
  expect([route, readFileSync(path("layout/index.json"), "utf8")]).toEqual([
    "registry",
    expect.stringContaining(digest),
  ]);
  expect(snapshot(path("back"))).toEqual(snapshot(app));
});

test("--dry-run changes nothing", async () => {
  const { json, root } = setUp();
  const before = snapshot(root);
  expect(await json(["migrate", "app", "back", "--dry-run"])).toMatchObject({
    dryRun: true,
    route: "relay",
    created: true,
  });
  expect([snapshot(root), existsSync(join(root, "app/bento.yaml"))]).toEqual([before, false]);
});

test.each([
  [["ap", "back"], 3, "Did you mean"],
  [["app", "app/inner"], 2, "inside the other"],
  [["app", "app/run.sh/../../app"], 2, "same directory"],
  [["app/run.sh", "back"], 2, "not a directory"],
  [["app", "back", "extra"], 2, "goes after --"],
  [["app", "back", "--", "true"], 2, "takes no command"],
  [["app", "back", "--keep-running", "--remove-source"], 2, "exclude each other"],
  [["app", "back", "--via", "team/app"], 2, "names no registry"],
  [["docker://one/a", "docker://one/b"], 2, "same sandbox"],
  [["app", "dokcer://one"], 2, "docker://"],
  [["app", "docker://one", "-o", "netwrk=x"], 2, 'Did you mean "network"'],
  [["app", "docker://one"], 6, "Cannot reach the Docker daemon"],
])("migrate %j is refused, and nothing changes", async (args, exitCode, message) => {
  const { bento, app, path } = setUp();
  const before = snapshot(app);
  const { code, stderr } = await bento(["migrate", ...args]);
  expect([code, stderr]).toEqual([exitCode, expect.stringContaining(message)]);
  expect([snapshot(app), existsSync(join(app, "bento.yaml")), existsSync(path("back"))]).toEqual([
    before,
    false,
    false,
  ]);
});

test("drain goes on past a failure, and a second run finishes without touching what has moved", async () => {
  const { bento, json, dir, path } = setUp();
  writeTree(dir("fleet"), {
    "a/bento.yaml": "task: a\n",
    "a/work": "a",
    "b/bento.yaml": "hooks:\n  pre_save: test -e fixed\n",
    "c/bento.yaml": "task: c\n",
    "not-a-workspace/file": "",
  });
  const first = await bento(["drain", "fleet", "--to", "new", "--concurrency", "2"]);
  expect(first.code).toBe(11);
  expect(first.stdout.match(/ (moved|failed)\b(?= +cp|$)/gm)).toEqual([" moved", " failed", " moved"]);

  writeFileSync(path("fleet/b/fixed"), "");
  writeFileSync(path("new/a/work"), "newer");
  const { sandboxes } = await json(["drain", "fleet", "--to", "new"]);
  expect(sandboxes.map(({ status }) => status)).toEqual(["skipped", "moved", "skipped"]);
  expect([readdirSync(path("new")), readFileSync(path("new/a/work"), "utf8")]).toEqual([["a", "b", "c"], "newer"]);
});
