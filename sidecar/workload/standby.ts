import { once } from "node:events";
import { closeSync, fstatSync, openSync, readSync, statSync } from "node:fs";
import { messageOf } from "../../core/errors.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { Supervisor } from "../revival/supervisor.ts";
import { startSidecar } from "./launch.ts";
import { type LaunchRecord, launchRecords, runtimeFile } from "./launch-record.ts";

const POLL_MS = 500;
const LOG_CHUNK_BYTES = 1024 * 1024;

export interface StandbyOptions extends Operation {
  signal: AbortSignal;
  /** What the sidecars and their workloads write, for the sandbox's own log. */
  onOutput(bytes: Buffer): void;
}

/**
 * The main process of a sandbox whose sidecar a migration starts. It starts the last one again after a restart or a
 * kill, idles until `signal` aborts, and then waits for each sidecar's final save and push. It throws if one fails.
 */
export async function standBy(options: StandbyOptions & { restarted: boolean }): Promise<void> {
  const { signal, onNote } = options;
  const env = envOf(options);
  const relay = new LogRelay(env, options.onOutput);
  const supervisor = new Supervisor({ env, signal, onNote, heldLog: (dir) => relay.heldPath(dir) });
  let isStarting = true;
  const poll = (): void => {
    for (const records of supervisor.refresh()) {
      relay.handOn(records.launch);
      if (!isStarting && !signal.aborted) supervisor.check(records);
    }
  };
  const timer = setInterval(poll, POLL_MS);
  for (const { dir, launch, released, exitCode } of options.restarted ? launchRecords(env) : []) {
    if (released || (await connectSidecar(dir, env))) continue;
    await startSidecar({ dir, launch, exitCode, env }).catch((error) => onNote?.(messageOf(error)));
  }
  isStarting = false;
  if (!signal.aborted) await once(signal, "abort");
  await supervisor.stopAll().finally(() => {
    clearInterval(timer);
    poll();
  });
}

/** Hands on whatever is new in the log files. They stay open, because a workload may delete them and write on. */
class LogRelay {
  private readonly env: Env;
  private readonly onOutput: (bytes: Buffer) => void;
  private readonly logs = new Map<string, { fd: number; position: number }>();

  constructor(env: Env, onOutput: (bytes: Buffer) => void) {
    this.env = env;
    this.onOutput = onOutput;
  }

  heldPath(dir: string): string | undefined {
    const log = this.logs.get(dir);
    return log && `/proc/self/fd/${log.fd}`;
  }

  handOn({ dir, released }: LaunchRecord): void {
    if (released && !this.logs.has(dir)) return;
    try {
      const log = this.open(dir);
      const { size } = fstatSync(log.fd);
      const start = log.position <= size ? log.position : 0;
      const bytes = Buffer.allocUnsafe(Math.min(size - start, LOG_CHUNK_BYTES));
      const length = readSync(log.fd, bytes, 0, bytes.length, start);
      log.position = start + length;
      if (length > 0) this.onOutput(bytes.subarray(0, length));
    } catch {
      // The log is not there yet, which is not worth the sandbox.
    }
  }

  private open(dir: string): { fd: number; position: number } {
    const path = runtimeFile(dir, this.env, "log");
    const [held, named] = [this.logs.get(dir), statSync(path, { throwIfNoEntry: false })];
    if (held && (!named || named.ino === fstatSync(held.fd).ino)) return held;
    const log = { fd: openSync(path, "r"), position: 0 };
    if (held) closeSync(held.fd);
    this.logs.set(dir, log);
    return log;
  }
}
