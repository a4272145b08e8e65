import { BentoError } from "../errors.ts";

/** One path in a checkpoint. */
export interface Entry {
  /** Relative to the workspace, or starting with `/` for a file outside it (`/~/` is the home directory). */
  path: string;
  type: "file" | "directory" | "symlink";
  mode: number;
  size: number;
  /** Microseconds since 1970; 0 for a directory. */
  mtimeUs: number;
  /** What a symlink points to. */
  target?: string | undefined;
  /** For a second name of a file: its first name, in path order. */
  hardLinkTo?: string | undefined;
}

/** What shows that a file on disk has not been touched since it was read or written. */
export interface Stamp {
  /** 0 when the file was too fresh to trust. */
  ctimeUs: number;
  ino: number;
}

export const NO_STAMP: Stamp = { ctimeUs: 0, ino: 0 };

/** File times come from a clock that ticks this slowly at worst, where they have fractions at all. */
export const CLOCK_TICK_MS = 12;
const COARSE_CLOCK_TICK_MS = 2000;

/** Whether a later write within the same clock tick could leave this change time as it is. */
export function isRacy(ctimeUs: number, nowMs: number): boolean {
  return nowMs - ctimeUs / 1000 < (ctimeUs % 1e6 === 0 ? COARSE_CLOCK_TICK_MS : CLOCK_TICK_MS);
}

export const limits = {
  entries: 2_000_000,
  pathLength: 4096,
  /** What `save` takes. The rest of Linux's 4,096 bytes is for the directory that it is opened in. */
  savedPathBytes: 3800,
  fileBytes: 2 ** 40,
} as const;

export function isOutside(path: string): boolean {
  return path.startsWith("/");
}

export function byPath(a: { path: string }, b: { path: string }): number {
  return a.path < b.path ? -1 : a.path > b.path ? 1 : 0;
}

/** Times from a plain `stat` are floating-point milliseconds, which can be off by part of a microsecond. */
export function sameTime(aUs: number, bUs: number): boolean {
  return Math.abs(aUs - bUs) < 1.5;
}

export function sameStamp(a: Stamp, b: Stamp): boolean {
  return a.ctimeUs !== 0 && a.ino === b.ino && sameTime(a.ctimeUs, b.ctimeUs);
}

/** Whether two entries agree in everything but content. */
export function sameMetadata(a: Entry, b: Entry): boolean {
  return (
    a.type === b.type &&
    a.mode === b.mode &&
    a.size === b.size &&
    sameTime(a.mtimeUs, b.mtimeUs) &&
    a.target === b.target &&
    a.hardLinkTo === b.hardLinkTo
  );
}

export function directoryEntry(path: string, mode: number): Entry {
  return { path, type: "directory", mode, size: 0, mtimeUs: 0, target: undefined, hardLinkTo: undefined };
}

export function assertEntryCount(count: number): void {
  if (count <= limits.entries) return;
  throw new BentoError("LIMIT", `A checkpoint holds at most ${limits.entries} files and directories`, {
    hint: "Leave some out with .bentoignore.",
  });
}

/** Counts entries as shards are read, so that a checkpoint past the limit is refused before all are in memory. */
export function entryTally(): (entries: Entry[]) => void {
  let total = 0;
  return ({ length }) => {
    total += length;
    // Shards repeat their files' folders. The exact count comes when they are joined.
    assertEntryCount(total / 2);
  };
}

export function unsafeArchive(path: string, problem: string): BentoError {
  return new BentoError("UNSAFE_ARCHIVE", `The checkpoint's entry ${JSON.stringify(path.slice(0, 200))} ${problem}`, {
    hint: "bento does not write such checkpoints. Nothing was changed.",
  });
}
