import { once } from "node:events";
import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import type { Worker } from "node:worker_threads";
import { BentoError } from "../errors.ts";
import type { Operation } from "../operation.ts";
import { standalone } from "../version.ts";
import { runTask, type Task, type TaskKind, type Tasks, type WorkerReply } from "./tasks.ts";

/** Each thread costs memory, and past this many the disk is the limit. */
export const THREADS = Math.min(availableParallelism(), 4);
/** Less work than this runs on the main thread, because starting a worker would take longer. */
const INLINE_BYTES = 2 * 1024 * 1024;

const DISMISS_AFTER_MS = 150;

export interface Job<Kind extends TaskKind> {
  job: Tasks[Kind]["job"];
  /** Its size, for scheduling and progress. */
  bytes: number;
  /** Runs on the main thread as soon as the job is done, while later jobs run. */
  onDone?: (result: Tasks[Kind]["result"]) => Promise<void> | void;
}

async function startWorker(): Promise<Worker> {
  const { Worker } = await import("node:worker_threads");
  const file = standalone ? "./core/archive/worker.ts" : createRequire(import.meta.url).resolve("#worker");
  // The host program's own flags, such as a loader or --input-type, do not apply to our worker.
  return new Worker(file, { execArgv: [] });
}

/** `terminate` can block this thread, so it is delayed. A short command exits before it is called. */
function dismiss(worker: Worker): void {
  worker.unref();
  setTimeout(() => void worker.terminate(), DISMISS_AFTER_MS).unref();
}

async function ask(worker: Worker, task: Task, stop: Int32Array): Promise<unknown> {
  worker.postMessage({ ...task, stop });
  const [reply] = (await once(worker, "message")) as [WorkerReply];
  if ("error" in reply) throw new BentoError(reply.error.code, reply.error.message, { hint: reply.error.hint });
  return reply.result;
}

/** Runs one job on up to `threads` threads at once, this one included. The job shares out its own work. */
export async function runEverywhere<Kind extends TaskKind>(
  kind: Kind,
  job: Tasks[Kind]["job"],
  threads: number,
): Promise<Tasks[Kind]["result"][]> {
  const task = { kind, job } as Task;
  const workers = await Promise.all(Array.from({ length: Math.min(THREADS, threads) - 1 }, startWorker));
  try {
    const answers = workers.map((worker) => ask(worker, task, new Int32Array(1)));
    return (await Promise.all([...answers, runTask(task, () => {})])) as Tasks[Kind]["result"][];
  } finally {
    for (const worker of workers) dismiss(worker);
  }
}

/**
 * Runs jobs on worker threads, largest first, and returns their results in the order given. When it returns
 * or throws, no job is running any more, so the caller can clean up.
 */
export async function runJobs<Kind extends TaskKind>(
  kind: Kind,
  jobs: Job<Kind>[],
  { signal, onProgress }: Operation,
): Promise<Tasks[Kind]["result"][]> {
  const totalBytes = jobs.reduce((sum, { bytes }) => sum + bytes, 0);
  const results: Tasks[Kind]["result"][] = [];
  let doneBytes = 0;
  const queue = jobs.map(
    ({ job, bytes, onDone }, position): Job<Kind> => ({
      job,
      bytes,
      onDone(result) {
        results[position] = result;
        doneBytes += bytes;
        onProgress?.({ phase: kind, doneBytes, totalBytes });
        return onDone?.(result);
      },
    }),
  );
  const largestFirst = queue.sort((a, b) => a.bytes - b.bytes).reverse();
  await runQueue(kind, largestFirst.values(), totalBytes < INLINE_BYTES ? 0 : Math.min(THREADS, jobs.length), signal);
  return results;
}

/** Runs jobs as `queue` gives them, until it ends. With no `workers` they run on this thread. */
export async function runQueue<Kind extends TaskKind>(
  kind: Kind,
  queue: Iterator<Job<Kind>> | AsyncIterator<Job<Kind>>,
  workers: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  const followUps: Promise<void>[] = [];
  const failures: unknown[] = [];
  const stop = new Int32Array(new SharedArrayBuffer(4));

  const fail = (error: unknown): void => {
    failures.push(error);
    Atomics.store(stop, 0, 1);
  };

  async function drain(run: (task: Task) => Promise<unknown>): Promise<void> {
    for (let next = await queue.next(); !next.done && failures.length === 0; next = await queue.next()) {
      const { job, onDone } = next.value;
      const result = (await run({ kind, job } as Task)) as Tasks[Kind]["result"];
      followUps.push(Promise.resolve(result).then(onDone).catch(fail));
    }
  }

  async function drainOnWorker(): Promise<void> {
    const worker = await startWorker();
    try {
      await drain((task) => ask(worker, task, stop));
    } finally {
      dismiss(worker);
    }
  }

  signal?.throwIfAborted();
  const abort = (): void => fail(signal?.reason);
  signal?.addEventListener("abort", abort);
  const lanes =
    workers === 0
      ? [drain((task) => runTask(task, () => signal?.throwIfAborted()))]
      : Array.from({ length: workers }, drainOnWorker);
  await Promise.all(lanes.map((lane) => lane.catch(fail)));
  await Promise.all(followUps);
  signal?.removeEventListener("abort", abort);
  if (failures.length > 0) throw failures[0];
}
