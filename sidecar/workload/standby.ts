import { once } from "node:events";
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { messageOf } from "../../core/errors.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { startSidecar } from "./launch.ts";
import { launchRecords, runtimeFile } from "./launch-record.ts";

const LOG_POLL_MS = 500;
const LOG_CHUNK_BYTES = 1024 * 1024;

export interface StandbyOptions extends Operation {
  signal: AbortSignal;
  /** What the sidecars and their workloads write, for the sandbox's own log. */
  onOutput(bytes: Buffer): void;
}

/**
 * The main process of a sandbox whose sidecar a migration starts. It starts the last one again after a
 * restart, idles until `signal` aborts, and then waits for each sidecar's final save and push.
 */
export async function standBy(options: StandbyOptions & { restarted: boolean }): Promise<void> {
  const env = envOf(options);
  const report = (error: unknown): void => options.onNote?.(messageOf(error));
  const relay = logRelay(options);
  const timer = setInterval(relay, LOG_POLL_MS);
  for (const { dir, launch, released, exitCode } of options.restarted ? launchRecords(env) : []) {
    if (released || (await connectSidecar(dir, env))) continue;
    await startSidecar({ dir, launch, exitCode, env }).catch(report);
  }
  if (!options.signal.aborted) await once(options.signal, "abort");
  await Promise.all(launchRecords(env).map(async ({ dir }) => (await connectSidecar(dir, env))?.stop().catch(report)));
  clearInterval(timer);
  relay();
}

/** A function that hands on whatever is new in the log files. */
function logRelay(options: StandbyOptions): () => void {
  const env = envOf(options);
  const positions = new Map<string, number>();
  const relayFile = (path: string): void => {
    const fd = openSync(path, "r");
    try {
      const { size } = fstatSync(fd);
      const known = positions.get(path) ?? 0;
      const start = known <= size ? known : 0;
      const bytes = Buffer.allocUnsafe(Math.min(size - start, LOG_CHUNK_BYTES));
      const length = readSync(fd, bytes, 0, bytes.length, start);
      positions.set(path, start + length);
      if (length > 0) options.onOutput(bytes.subarray(0, length));
    } finally {
      closeSync(fd);
    }
  };
  return () => {
    try {
      for (const { dir, released } of launchRecords(env)) {
        const path = runtimeFile(dir, env, "log");
        if (!released || positions.has(path)) relayFile(path);
      }
    } catch {
      // The log is not there yet, or the workload has emptied /tmp. Neither is worth the sandbox.
    }
  };
}
