import { basename, join } from "node:path";
import { pathToFileURL } from "node:url";
import { parentOf } from "../../fs/names.ts";
import { inside } from "../../fs/paths.ts";
import { commandIn, quote, shellWord } from "../../shell-words.ts";
import type { Folder, Move } from "../extension.ts";
import { entriesOf, namesOf, statOf, textOf } from "../files.ts";
import { pathIn } from "../folders.ts";
import { adviseRebuild, replaceDir } from "./rebuild.ts";

/** Older kernels cut a `#!` line off here. */
const MAX_SHEBANG_BYTES = 127;
/** The plain form, and the one that pip and uv write for paths that a `#!` line cannot hold. */
const SHEBANG = /^#!(?:\/bin\/sh\n'''exec' (.+?)((?: -\w+)*) "\$0" "\$@"\n' '''|(\/.+?)((?: -\w+)*))\n/;
/** An absolute path as one word of a shell script. */
const PATH_WORD = /(?<=[ =(])(?:"\/[^"\n]*"|'\/(?:'"'"'|'\\''|[^'\n])*'|\/[^\s"');]*)/g;
const PATH_FILE = /\.(?:pth|egg-link)$|^_+editable.*\.py$/;

/** Makes a virtualenv's scripts and editable installs name the new path, and says if it must be made again. */
export function relocateVirtualenv(move: Move, venv: Folder): void {
  const { dir } = move.host;
  const sitePackages = [
    ...namesOf(join(dir, venv.path, "lib"), "directory").map((name) => pathIn(venv, `lib/${name}/site-packages`)),
    ...(venv.names.has("Lib") ? [pathIn(venv, "Lib/site-packages")] : []),
  ];
  for (const oldDir of formerDirs(move, venv)) {
    const adapt = (text: string): string => replaceDir(text, oldDir, dir);
    move.edit(pathIn(venv, "pyvenv.cfg"), adapt);
    for (const { name, kind } of entriesOf(join(dir, venv.path, "bin"))) {
      const path = pathIn(venv, `bin/${name}`);
      if (kind === "link") move.relink(path, oldDir);
      else if (/^activate(?:\.\w+)?$/.test(name)) move.edit(path, (text) => adaptActivation(text, oldDir, dir));
      else move.edit(path, (text) => adaptScript(text, oldDir, dir));
    }
    for (const folder of sitePackages) {
      for (const { name } of entriesOf(join(dir, folder))) {
        if (PATH_FILE.test(name)) move.edit(`${folder}/${name}`, name.endsWith(".py") ? inStrings(oldDir, dir) : adapt);
        if (!name.endsWith(".dist-info")) continue;
        const [oldUrl, newUrl] = [pathToFileURL(oldDir).href, pathToFileURL(dir).href];
        move.edit(`${folder}/${name}/direct_url.json`, (text) => replaceDir(text, oldUrl, newUrl));
      }
    }
  }
  advise(move, venv, sitePackages);
}

/** The activation script knows the path that the virtualenv was made under, which may be older than the save's. */
function formerDirs({ host, from }: Move, venv: Folder): string[] {
  const script = textOf(join(host.dir, venv.path, "bin/activate")) ?? "";
  const made = /^\s*(?:export )?VIRTUAL_ENV=["']?(\/[^"'\n]*)["']?$/m.exec(script)?.[1];
  const madeIn = made?.endsWith(`/${venv.path}`) ? made.slice(0, -venv.path.length - 1) : undefined;
  return [...new Set([madeIn, from?.dir])].flatMap((dir) => (dir && dir.length > 1 && dir !== host.dir ? dir : []));
}

