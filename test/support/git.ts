import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync } from "node:fs";
import { writeTree } from "./tree.ts";

/** Git's environment in tests: an identity, and none of this machine's configuration. */
export const GIT_ENV = {
  PATH: process.env.PATH,
  GIT_CONFIG_GLOBAL: "/dev/null",
  GIT_CONFIG_NOSYSTEM: "1",
  GIT_AUTHOR_NAME: "t",
  GIT_AUTHOR_EMAIL: "t@example.com",
  GIT_COMMITTER_NAME: "t",
  GIT_COMMITTER_EMAIL: "t@example.com",
  GIT_ALLOW_PROTOCOL: "file",
};

export function git(cwd: string, ...args: string[]): string {
  return execFileSync("git", args, { cwd, env: GIT_ENV, encoding: "utf8", stdio: "pipe" }).trim();
}

/** Writes the files, and commits everything. Starts the repository if there is none. */
export function commit(dir: string, files: object, ...initFlags: string[]): string {
  mkdirSync(dir, { recursive: true });
  git(writeTree(dir, files), "init", "-q", "-b", "main", ...initFlags);
  git(dir, "add", "-A");
  git(dir, "commit", "-q", "--allow-empty", "-m", Object.keys(files)[0] ?? "empty");
  return git(dir, "rev-parse", "HEAD");
}

/** What `git fsck` objects to; empty for a sound repository. */
export function fsckErrors(cwd: string): string {
  const { status, stdout, stderr } = spawnSync("git", ["fsck", "--full", "--no-dangling"], {
    cwd,
    env: { ...GIT_ENV, GIT_CEILING_DIRECTORIES: `${cwd}/..` },
    encoding: "utf8",
  });
  return status === 0 && !/^error/m.test(stderr) ? "" : `exit ${status}: ${stdout}${stderr}`;
}
