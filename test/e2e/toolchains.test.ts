import { appendFileSync, existsSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { installed } from "../support/clients.ts";
import { machines, run } from "../support/move.ts";
import { describeWith } from "../support/services.ts";
import { writeTree } from "../support/tree.ts";

const sh = (machine, script, cwd = machine.work) => run(machine, cwd, "sh", "-ec", script);

/** A build backend with no dependencies, so that pip installs in editable mode without a network. */
const BACKEND = `
import os, zipfile
def build_editable(into, *_, **__):
    name = "hello-1-py3-none-any.whl"
    with zipfile.ZipFile(os.path.join(into, name), "w") as wheel:
        wheel.writestr("__editable__.hello-1.pth", os.path.abspath("src") + "\\n")
        wheel.writestr("hello-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: hello\\nVersion: 1\\n")
        wheel.writestr("hello-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\nTag: py3-none-any\\n")
        wheel.writestr("hello-1.dist-info/entry_points.txt", "[console_scripts]\\nhello = hello:main\\n")
        wheel.writestr("hello-1.dist-info/RECORD", "")
    return name
`;

describeWith(["python3"], "a virtualenv", () => {
  test("runs its scripts and editable installs after each of two moves", async () => {
    const { machine, move } = machines();
    const [first, second, third] = [machine("app"), machine("it's got spaces/app"), machine("plain")];
    writeTree(first.work, {
      "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
      "backend.py": BACKEND,
      "src/hello.py": "import sys\ndef main(): print(__file__, sys.prefix)\n",
    });
    sh(first, "python3 -m venv env && env/bin/pip install -q --no-index --no-build-isolation -e .");
    for (const [from, to] of [
      [first, second],
      [second, third],
    ]) {
      expect(await move(from, to)).toMatchObject({ advice: [], relocated: expect.arrayContaining(["env/bin/hello"]) });
      expect(sh(to, "env/bin/hello")).toBe(`${to.work}/src/hello.py ${to.work}/env`);
      expect(sh(to, ". env/bin/activate; command -v hello")).toBe(`${to.work}/env/bin/hello`);
    }
    expect(sh(third, "env/bin/pip list --disable-pip-version-check --editable")).toContain(third.work);
  });
});

describeWith(["git"], "git", () => {
  test("a linked worktree becomes a repository with its branch, index, history and submodule", async () => {
    const { machine, move } = machines();
    const [source, target] = [machine("feature"), machine("work")];
    sh(
      source,
      `git init -q lib && git -C lib commit -q --allow-empty -m lib
      git init -q -b main main && cd main && echo one > a && git add a
      git -c protocol.file.allow=always submodule -q add ../lib vendor/lib && git commit -qm one && git gc -q
      git worktree add -q -b other ../other && git worktree add -q -b feature ../feature && cd ../feature
      git -c protocol.file.allow=always submodule -q update --init
      echo two > a && git commit -qam two && echo staged > b && git add b && echo dirty > a`,
      source.root,
    );
    const state =
      "git status --short --branch; git log --format=%s; git branch --format='%(refname)'; git -C vendor/lib log --format=%s";
    const saved = await source.save();
    const before = sh(source, state);

    // Where the repository is still there, it is left alone.
    await source.open(saved);
    expect(statSync(join(source.work, ".git")).isFile()).toBe(true);

    await move(source, target);
    expect(sh(target, state)).toBe(before);
    sh(target, "git fsck --no-dangling && git commit -qam three && git checkout -q other");
    expect(sh(target, "git worktree list").split("\n")).toHaveLength(1);
    await target.open(saved);
    expect(sh(target, state)).toBe(before);
    await target.json(["open", "undo", "--dir", target.work]);
    expect(sh(target, "git log -1 --format=%s feature")).toBe("three");
  });

  test("a linked worktree is a working repository after a migration that removes it", async () => {
    const laptop = machines().machine("work");
    sh(
      laptop,
      "git init -q main && cd main && git commit -q --allow-empty -m one && git worktree add -q ../linked",
      laptop.root,
    );
    await laptop.json(["migrate", "./linked", "./work", "--remove-source"]);
    expect(sh(laptop, "rm -rf ../main && git log --format='%s %D'")).toContain("one HEAD -> linked");
  });

  test("a worktree inside the workspace stays linked to it", async () => {
    const { machine, move } = machines();
    const [source, target] = [machine("app"), machine("work")];
    sh(
      source,
      "git init -q app && cd app && git commit -q --allow-empty -m one && git worktree add -q .claude/worktrees/x",
      source.root,
    );
    await move(source, target);
    sh(target, "git -C .claude/worktrees/x commit -q --allow-empty -m two && git worktree prune");
    expect(sh(target, "git log -1 --format=%s x")).toBe("two");
    expect(sh(target, "git worktree list")).toContain(join(target.work, ".claude/worktrees/x"));
  });

  test("a .git file does not get a repository saved that does not point back", async () => {
    const { machine, storedText } = machines();
    const laptop = machine("app");
    sh(laptop, "git init -q private && git -C private config a.b not-for-export", laptop.root);
    writeTree(laptop.work, { ".git": `gitdir: ${laptop.root}/private/.git\n` });
    expect((await laptop.bento(["save"], { cwd: laptop.work })).stderr).toContain("does not point back");
    expect(storedText()).not.toContain("not-for-export");
  });
});

describeWith(["make"], "make", () => {
  test("finds its targets fresh, and notices an edit", async () => {
    const { machine, move } = machines();
    const [source, target] = [machine("app"), machine("work")];
    writeTree(source.work, { Makefile: "z: a\n\tcp a z\na: m\n\tcp m a\n", m: "" });
    sh(source, "make");
    await move(source, target);
    expect(sh(target, "make")).toContain("up to date");
    appendFileSync(join(target.work, "m"), "edit");
    expect(sh(target, "make")).toContain("cp a z");
  });
});

describeWith(["cargo"], "cargo", () => {
  test("finds its cache fresh", async () => {
    const { machine, move } = machines();
    const toolchain = () => ({ RUSTUP_HOME: process.env.RUSTUP_HOME ?? join(homedir(), ".rustup") });
    const [source, target] = [machine("app", toolchain), machine("work", toolchain)];
    writeTree(source.work, {
      "Cargo.toml": '[package]\nname = "app"\nedition = "2021"\n',
      "src/main.rs": "fn main() {}\n",
    });
    expect(sh(source, "cargo build --offline -v 2>&1")).toContain("Compiling app");
    await move(source, target);
    expect(sh(target, "cargo build --offline -v 2>&1")).toContain("Fresh app");
    expect(existsSync(join(target.work, "target/debug/app"))).toBe(true);
  });
});

describeWith(["clients"], "pnpm", () => {
  test("its links and launchers work, and it can add a package", async () => {
    const { machine, move } = machines();
    const path = () => ({ PATH: `${installed("pnpm")}/.bin:${process.env.PATH}`, CI: "1", npm_config_offline: "true" });
    const [source, target] = [machine("app", path), machine("work", path)];
    const manifest = (name, more) => JSON.stringify({ name, version: "1.0.0", ...more });
    writeTree(source.work, {
      "pnpm-workspace.yaml": "packages: [packages/*]\n",
      "package.json": manifest("root", { dependencies: { tool: "file:tool.tgz", lib: "workspace:*" } }),
      "packages/lib/package.json": manifest("lib"),
      "packages/lib/index.js": "console.log(__dirname)",
      "tool/package.json": manifest("tool", { bin: "cli.js" }),
      "tool/cli.js": "#!/usr/bin/env node\nconsole.log(process.env.NODE_PATH)",
      "extra/package.json": manifest("extra"),
    });
    sh(source, "tar czf tool.tgz tool && tar czf extra.tgz extra && pnpm install --no-frozen-lockfile");
    await move(source, target);
    expect(sh(target, "node -e \"require('lib')\"")).toBe(join(target.work, "packages/lib"));
    for (const folder of sh(target, "node_modules/.bin/tool").split(":")) expect(folder).toContain(target.work);
    sh(target, "pnpm add -w ./extra.tgz");
    expect(readFileSync(join(target.work, "node_modules/extra/package.json"), "utf8")).toContain("extra");
  });
});

test("a workspace says which virtualenv has lost its interpreter", async () => {
  const { machine, move } = machines();
  const [source, target] = [machine("app"), machine("work")];
  const bin = writeTree(source.dir("python/bin"), { "python3.12": "" });
  writeTree(source.work, {
    "api/uv.lock": "",
    "api/.venv/pyvenv.cfg": `home = ${bin}\nversion_info = 3.12.1\n`,
    "api/.venv/bin/python": { link: join(bin, "python3.12") },
  });
  expect((await source.open(await source.save())).advice).toEqual([]);
  expect((await move(source, target)).advice).toEqual([
    expect.stringMatching(/^api\/\.venv needs Python 3\.12 .*: cd \.\/api && rm -rf \.venv && uv sync$/),
  ]);
});