function adaptScript(text: string, oldDir: string, dir: string): string {
  const [line, quoted, quotedOptions, plain, plainOptions] = SHEBANG.exec(text) ?? [];
  const old = plain ?? unquoted(quoted ?? "");
  const rest = inside(oldDir, old);
  const adapted = inside(oldDir, dir) !== undefined && inside(dir, old) !== undefined;
  if (!line || rest === undefined || adapted) return text;
  const interpreter = join(dir, rest);
  const options = plainOptions ?? quotedOptions ?? "";
  const direct = `#!${interpreter}${options}\n`;
  const fits = !/\s/.test(interpreter) && Buffer.byteLength(direct) <= MAX_SHEBANG_BYTES;
  return (
    (fits ? direct : `#!/bin/sh\n'''exec' ${quote(interpreter)}${options} "$0" "$@"\n' '''\n`) + text.slice(line.length)
  );
}

/** The old path may stand bare, where the new one needs quotes. */
function adaptActivation(text: string, oldDir: string, dir: string): string {
  return text.replace(PATH_WORD, (word) => {
    const path = unquoted(word);
    const moved = replaceDir(path, oldDir, dir);
    if (moved === path) return word;
    return word.startsWith('"') && !/["$`\\]/.test(moved) ? `"${moved}"` : shellWord(moved);
  });
}

function unquoted(word: string): string {
  return word.replace(/^(["'])(.*)\1$/, "$2").replace(/'"'"'|'\\''/g, "'");
}

/** For Python source, where a path's quotes and backslashes may be escaped. */
function inStrings(oldDir: string, dir: string): (text: string) => string {
  const escaped = (path: string): string => path.replace(/["'\\]/g, "\\$&");
  return (text) => replaceDir(text, text.includes(oldDir) ? oldDir : escaped(oldDir), escaped(dir));
}

function advise(move: Move, venv: Folder, sitePackages: string[]): void {
  const { dir } = move.host;
  const project = move.folders.find(({ path }) => path === parentOf(venv.path)) ?? venv;
  const name = project === venv ? "." : basename(venv.path);
  const command = recreateCommand(project, name);
  const native = (move.platforms ? sitePackages : []).flatMap((folder) =>
    namesOf(join(dir, folder), "directory").flatMap((each) => {
      const wheel = each.endsWith(".dist-info") ? textOf(join(dir, folder, each, "WHEEL")) : undefined;
      return wheel && !/^Tag: .*-any\s*$/m.test(wheel) ? each.slice(0, each.indexOf("-")) : [];
    }),
  );
  const config = textOf(join(dir, venv.path, "pyvenv.cfg")) ?? "";
  const home = /^home\s*=\s*(.+?)\s*$/m.exec(config)?.[1];
  const version = /^version(?:_info)?\s*=\s*(\d+\.\d+)/m.exec(config)?.[1];
  const launcher = ["bin/python", "Scripts/python.exe"].some((path) => statOf(join(dir, venv.path, path)));
  // `python` often leads to an unversioned name, which may be another version here.
  const names = [`python${version}`, "python.exe", `../lib/python${version}`, `pypy${version}`];
  const installed = !home || !version || names.some((each) => statOf(join(home, each)));
  if (native.length > 0) adviseRebuild(move, project, name, command, native);
  else if (!launcher || !installed) {
    const needs = `Python${version ? ` ${version}` : ""}${home ? ` in ${home}` : ""}`;
    const run = commandIn(project.path, command);
    move.advise(`${venv.path} needs ${needs}, which this machine lacks. Install Python, then rebuild it: ${run}`);
  }
}

function recreateCommand({ names }: Folder, venv: string): string {
  const path = shellWord(venv.startsWith("-") ? `./${venv}` : venv);
  if (venv === ".venv" && names.has("uv.lock")) return "rm -rf .venv && uv sync";
  if (venv === ".venv" && names.has("poetry.lock")) return "rm -rf .venv && python3 -m venv .venv && poetry install";
  if (venv === ".venv" && names.has("Pipfile")) return "rm -rf .venv && mkdir .venv && pipenv install --dev";
  const create = `python3 -m venv ${venv === "." ? "--upgrade" : "--clear"} ${path}`;
  if (names.has("requirements.txt")) return `${create} && ${path}/bin/pip install -r requirements.txt`;
  return names.has("pyproject.toml") || names.has("setup.py") ? `${create} && ${path}/bin/pip install -e .` : create;
}
