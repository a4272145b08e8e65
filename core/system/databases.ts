// A database outside the workspace is sound only if all its files are saved as they were at one instant.
import type { Operation } from "../operation.ts";
import { childOf } from "./record.ts";
import { namesAt, statAt } from "./root.ts";

/** As in a save's options. */
export interface Freezing extends Operation {
  freezeWriters?: ((dir: string) => Promise<(() => void) | undefined>) | undefined;
  frozen?: boolean | undefined;
}

interface Pass {
  /** The data directories of servers. */
  databases: string[];
  /** When it began to look. */
  checkedMs: number;
}

function hasChangedSince(path: string, sinceMs: number): boolean {
  const stats = statAt(path);
  if (!stats || stats.ctimeMs >= sinceMs) return true;
  return stats.isDirectory() && (namesAt(path) ?? []).some((name) => hasChangedSince(childOf(path, name), sinceMs));
}

function tornIn({ databases, checkedMs }: Pass): string[] {
  return databases.filter((path) => hasChangedSince(path, checkedMs));
}

/** Saves, and if a server wrote meanwhile, freezes it and saves again. That costs only what has changed since. */
export async function withSteadyDatabases<Saved extends Pass>(
  save: () => Promise<Saved>,
  { freezeWriters, frozen, onNote }: Freezing,
): Promise<Saved> {
  const first = await save();
  if (!freezeWriters || frozen) return first;
  const busy = tornIn(first);
  if (busy.length === 0) return first;
  const thaws = new Map<string, (() => void) | undefined>();
  try {
    // One that rested during the first save may not during the second.
    for (const path of first.databases) thaws.set(path, await freezeWriters(`/${path}`));
    const second = await save();
    for (const path of tornIn(second).filter((one) => !thaws.get(one))) {
      onNote?.(`warning: a server kept writing to /${path} during the save, so that copy may be damaged`);
    }
    return second;
  } finally {
    for (const thaw of [...thaws.values()].reverse()) thaw?.();
  }
}
