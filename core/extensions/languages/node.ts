import { join } from "node:path";
import type { Extension, Folder, Move } from "../extension.ts";
import { entriesOf, filesUnder, namesOf, textOf } from "../files.ts";
import { pathIn } from "../folders.ts";
import { parseObject } from "../transcripts/transcript.ts";
import { adviseRebuild, foldersToRebuild, replaceDir } from "./rebuild.ts";

const DENO_MARKERS = ["deno.json", "deno.jsonc", "deno.lock"];
const REINSTALL: [lockfile: string, command: string][] = [
  ["pnpm-lock.yaml", "pnpm install --force"],
  ["yarn.lock", "rm -rf node_modules && yarn install"],
  ["bun.lock", "bun install --force"],
  ["bun.lockb", "bun install --force"],
  ["deno.lock", "rm -rf node_modules && deno install"],
  ["package-lock.json", "npm ci"],
];

/** npm, yarn, pnpm, bun and deno. */
export const node: Extension = {
  name: "node",
  markers: ["package.json", "node_modules", "bun.lock", "bun.lockb", "bunfig.toml", ...DENO_MARKERS],
  nested: true,
  layers({ names }) {
    const deps = ["node_modules/", ".pnpm-store/"];
    if (names.has(".yarn")) deps.push("/.yarn/cache/", "/.yarn/unplugged/", "/.yarn/releases/", "/.pnp.*");
    if (DENO_MARKERS.some((marker) => names.has(marker))) deps.push("/vendor/");
    return { deps };
  },
  relocate(move) {
    for (const folder of foldersToRebuild(move, "node_modules")) adviseOnNativeCode(move, folder);
    const { from } = move;
    if (!from || (from.dir === move.host.dir && from.home === move.host.home)) return;
    for (const folder of move.folders) {
      if (folder.names.has("node_modules")) relocateModules(move, from, pathIn(folder, "node_modules"));
    }
  },
};

/** Package links are relative, but pnpm's launchers and records, and hand-made links, name the old directory. */
function relocateModules(move: Move, from: { dir: string; home: string }, modules: string): void {
  const { dir, home } = move.host;
  const adapt = (text: string): string => replaceDir(text, from.dir, dir);
  const isPnpm = (text: string): boolean => text.includes("NODE_PATH");
  const entries = entriesOf(join(dir, modules));
  const linkFolders = entries.filter(({ name, kind }) => kind === "directory" && /^(?:@|\.bin$)/.test(name));
  const packages = namesOf(join(dir, modules, ".pnpm"), "directory").map((name) => `${modules}/.pnpm/${name}`);
  const launcherFolders = packages.map((path) =>
    path.endsWith("/node_modules") ? `${path}/.bin` : `${path}/node_modules/${packageIn(path)}/node_modules/.bin`,
  );
  for (const folder of [modules, ...linkFolders.map(({ name }) => `${modules}/${name}`), ...launcherFolders]) {
    for (const { name, kind } of folder === modules ? entries : entriesOf(join(dir, folder))) {
      const path = `${folder}/${name}`;
      if (kind === "link") move.relink(path, from.dir);
      else if (folder.endsWith("/.bin")) move.edit(path, (text) => (isPnpm(text) ? adapt(text) : text));
      else if (name.startsWith(".pnpm-workspace-state")) move.edit(path, adapt);
    }
  }
  // pnpm refuses to add a package while this names another store than the one that it would use.
  move.edit(`${modules}/.modules.yaml`, (text) => {
    const adapted = adapt(text);
    return adapted === text ? text.replace(/^\s*"?storeDir.*$/m, (line) => replaceDir(line, from.home, home)) : adapted;
  });
}

/** `@scope/name` from a pnpm folder called `@scope+name@1.0.0_peer@2.0.0`. */
function packageIn(path: string): string {
  return /(@?[^/@]+)@[^/]*$/.exec(path.slice(path.lastIndexOf("/")))?.[1]?.replace("+", "/") ?? "";
}

function adviseOnNativeCode(move: Move, folder: Folder): void {
  const modules = join(move.host.dir, folder.path, "node_modules");
  const native = filesUnder(modules).flatMap((path) => {
    const [, name, rest = ""] = /^(?:.*\/node_modules\/)?((?:@[^/]+\/)?[^/]+)\/(.+)$/.exec(path) ?? [];
    const manifest = rest === "package.json" ? parseObject(textOf(join(modules, path))) : {};
    // Prebuilds come for every platform at once.
    const compiled = rest.endsWith(".node") && !rest.includes("prebuilds/");
    return name && (compiled || manifest.cpu || manifest.libc) ? name : [];
  });
  const command = REINSTALL.find(([lockfile]) => folder.names.has(lockfile))?.[1];
  if (native.length > 0)
    adviseRebuild(move, folder, "node_modules", command ?? "rm -rf node_modules && npm install", native);
}
