import { existsSync, lstatSync, readdirSync, readFileSync, rmdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { writeFileAtomic } from "../fs/atomic.ts";
import { isWorkspaceId } from "../oci/layout.ts";

// Writing `id` and `head` into a bento.yaml that git tracks would show as a change after every save. They go here
// instead, where they still move with the directory and outlive the store.

export const HEAD_FILE = ".git/bento-head";

export interface Identity {
  id: string;
  head?: string;
}

export function readHeadFile(dir: string): Identity | undefined {
  const file = join(dir, HEAD_FILE);
  try {
    if (!existsSync(file) || !lstatSync(file).isFile()) return undefined;
    const [, id, head] = /^(\S+)(?: (sha256:[0-9a-f]{64}))?\n$/.exec(readFileSync(file, "utf8")) ?? [];
    if (!id || !isWorkspaceId(id)) return undefined;
    return head ? { id, head } : { id };
  } catch {
    // The store records the head too.
    return undefined;
  }
}

/** A `.git` that is a file or a symlink leads out of the workspace, where nothing is written. */
export function hasOwnGitFolder(dir: string): boolean {
  return lstatSync(join(dir, ".git"), { throwIfNoEntry: false })?.isDirectory() === true;
}

export function writeHeadFile(dir: string, { id, head }: Identity): void {
  if (hasOwnGitFolder(dir)) writeFileAtomic(join(dir, HEAD_FILE), head ? `${id} ${head}\n` : `${id}\n`);
}

export function removeHeadFile(dir: string): void {
  if (!existsSync(join(dir, HEAD_FILE)) || !hasOwnGitFolder(dir)) return;
  rmSync(join(dir, HEAD_FILE), { force: true });
  // An open of a checkpoint without a repository has deleted all else.
  if (readdirSync(join(dir, ".git")).length === 0) rmdirSync(join(dir, ".git"));
}
