import { randomBytes } from "node:crypto";
import { rmSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { dataDir } from "../../core/fs/locations.ts";
import { withLock } from "../../core/fs/lock.ts";
import { digestOf, digestSchema, hexOf, parseJson } from "../../core/oci/spec.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import { mergeReport } from "../../endpoint/replies.ts";
import { formatAddress } from "../../providers/address.ts";
import type { Side } from "../side.ts";

const entrySchema = z.object({
  version: z.literal(1),
  /** A sandbox that this migration creates carries it as a label. */
  id: z.string(),
  source: z.string(),
  target: z.string(),
  /** From `starting` on, the target's workload may have run. From `started` on, it is known to. */
  step: z.enum(["copying", "starting", "started", "released"]),
  /** From `started` on: the last checkpoint of the frozen source. */
  checkpoint: z.optional(z.object({ digest: digestSchema, tag: z.string(), workspaceId: z.string() })),
  /** What the target held before, as a reference for `bento open`. */
  backups: z.array(z.string()),
  withheld: z.array(z.string()),
  /** The state of a target that waits for the last round to be merged. */
  postponed: z.optional(z.string()),
  merged: z.optional(mergeReport),
});

export type JournalEntry = z.infer<typeof entrySchema>;

/** Where a migration has got to, kept from its first change until it is complete or rolled back. */
export interface Journal {
  /** The same for each run of one command. */
  readonly key: string;
  /** Whether an interrupted run left it. */
  readonly resumed: boolean;
  /** Whether this run has written to it. */
  readonly isOurs: boolean;
  readonly entry: JournalEntry;
  record(change: Partial<JournalEntry>): void;
  clear(): void;
}

export function hasStarted({ entry }: Journal): boolean {
  return entry.step === "started" || entry.step === "released";
}

export function keyOf(...parts: string[]): string {
  return hexOf(digestOf(JSON.stringify(parts))).slice(0, 24);
}

export function newMigrationId(): string {
  return randomBytes(8).toString("hex");
}

export function migrationsDir(env: Env): string {
  return join(dataDir(env), "migrations");
}

export function openJournal(source: string, target: string, env: Env): Journal {
  const key = keyOf(source, target);
  const file = join(migrationsDir(env), `${key}.json`);
  const left = readIfPresent(file);
  const entry: JournalEntry = left
    ? parseJson(left, entrySchema, `The journal ${file}`)
    : { version: 1, id: newMigrationId(), source, target, step: "copying", backups: [], withheld: [] };
  let isOurs = false;
  return {
    key,
    get isOurs() {
      return isOurs;
    },
    resumed: left !== undefined,
    entry,
    record(change) {
      writeFileAtomic(file, JSON.stringify(Object.assign(entry, change)), { mode: 0o600 });
      isOurs = true;
    },
    clear: () => rmSync(file, { force: true }),
  };
}

/** Runs `work` as this machine's only transfer that involves these sandboxes. */
export async function withSandboxLocks<T>(sides: Side[], operation: Operation, work: () => Promise<T>): Promise<T> {
  const [side, ...others] = sides;
  if (!side) return work();
  const name = formatAddress({ ...side.address, workspace: undefined });
  let acquired = false;
  const lockDir = join(migrationsDir(envOf(operation)), "locks", keyOf(name));
  try {
    return await withLock(lockDir, { ...operation, timeoutMs: 500 }, () => {
      acquired = true;
      return withSandboxLocks(others, operation, work);
    });
  } catch (cause) {
    if (acquired || !(cause instanceof BentoError) || cause.code !== "LOCKED") throw cause;
    throw new BentoError("LOCKED", `${name} is part of a migration that is still running`, { hint: cause.hint, cause });
  }
}
