import { readFileSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import type { Repository } from "../format/label.ts";

// Read from git's files: git may not be installed, and running it would run the workspace's own configuration.

function textOf(path: string): string {
  try {
    return statSync(path).isFile() ? readFileSync(path, "utf8") : "";
  } catch {
    return "";
  }
}

/** `locate` gives the file to read in place of one of git's. */
export function describeRepository(dir: string, path: string, locate = (file: string): string => file): Repository {
  const readText = (file: string): string => textOf(locate(file));
  const dotGit = join(dir, path, ".git");
  const linkedTo = /^gitdir: (.+)$/m.exec(readText(dotGit))?.[1];
  const gitDir = linkedTo ? resolve(dir, path, linkedTo.trim()) : dotGit;
  const commonDir = resolve(gitDir, readText(join(gitDir, "commondir")).trim());
  const head = readText(join(gitDir, "HEAD")).trim();
  const ref = /^ref: (refs\/.+)$/.exec(head)?.[1];
  const packed = (): string | undefined =>
    readText(join(commonDir, "packed-refs"))
      .split("\n")
      .find((line) => line.endsWith(` ${ref}`));
  const pointer = ref === undefined ? head : readText(join(commonDir, ref)) || packed();
  return {
    path,
    remote: remoteOf(readText(join(commonDir, "config"))),
    branch: ref?.replace(/^refs\/heads\//, ""),
    sha: /^[0-9a-f]{40,64}\b/.exec(pointer ?? "")?.[0],
  };
}

/** The URL of `origin`, or else of the first remote, without credentials. */
function remoteOf(config: string): string | undefined {
  const remotes = config.split(/^\s*\[/m).filter((section) => section.startsWith('remote "'));
  const section = remotes.find((remote) => remote.startsWith('remote "origin"')) ?? remotes[0];
  const url = /^\s*url\s*=\s*"?([^"\s]+)/m.exec(section ?? "")?.[1];
  return url?.replace(/^([\w+.-]+:\/\/)[^/]*@/, "$1").replace(/[?#].*$/, "");
}
