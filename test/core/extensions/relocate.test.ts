import { readFileSync, readlinkSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { relocate } from "../../../core/extensions/relocate.ts";
import { currentEnvironment } from "../../../core/format/platform.ts";
import { claudeFolder } from "../../support/agents.ts";
import { extensionContext } from "../../support/extension-context.ts";
import { writeTree } from "../../support/tree.ts";

const from = (dir) => ({ origin: { dir, home: "/home/old", host: "old" } });
const SITE = ".venv/lib/python3.12/site-packages";

test("only whole paths are rewritten, with mode and time kept, and never through a hard link", async () => {
  const context = extensionContext({
    files: {
      ".venv/pyvenv.cfg": "",
      ".venv/bin/tool": { content: "#!/app/.venv/bin/python -E\nprint('/app/x')\n", mode: 0o750, mtime: 1e6 },
      "store/tool": { hardLink: ".venv/bin/tool" },
      [`${SITE}/a.pth`]: "/app\n/app/src\n/app-other/src\n/opt/app/src\n",
      [`${SITE}/__editable___a_finder.py`]: "MAPPING = {'a': '/app/a'}\n",
      "node_modules/@scope/linked": { link: "/app/packages/a" },
      "node_modules/global": { link: "/application/a" },
      mine: { link: "/app/a" },
    },
  });
  const { dir } = context;
  const text = (path) => readFileSync(join(dir, path), "utf8");
  const { changed } = await relocate(context, from("/app"));
  expect(changed).toEqual([
    ".venv/bin/tool",
    `${SITE}/__editable___a_finder.py`,
    `${SITE}/a.pth`,
    "node_modules/@scope/linked",
  ]);
  expect(text(".venv/bin/tool")).toBe(`#!${dir}/.venv/bin/python -E\nprint('/app/x')\n`);
  expect(statSync(join(dir, ".venv/bin/tool"))).toMatchObject({ mode: 0o100750, mtimeMs: 1e9 });
  expect(text("store/tool")).toContain("#!/app/");
  expect(text(`${SITE}/a.pth`)).toBe(`${dir}\n${dir}/src\n/app-other/src\n/opt/app/src\n`);
  expect(text(`${SITE}/__editable___a_finder.py`)).toBe(`MAPPING = {'a': '${dir}/a'}\n`);
  expect(readlinkSync(join(dir, "node_modules/@scope/linked"))).toBe(`${dir}/packages/a`);
});

test("a second run changes nothing, even when the new directory lies in the old one", async () => {
  const context = extensionContext();
  const old = context.root;
  writeTree(context.dir, {
    ".venv/pyvenv.cfg": "",
    ".venv/bin/activate": `VIRTUAL_ENV=${old}/.venv\n`,
    ".venv/bin/tool": `#!${old}/.venv/bin/python\n`,
    ".venv/bin/link": { link: `${old}/x` },
    [`${SITE}/a.pth`]: `${old}/src\n`,
  });
  expect((await relocate(context, from(old))).changed).toHaveLength(4);
  expect((await relocate(context, from(old))).changed).toEqual([]);
});

test("an old path is found under each language's quoting", async () => {
  const context = extensionContext({
    files: {
      ".venv/pyvenv.cfg": "",
      ".venv/bin/activate": `VIRTUAL_ENV='/it'"'"'s/.venv'\n`,
      [`${SITE}/__editable___a_finder.py`]: "MAPPING = {'a': '/it\\'s/a'}\n",
    },
  });
  await relocate(context, from("/it's"));
  expect(readFileSync(join(context.dir, ".venv/bin/activate"), "utf8")).toBe(`VIRTUAL_ENV=${context.dir}/.venv\n`);
  expect(readFileSync(join(context.dir, SITE, "__editable___a_finder.py"), "utf8")).toContain(`'${context.dir}/a'`);
});

test("a virtualenv from Go bento, which records no path, is adapted too", async () => {
  const files = {
    ".venv/pyvenv.cfg": "",
    ".venv/bin/activate": 'VIRTUAL_ENV="/app/.venv"\n',
    ".venv/bin/a": "#!/app/.venv/bin/python\n",
  };
  expect((await relocate(extensionContext({ files }), {})).changed).toEqual([".venv/bin/a", ".venv/bin/activate"]);
});

test("nothing outside the workspace is edited through a symlink", async () => {
  const context = extensionContext({ files: { ".venv/pyvenv.cfg": "" }, home: { "bin/tool": "#!/app/python\n" } });
  symlinkSync(join(context.home, "bin"), join(context.dir, ".venv/bin"));
  expect((await relocate(context, from("/app"))).changed).toEqual([]);
  expect(readFileSync(join(context.home, "bin/tool"), "utf8")).toBe("#!/app/python\n");
});

const compiled = {
  "pnpm-lock.yaml": "",
  "node_modules/.pnpm/sharp@1/node_modules/sharp/build/Release/sharp.node": "",
  "node_modules/@esbuild/linux-x64/package.json": '{"cpu":["x64"]}',
  "node_modules/pure/package.json": "{}",
  "requirements.txt": "",
  ".venv/pyvenv.cfg": "",
  ".venv/bin/python": "",
  [`${SITE}/numpy-2.dist-info/WHEEL`]: "Tag: cp312-cp312-manylinux_2_17_x86_64\n",
  [`${SITE}/six-1.dist-info/WHEEL`]: "Tag: py3-none-any\n",
  "my crate/Cargo.toml": "",
  "my crate/target/a": "",
  Gemfile: "",
  "vendor/bundle/ruby/3/gems/nokogiri-1/lib/a.so": "",
  "mix.exs": "",
  "_build/a": "",
  "_opam/a": "",
};

test.each([{ os: "plan9" }, { arch: "s390x" }, ...(process.platform === "linux" ? [{ libc: "uclibc" }] : [])])(
  "another platform (%o) names what needs rebuilding, and how",
  async (change) => {
    const context = extensionContext({ files: compiled });
    expect((await relocate(context, { ...from(context.dir), environment: currentEnvironment() })).advice).toEqual([]);
    const { advice } = await relocate(context, { environment: { ...currentEnvironment(), ...change } });
    expect(advice).toEqual(
      [
        /^node_modules .* Affected: @esbuild\/linux-x64, sharp\. .*pnpm install --force$/,
        /^\.venv .* Affected: numpy\. .*pip install -r requirements\.txt$/,
        /cd '\.\/my crate' && cargo clean/,
        /Affected: nokogiri-1\. .*bundle install/,
        /mix deps\.compile/,
        /opam switch create/,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
    expect(advice[0]).toContain(Object.values(change)[0]);
  },
);

test("the resume command skips sessions that are not here, and ids that a shell or program would interpret", async () => {
  const context = extensionContext();
  const ids = ["missing", "$(reboot)", "--dangerous", "fine"];
  writeTree(claudeFolder(context.home, context.dir), Object.fromEntries(ids.slice(1).map((id) => [`${id}.jsonl`, ""])));
  const sessions = ids.map((sessionId) => ({ agent: "claude-code", sessionId }));
  expect((await relocate(context, { sessions })).resume).toBe("claude --resume fine");
});
