import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { open } from "../../core/checkpoint/open/open.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import { parseSettings } from "../../core/config/parse.ts";
import { push } from "../../core/sync/sync.ts";
import { scratch } from "../support/scratch.ts";
import { writeTree } from "../support/tree.ts";

function workspace(files: object) {
  const machine = scratch();
  const dir = writeTree(machine.dir("app"), files);
  const notes: string[] = [];
  return { machine, dir, notes, options: { dir, env: machine.env, onNote: (note) => notes.push(note) } };
}

test.each([
  ["x-s: &s {mode: scrub}\nsecrets:\n  <<: *s\n", { secrets: { mode: "scrub" } }],
  ["x-n: &n 30\nhooks: {timeout: *n}\n", { hooks: { timeout: 30 } }],
  [
    "x-on: &on yes\nretention: {keep_tagged: *on, keep_last: '20'}\n",
    { retention: { keep_tagged: true, keep_last: 20 } },
  ],
  [
    "secrets: {mode: Scrub}\nwatch: {skip_secret_scan: No}\n",
    { secrets: { mode: "scrub" }, watch: { skip_secret_scan: false } },
  ],
])("bento.yaml means what was typed: %j", async (text, settings) => {
  expect((await save(workspace({ "bento.yaml": text }).options)).created).toBe(true);
  expect(parseSettings(text, "bento.yaml").settings).toEqual(settings);
});

test("./ anchors an ignore pattern, in both files", async () => {
  const files = { a: "", b: "", "sub/a": "", "sub/b": "", ".bentoignore": "./a\n", "bento.yaml": "ignore: [./b]" };
  const { options, notes } = workspace(files);
  expect((await save(options)).ignored).toEqual(["a", "b"]);
  expect(notes).toEqual([]);
});

test.each([
  [{ "bento.yml": "" }, "bento.yml is not read. If it is meant for bento, its content belongs in bento.yaml"],
  [{ "Bento.yaml.txt": "" }, "belongs in bento.yaml"],
  [{ ".bentoignore.txt": "" }, "belongs in .bentoignore"],
  [{ "sub/.bentoignore": "" }, "sub/.bentoignore is not read"],
  [{ ".bentoignore": "build\\out\n" }, "folders are separated by /"],
  [{ ".bentoignore": "private.txt # mine\n" }, "a comment needs a line of its own"],
  [{ ".bentoignore": '"my file"\n' }, "its quotes are part of the name"],
  [{ ".bentoignore": "  private.txt\n" }, "the space at its start"],
])("a save says what it makes no use of: %j", async (files, said) => {
  const { options, notes } = workspace(files);
  await save(options);
  expect(notes).toEqual([expect.stringContaining(said)]);
});

test("a first save in a folder of a workspace says that it starts another", async () => {
  const { dir, options, notes } = workspace({ "src/a": "" });
  await save(options);
  for (const _ of [1, 2]) await save({ ...options, dir: join(dir, "src") });
  expect(notes).toEqual([expect.stringContaining(`${dir}/src is inside the workspace ${dir}, and is now a separate`)]);
});

test("no file name starts a line of the output", async () => {
  const { machine, dir } = workspace({ a: "a" });
  const run = async (...args: string[]) => {
    const { stdout, stderr } = await machine.bento(args, { cwd: dir });
    return stdout + stderr;
  };
  await run("save");
  writeTree(dir, { "x\nFORGED": `t=ghp_${"k3J4h5G6f7D8s9A1q2W3e4R5t6Y7u8I9o0Pz"}\n` });
  execFileSync("mkfifo", [join(dir, "p\nFORGED")]);
  const commands = [
    ["open", "cp-1", "--dry-run"],
    ["status"],
    ["save"],
    ["save", "--unattended"],
    ["cat", "cp-1", "y\nFORGED"],
  ];
  for (const args of commands) {
    const output = await run(...args);
    expect(output).toContain("\\nFORGED");
    expect(output).not.toMatch(/^\s*FORGED/m);
  }
});

test("a path that is too long is named, and all that is saved opens under a longer path", async () => {
  const { machine, dir, options, notes } = workspace({ work: "work" });
  const name = "a".repeat(99);
  execFileSync("bash", ["-ec", `for n in $(seq 43); do mkdir ${name}; cd -P ${name}; echo $n >f; done`], { cwd: dir });
  const { digest, unreadable } = await save(options);
  const deepest = Array(37).fill(name).join("/");
  expect(unreadable).toEqual([`${deepest}/${name}/${name}`, `${deepest}/${name}/f`]);
  expect(notes[0]).toMatch(/^Not saved: a{99}\/a+…, because its path is too long/);

  const copy = join(machine.root, "b".repeat(200));
  await open({ ...options, ref: digest, dir: copy, from: dir });
  expect(readFileSync(join(copy, deepest, "f"), "utf8")).toBe("37\n");
  const tooDeep = open({ ...options, ref: digest, dir: join(copy, "c".repeat(200)), from: dir });
  await expect(tooDeep).rejects.toMatchObject({ code: "LIMIT", hint: "Use a directory with a shorter path." });
  // Node cannot remove what it cannot name.
  spawnSync("rm", ["-rf", dir]);
});

test("a remote in the workspace is neither saved nor deleted, and another workspace's layout is saved", async () => {
  const { dir, options } = workspace({ f: "1" });
  const other = workspace({ g: "1" });
  await save(other.options);
  await push({ ...other.options, remote: `file://${dir}/fixture` });
  const first = await save(options);
  await push({ ...options, remote: `file://${dir}/backups/app` });
  const second = await save(options);
  expect([second.ignored, second.files]).toEqual([["backups/app"], first.files]);
  expect(first.files).toBeGreaterThan(4);
  await open({ ...options, ref: first.digest });
  expect(existsSync(join(dir, "backups/app/index.json"))).toBe(true);
});

test.each([
  ["target", "cargo clean && cargo build", "target/debug/deps/app-1.d", "# env-dep:CARGO_MANIFEST_DIR=HERE\n"],
  ["target", "cargo clean", "target/debug/build/app-1/output", "cargo:rustc-link-search=native=HERE/lib\n"],
  ["target", undefined, "target/debug/deps/serde-1.d", "# env-dep:OUT_DIR=HERE/target/debug/build/serde-2/out\n"],
  ["build", "cmake --fresh", "build/CMakeCache.txt", "CMAKE_HOME_DIRECTORY:INTERNAL=HERE\n"],
  ["app/obj", "dotnet restore", "app/obj/project.assets.json", '{"projectPath": "HERE/app/app.csproj"}'],
])("a fork's %s gets the advice %s if %s holds the old path", async (build, command, file, text) => {
  const { machine, dir, options } = workspace({ "Cargo.toml": "" });
  writeTree(dir, { [file]: text.replace("HERE", dir) });
  const { digest: ref } = await save(options);
  const { advice } = await open({ ...options, ref, dir: machine.dir("fork"), from: dir });
  expect(advice).toEqual(command ? [expect.stringMatching(`^${build} was built in ${dir}, .*${command}`)] : []);
  expect((await open({ ...options, ref })).advice).toEqual([]);
});
