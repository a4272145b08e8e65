// The log of a sidecar that a migration started: a file to which it and its workload both append.
import { closeSync, existsSync, fstatSync, ftruncateSync, openSync, readSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import type { Env } from "../../core/operation.ts";
import { connectSidecar, runtimeDirsOf } from "../client.ts";
import { runtimeFile, runtimeName } from "./launch-record.ts";

const MAX_LOG_BYTES = 8 * 1024 * 1024;
/** What is kept of a log that has reached its limit, and the most that one read returns. */
const TAIL_BYTES = 1024 * 1024;
const QUIET_CHECK_MS = 500;
const BUSY_CHECK_MS = 20;
const STDERR = 2;

function readRange(fd: number, start: number, end: number): Buffer {
  const bytes = Buffer.allocUnsafe(Math.max(0, end - start));
  return bytes.subarray(0, readSync(fd, bytes, 0, bytes.length, start));
}

/**
 * Keeps this process's log within its limit. The workload writes to the file itself, so that it never waits for a
 * sidecar that is busy or dead; a flood can therefore pass the limit until the next check.
 */
export function boundLog(dir: string, env: Env): void {
  let lastSize = 0;
  const check = (): void => {
    const { size } = fstatSync(STDERR);
    if (size > MAX_LOG_BYTES) {
      const tail = readOwnLog(size - TAIL_BYTES, size);
      ftruncateSync(STDERR);
      try {
        writeFileSync(runtimeFile(dir, env, "log.old"), tail.subarray(tail.indexOf("\n") + 1), { mode: 0o600 });
      } catch {
        // On a full disk, the space matters more than the old lines.
      }
    }
    setTimeout(check, size === lastSize ? QUIET_CHECK_MS : BUSY_CHECK_MS).unref();
    lastSize = size;
  };
  check();
}

function readOwnLog(start: number, end: number): Buffer {
  try {
    return readRange(STDERR, start, end);
  } catch {
    return Buffer.alloc(0);
  }
}

export interface LogPiece {
  bytes: Buffer;
  /** Where the next read starts. */
  next: number;
}

/** The path of the workspace's log. One that the workload has deleted can still be read through its sidecar. */
async function findLog(dir: string, env: Env): Promise<string | undefined> {
  const files = runtimeDirsOf(dir, env).map((folder) => join(folder, runtimeName(dir, "log")));
  const named = files.find((path) => existsSync(path));
  if (named) return named;
  const status = await (await connectSidecar(dir, env))?.status();
  const held = status && `/proc/${status.pid}/fd/${STDERR}`;
  return held && existsSync(held) && statSync(held).isFile() ? held : undefined;
}

/** Reads on from `start`. Without it, gives the last mebibyte or so. */
export function readLog(path: string, start: number | undefined): LogPiece {
  const fd = openSync(path, "r");
  try {
    const { size } = fstatSync(fd);
    const from = start === undefined ? Math.max(0, size - TAIL_BYTES) : start <= size ? start : 0;
    const bytes = readRange(fd, from, Math.min(size, from + TAIL_BYTES));
    const next = from + bytes.length;
    if (start !== undefined) return { bytes, next };
    if (from > 0) return { bytes: bytes.subarray(bytes.indexOf("\n") + 1), next };
    return { bytes: Buffer.concat([readIfPresent(`${path}.old`) ?? Buffer.alloc(0), bytes]), next };
  } finally {
    closeSync(fd);
  }
}

export async function requireLog(dir: string, env: Env): Promise<string> {
  const path = await findLog(dir, env);
  if (path) return path;
  throw new BentoError("NOT_FOUND", "bento did not start this sandbox's workload, so it does not have its output", {
    hint: "The provider has it: see `docker logs` or `kubectl logs`.",
  });
}
