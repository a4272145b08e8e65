import { rmSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";
import { messageOf, toBentoError } from "../../errors.ts";
import { writeFileAtomic } from "../../fs/atomic.ts";
import { inside } from "../../fs/paths.ts";
import type { StagedFile } from "../extension.ts";
import { below, linkStatOf, realPath, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { install } from "../outside/merge.ts";
import { checkedPath, handOver, refusal } from "../outside/target.ts";
import type { GitSource } from "./layout.ts";

// A clone made with --shared or --reference borrows objects from the folders that its `alternates` file lists: its
// lenders. A checkpoint carries the objects of lenders outside the workspace, and `open` makes them the clone's own.

export const BORROWED_OBJECTS = "/__BENTO_GIT_OBJECTS__";
export const ALTERNATES = "objects/info/alternates";

/** Git follows a lender's own lenders this far. */
const MAX_DEPTH = 5;
/** A checkpoint chooses what its `alternates` say, and must not get another repository on this machine saved. */
const ARRIVED = "# These lines came with a checkpoint. bento does not save what they lend until this one is removed.";
const OBJECT_FILE = /^(?:[0-9a-f]{2}\/[0-9a-f]{38,62}|pack\/[\w-]+\.(?:pack|idx|rev|promisor|mtimes))$/;

function lendersIn(text: string, objects: string): string[] {
  const lines = text.split("\n").filter((line) => line !== "" && !line.startsWith("#"));
  return lines.map((line) => resolve(objects, unquoted(line)));
}

function unquoted(line: string): string {
  const quoted = /^"(.*)"$/.exec(line)?.[1];
  if (quoted === undefined) return line;
  const bytes = Buffer.from(quoted)
    .toString("latin1")
    .replace(/\\([0-7]{3}|.)/g, (_escape, code: string) =>
      code.length === 3 ? String.fromCharCode(Number.parseInt(code, 8)) : ({ n: "\n", t: "\t" }[code] ?? code),
    );
  return Buffer.from(bytes, "latin1").toString();
}

export interface Lenders {
  /** `objects` folders, relative to the workspace. */
  within: string[];
  outside: string[];
}

/** The lenders of the repository in `gitDir`. Those that cannot be saved are named in a note. */
export function lendersOf(gitDir: string, { dir, note }: Pick<Host, "dir" | "note">): Lenders {
  const lenders: Lenders = { within: [], outside: [] };
  const file = join(gitDir, ALTERNATES);
  const isTrusted = !textOf(file)?.includes(ARRIVED);
  const follow = (objects: string, depth: number): void => {
    for (const lender of lendersIn(textOf(join(objects, "info/alternates")) ?? "", objects)) {
      const within = inside(dir, lender) ?? inside(dir, realPath(lender));
      if (within !== undefined) lenders.within.push(within);
      else if (!isTrusted) note(`The objects of ${lender} are not saved: a checkpoint named it in ${file}`);
      else if (!statOf(lender)) note(`${file} borrows git objects from ${lender}, which is missing`);
      else if (!lenders.outside.includes(lender) && depth <= MAX_DEPTH) {
        lenders.outside.push(lender);
        follow(lender, depth + 1);
      }
    }
  };
  follow(join(gitDir, "objects"), 0);
  return lenders;
}

export function lenderSource(dir: string, stored: string): GitSource {
  return {
    dir,
    stored,
    isObjects: true,
    skip: (path) => !/^(?:[0-9a-f]{2}|pack)$/.test(path) && !OBJECT_FILE.test(path),
  };
}

/** Puts a checkpoint's borrowed objects into the repositories that borrowed them. Returns the paths that it withheld. */
export function placeBorrowed(host: Host, files: StagedFile[]): string[] {
  try {
    for (const { path, staged } of files) {
      const stored = below(BORROWED_OBJECTS, path) ?? "";
      const name = /^(?:.*\/)?objects\/(.+)$/s.exec(stored)?.[1] ?? "";
      if (!OBJECT_FILE.test(name)) throw refusal(`${path} is not one`);
      const file = checkedPath(host, { root: host.dir, path: stored });
      if (!linkStatOf(file)) install(staged, file);
    }
    return [];
  } catch (error) {
    if (toBentoError(error).code === "DISK_FULL") throw error;
    host.note(`Borrowed git objects were not restored: ${messageOf(error)}`);
    return [BORROWED_OBJECTS];
  }
}

export interface OpenedAlternates {
  dir: string;
  /** The workspace's path when it was saved. */
  origin?: string | undefined;
  /** The outside lenders that the workspace had before the open. */
  known: string[];
  /** Whether the checkpoint's borrowed objects have been put into this repository. */
  isWhole?: boolean;
}

/** Makes an `alternates` file that came from a checkpoint fit this machine. Safe to repeat. */
export function adaptAlternates(file: string, { dir, origin, known, isWhole }: OpenedAlternates): void {
  const objects = dirname(dirname(file));
  const text = linkStatOf(file)?.isFile() ? textOf(file) : undefined;
  if (text === undefined) return;
  const lenders = lendersIn(text, objects);
  const isKnown = (lender: string): boolean => inside(dir, lender) !== undefined || known.includes(lender);
  if (lenders.every(isKnown)) return;

  const moved = lenders.map((lender) => {
    const within = origin && !isKnown(lender) ? inside(origin, lender) : undefined;
    return within === undefined ? lender : join(dir, within);
  });
  const kept = isWhole ? moved.filter(isKnown) : moved;
  const lines = kept.map((lender) => (inside(dir, lender) === undefined ? lender : relative(objects, lender)));
  // A chain of commit graphs can start in the lender.
  if (kept.length < moved.length) rmSync(join(objects, "info/commit-graphs"), { recursive: true, force: true });
  if (lines.length === 0) {
    rmSync(file);
    return;
  }
  writeFileAtomic(file, [...(kept.every(isKnown) ? [] : [ARRIVED]), ...lines, ""].join("\n"));
  handOver(file);
}
