import { mkdirSync, renameSync, rmSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, join, resolve } from "node:path";
import { messageOf, toBentoError } from "../../errors.ts";
import { tempName, writeFileAtomic } from "../../fs/atomic.ts";
import { inside } from "../../fs/paths.ts";
import type { StagedFile } from "../extension.ts";
import { below, isPlainPath, linkStatOf, realPath, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { install } from "../outside/merge.ts";
import { checkedPath, handOver, refusal } from "../outside/target.ts";
import { ALTERNATES, adaptAlternates, lenderSource, lendersOf } from "./alternates.ts";
import type { GitSource } from "./layout.ts";

// A linked worktree's `.git` is a file that points into a repository elsewhere. A checkpoint carries that
// repository, and where the pointer leads nowhere, `open` puts it in the pointer's place.

export const STORED_REPOSITORIES = "/__BENTO_GIT__";

/** What all worktrees of a repository share. Everything else in its folder is the main worktree's own. */
const SHARED = new Set("objects refs reftable packed-refs config hooks info logs shallow lfs rr-cache".split(" "));
const PER_WORKTREE = /^(?:logs\/HEAD|info\/sparse-checkout|(?:logs\/)?refs\/(?:bisect|worktree|rewritten))$/;
const LINK_FILES = new Set(["gitdir", "commondir", "locked", "worktrees"]);

export interface LinkedRepository {
  /** The worktree's own HEAD, index and unfinished merges. */
  own: string;
  common: string;
}

/** The folder that a `.git` file names. */
export function pointerTarget(worktree: string): string | undefined {
  const file = join(worktree, ".git");
  const target = linkStatOf(file)?.isFile() ? /^gitdir: (.+?)\r?$/m.exec(textOf(file) ?? "")?.[1] : undefined;
  return target && resolve(worktree, target);
}

/**
 * The repository of a linked worktree or a submodule. It must point back: a `.git` file can arrive in a
 * checkpoint, and must not get another repository on this machine saved and pushed.
 */
export function linkedRepository(worktree: string): LinkedRepository | undefined {
  const own = pointerTarget(worktree);
  if (!own) return undefined;
  const common = textOf(join(own, "commondir"))?.trim();
  const back = common
    ? dirname(textOf(join(own, "gitdir"))?.trim() ?? "")
    : /^\s*worktree\s*=\s*"?(.+?)"?\s*$/m.exec(textOf(join(own, "config")) ?? "")?.[1];
  if (!back || realPath(resolve(own, back)) !== worktree) return undefined;
  return { own: realPath(own), common: realPath(resolve(own, common ?? ".")) };
}

/**
 * Where the files are of the outside repository that `folder` is a worktree of. None if it is in the workspace, or in
 * one of `carried`, to which it is added.
 */
export function linkedSources(host: Pick<Host, "dir" | "note">, folder: string, carried: string[]): GitSource[] {
  const worktree = join(host.dir, folder);
  const target = pointerTarget(worktree);
  if (!target || [host.dir, ...carried].some((dir) => inside(dir, realPath(target)) !== undefined)) return [];
  const repository = linkedRepository(worktree);
  if (!repository) {
    // Published packages contain stray pointers.
    if (folder.includes("/") && !statOf(target)) return [];
    const hint = statOf(target) ? "it does not point back; `git worktree repair` may help" : "it is missing";
    host.note(`The repository of ${worktree} is not saved: ${target} is outside the workspace, and ${hint}`);
    return [];
  }
  const { own, common } = repository;
  if (own !== common && statOf(join(common, "reftable/tables.list"))) {
    throw new Error("its refs are in git's reftable format");
  }
  carried.push(own);
  const stored = `${STORED_REPOSITORIES}/${folder ? `${folder}/` : ""}.git/`;
  const isOwnOnly = (path: string): boolean => (path.includes("/") ? PER_WORKTREE.test(path) : !SHARED.has(path));
  return [
    ...(own === common
      ? []
      : [{ dir: common, stored, skip: (path: string) => path === ALTERNATES || isOwnOnly(path) }]),
    { dir: own, stored, skip: (path) => path === ALTERNATES || LINK_FILES.has(path) },
    ...allLenders(common, host).map((dir) => lenderSource(dir, `${stored}objects/`)),
  ];
}

function allLenders(gitDir: string, host: Pick<Host, "dir" | "note">): string[] {
  const { within, outside } = lendersOf(gitDir, host);
  return [...within.map((path) => join(host.dir, path)), ...outside];
}

function parseStoredFile(path: string): { folder: string; rest: string } | undefined {
  const stored = below(STORED_REPOSITORIES, path);
  const match = stored !== undefined && isPlainPath(stored) ? /^((?:[^/]+\/)*?)\.git\/(.+)$/s.exec(stored) : null;
  return match ? { folder: match[1] ?? "", rest: match[2] ?? "" } : undefined;
}

/** Makes each worktree whose pointer is dead a repository of its own. Returns the paths that it withheld. */
export function placeRepositories(host: Host, files: StagedFile[], savedOn: string | undefined): string[] {
  const withheld: string[] = [];
  const byFolder = new Map<string, StagedFile[]>();
  for (const file of files) {
    const folder = parseStoredFile(file.path)?.folder;
    if (folder === undefined) withheld.push(file.path);
    else if (!byFolder.get(folder)?.push(file)) byFolder.set(folder, [file]);
  }
  for (const [folder, arrivals] of byFolder) {
    try {
      const linked = linkedRepository(resolve(host.dir, folder));
      if (!linked) placeRepository(host, folder, arrivals);
      else if (savedOn !== hostname()) assertNothingNew(host, linked, arrivals);
    } catch (error) {
      if (toBentoError(error).code === "DISK_FULL") throw error;
      host.note(`The git repository of ${join(host.dir, folder)} was not restored: ${messageOf(error)}`);
      withheld.push(`${STORED_REPOSITORIES}/${folder}.git`);
    }
  }
  return withheld;
}

/** A repository outside the workspace is never written to, so commits made on another machine must not go unnoticed. */
function assertNothingNew(host: Host, { common }: LinkedRepository, files: StagedFile[]): void {
  const objects = files.flatMap(({ path }) => /\/\.git\/objects\/(.+)$/.exec(path)?.[1] ?? []);
  const folders = [join(common, "objects"), ...allLenders(common, host)];
  if (objects.every((path) => folders.some((folder) => statOf(join(folder, path))))) return;
  throw refusal(
    `it may have commits that ${common} lacks. Open the checkpoint in a new directory, and fetch from that`,
  );
}

function placeRepository(host: Host, folder: string, files: StagedFile[]): void {
  const worktree = resolve(host.dir, folder);
  const pointer = checkedPath(host, { root: host.dir, path: `${folder}.git` });
  const built = join(worktree, tempName());
  try {
    for (const { path, staged } of files) install(staged, join(built, parseStoredFile(path)?.rest ?? ""));
    if (!statOf(join(built, "HEAD"))) throw refusal("only a part of it was opened");
    for (const required of ["objects", "refs"]) {
      if (mkdirSync(join(built, required), { recursive: true })) handOver(join(built, required));
    }
    for (const config of ["config", "config.worktree"].map((name) => join(built, name))) {
      const text = textOf(config);
      const own = text?.replace(/^(\s*bare\s*=\s*)true/gim, "$1false").replace(/^[ \t]*worktree\s*=.*\n/gim, "");
      if (own === undefined || own === text) continue;
      writeFileAtomic(config, own);
      handOver(config);
    }
    for (const path of files.flatMap((file) => parseStoredFile(file.path)?.rest ?? [])) {
      if (`/${path}`.endsWith(`/${ALTERNATES}`)) adaptAlternates(join(built, path), { dir: host.dir, known: [] });
    }
    rmSync(pointer, { force: true });
    renameSync(built, pointer);
  } finally {
    rmSync(built, { recursive: true, force: true });
  }
  host.note(`${worktree} was a linked git worktree, and is now a repository of its own`);
}
