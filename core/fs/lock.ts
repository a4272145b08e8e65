import { mkdirSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../backoff.ts";
import { BentoError } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { ownedName, ownerState } from "./owner.ts";

const HEARTBEAT_MS = 2_000;
/** A holder whose process we cannot see is dead after this long without a heartbeat. */
const SILENCE_MS = 30_000;
const NOTE_AFTER_MS = 2_000;
const DEFAULT_TIMEOUT_MS = 10 * 60_000;

export interface LockOptions extends Operation {
  /** Shared holders run together, and exclude an exclusive one. */
  shared?: boolean;
  timeoutMs?: number;
}

/**
 * Runs `work` while holding the lock kept in `lockDir`. Not re-entrant, unless both holds are shared.
 * Each contender announces itself with its own file and then looks for others, so clearing a dead
 * holder's file can never remove a live one's.
 */
export async function withLock<T>(lockDir: string, options: LockOptions, work: () => Promise<T> | T): Promise<T> {
  const claim = await acquire(lockDir, options);
  const heartbeat = setInterval(() => {
    try {
      utimesSync(claim, new Date(), new Date());
    } catch {
      // The next beat tries again.
    }
  }, HEARTBEAT_MS).unref();
  try {
    return await work();
  } finally {
    clearInterval(heartbeat);
    rmSync(claim, { force: true });
  }
}

async function acquire(lockDir: string, options: LockOptions): Promise<string> {
  const own = `${ownedName()}.${options.shared ? "shared" : "exclusive"}`;
  const claim = join(lockDir, own);
  const rival = (): string | undefined =>
    readdirSync(lockDir).find(
      (name) => name !== own && !(options.shared && name.endsWith(".shared")) && stillHolds(lockDir, name),
    );
  mkdirSync(lockDir, { recursive: true });
  const started = Date.now();
  let noted = false;
  for (let attempt = 0; ; attempt++) {
    options.signal?.throwIfAborted();
    let holder = attempt === 0 ? undefined : rival();
    if (!holder) {
      writeFileSync(claim, "");
      holder = rival();
      if (!holder) return claim;
      rmSync(claim);
    }
    const waited = Date.now() - started;
    const who = `another bento command (process ${holder.split("-")[1]})`;
    if (waited >= (options.timeoutMs ?? DEFAULT_TIMEOUT_MS)) {
      throw new BentoError("LOCKED", `${lockDir} is held by ${who}`, { hint: "Let it finish, then try again." });
    }
    if (waited > NOTE_AFTER_MS && !noted) {
      noted = true;
      options.onNote?.(`Waiting for ${who}`);
    }
    await sleep(2 + Math.random() * backoffMs(attempt + 1, { firstMs: 4, longestMs: 100 }));
  }
}

function stillHolds(lockDir: string, name: string): boolean {
  const path = join(lockDir, name);
  const state = ownerState(name);
  if (state === "alive") return true;
  const beat = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  if (beat === undefined) return false;
  if (state === "unknown" && Date.now() - beat < SILENCE_MS) return true;
  rmSync(path, { force: true });
  return false;
}
