import { mkdirSync, readFileSync, type Stats } from "node:fs";
import { join, resolve } from "node:path";
import { writeFileAtomic } from "../fs/atomic.ts";
import { expandHome, homeDir } from "../fs/locations.ts";
import type { Env } from "../operation.ts";
import type { ExtensionContext } from "./extension.ts";
import { statOf } from "./files.ts";

const MEMO_VERSION = 1;
/** A file changed this recently can change again without its times moving. */
export const SAME_TICK_MS = 25;

/** A workspace on this machine, with a cache so that extensions need not read unchanged files again. */
export interface Host {
  dir: string;
  home: string;
  env: Env;
  stagingDir: string;
  note(text: string): void;
  /** The folder that a variable names, else `fallback` under the home directory. */
  folder(variable: string, fallback: string): string;
  /** The result of `compute`, kept until one of `files` changes. It must survive JSON. */
  remember<T>(key: string, files: string[], compute: (earlier: T | undefined) => T): T;
  /** Writes the cache to disk. With `prefix`, first drops the unused keys that start with it. */
  flush(prefix?: string): void;
}

type Memo = Record<string, { stamp: string; value: unknown }>;

export function openHost(context: ExtensionContext): Host {
  const { dir, env, stagingDir } = context;
  const home = homeDir(env);
  const memoFile = join(stagingDir, "memo.json");
  const used = new Set<string>();
  let memo: Memo | undefined;
  let dirty = false;
  return {
    dir,
    home,
    env,
    stagingDir,
    note: (text) => context.onNote?.(text),
    folder(variable, fallback) {
      const value = env[variable];
      return value ? resolve(dir, expandHome(value, env)) : join(home, fallback);
    },
    remember<T>(key: string, files: string[], compute: (earlier: T | undefined) => T): T {
      memo ??= readMemo(memoFile);
      used.add(key);
      const stats = files.map(statOf);
      const stamp = stats.map(stampOf).join();
      const known = memo[key];
      if (known?.stamp === stamp) return known.value as T;
      const racy = stats.some((stat) => stat && Math.abs(Date.now() - stat.ctimeMs) < SAME_TICK_MS);
      const value = compute(known?.value as T | undefined);
      memo[key] = { stamp: racy ? "racy" : stamp, value };
      dirty = true;
      return value;
    },
    flush(prefix) {
      if (!memo) return;
      for (const key of prefix === undefined ? [] : Object.keys(memo)) {
        if (key.startsWith(prefix ?? "") && !used.has(key)) dirty = delete memo[key];
      }
      if (!dirty) return;
      try {
        mkdirSync(stagingDir, { recursive: true, mode: 0o700 });
        writeFileAtomic(memoFile, JSON.stringify({ version: MEMO_VERSION, memo }), { mode: 0o600, durable: false });
      } catch {
        // Without the memo the next run only reads more.
      }
    },
  };
}

/** An empty file counts as none, because merely reading a SQLite database can create an empty log. */
export function stampOf(stat: Stats | undefined): string {
  return !stat || (stat.isFile() && stat.size === 0) ? "" : `${stat.ino}:${stat.size}:${stat.mtimeMs}:${stat.ctimeMs}`;
}

function readMemo(file: string): Memo {
  try {
    const stored = JSON.parse(readFileSync(file, "utf8")) as { version?: number; memo?: Memo };
    return (stored.version === MEMO_VERSION && stored.memo) || {};
  } catch {
    return {};
  }
}
