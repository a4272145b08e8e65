import { once } from "node:events";
import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import type { Worker } from "node:worker_threads";
import { BentoError } from "../errors.ts";
import { standalone } from "../version.ts";
import type { Task, WorkerReply } from "./tasks.ts";

/** Each thread costs memory, and past this many the disk is the limit. */
export const THREADS = Math.min(availableParallelism(), 4);

/** A command's next step finds the worker still there, and a short command exits before `terminate` can block it. */
const KEEP_IDLE_MS = 500;

const idle = new Map<Worker, NodeJS.Timeout>();

async function startWorker(): Promise<Worker> {
  const { Worker } = await import("node:worker_threads");
  const file = standalone ? "./core/archive/worker.ts" : createRequire(import.meta.url).resolve("#worker");
  // The host program's own flags, such as a loader or --input-type, do not apply to our worker.
  const worker = new Worker(file, { execArgv: [] });
  // Whoever waits for a reply gets the error too.
  return worker.on("error", () => dismiss(worker));
}

function dismiss(worker: Worker): void {
  clearTimeout(idle.get(worker));
  idle.delete(worker);
  void worker.terminate();
}

function keepIdle(worker: Worker): void {
  worker.unref();
  idle.set(worker, setTimeout(() => dismiss(worker), KEEP_IDLE_MS).unref());
}

/** Starts workers ahead of their tasks, while this thread has other things to do. */
export async function warmUpWorkers(count: number): Promise<void> {
  while (idle.size < count) keepIdle(await startWorker());
}

/** Lends `work` a worker that has no task. It must have its replies before it returns. */
export async function withWorker<T>(work: (ask: Ask) => Promise<T>): Promise<T> {
  const [spare] = idle.keys();
  if (spare) {
    clearTimeout(idle.get(spare));
    idle.delete(spare);
    spare.ref();
  }
  const worker = spare ?? (await startWorker());
  try {
    const result = await work((task, stop) => ask(worker, task, stop));
    keepIdle(worker);
    return result;
  } catch (error) {
    dismiss(worker);
    throw error;
  }
}

/** `stop` holds 1 once the task should give up. */
type Ask = (task: Task, stop: Int32Array) => Promise<unknown>;

async function ask(worker: Worker, task: Task, stop: Int32Array): Promise<unknown> {
  worker.postMessage({ ...task, stop });
  const [reply] = (await once(worker, "message")) as [WorkerReply];
  if ("error" in reply) throw new BentoError(reply.error.code, reply.error.message, { hint: reply.error.hint });
  return reply.result;
}
