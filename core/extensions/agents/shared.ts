import { join } from "node:path";
import { messageOf } from "../../errors.ts";
import type { AgentHome, StateFile } from "../extension.ts";
import { filesUnder, namesOf } from "../files.ts";
import type { Host } from "../host.ts";

/** The user's skills that several agents read. */
export function sharedSkills(host: Host): AgentHome {
  return { stored: "/~/.agents", dir: join(host.home, ".agents"), settings: ["skills"], private: [] };
}

/** Every file in a folder, under a stored folder. Lock files belong to a running process, and stay behind. */
export function stateFilesIn(host: Host, stored: string, dir: string): StateFile[] {
  const paths = filesUnder(dir, {
    skip: (_path, name) => name.endsWith(".lock"),
    onUnreadable: (error) => host.note(`Part of a session is not saved: ${messageOf(error)}`),
  });
  return paths.map((path) => ({ path: `${stored}/${path}`, source: join(dir, path) }));
}

/**
 * The files of a folder that several projects share for which `claim` has an answer. It reads a file's header,
 * and returns undefined for another project's file, or null for one that cannot be told yet.
 * An unchanged folder costs one stat.
 */
export function claimFiles<T>(
  host: Host,
  folder: string,
  claim: (file: string) => T | undefined | null,
): [string, T][] {
  const claims = host.remember<[string, T | null][]>(`claims:${folder}`, [folder], (earlier) => {
    const known = new Map(earlier);
    return namesOf(folder, "file").flatMap((name): [string, T | null][] => {
      const answer = known.get(name) ?? claim(join(folder, name));
      return answer === undefined ? [] : [[name, answer]];
    });
  });
  return claims.flatMap(([name, known]): [string, T][] => {
    const file = join(folder, name);
    const answer = known ?? host.remember(`claim:${file}`, [file], () => claim(file) ?? null);
    return answer === null ? [] : [[name, answer]];
  });
}

/** The name of the log that a file is, or is a diverged line of. */
export function logName(name: string): string | undefined {
  return /^(.+\.jsonl)(?:\.bento-\w+)?$/.exec(name)?.[1];
}
