import type { Operation } from "../operation.ts";
import { runTask, type Task, type TaskKind, type Tasks } from "./tasks.ts";
import { THREADS, warmUpWorkers, withWorker } from "./workers.ts";

/** Less work than this runs on the main thread, because starting a worker would take longer. */
export const INLINE_BYTES = 2 * 1024 * 1024;

export interface Job<Kind extends TaskKind> {
  job: Tasks[Kind]["job"];
  /** Its size, for scheduling and progress. */
  bytes: number;
  /** Runs on the main thread as soon as the job is done, while later jobs run. */
  onDone?: (result: Tasks[Kind]["result"]) => Promise<void> | void;
}

/** Runs one job on `threads` threads at once, this one included. The job shares out its own work. */
export async function runEverywhere<Kind extends TaskKind>(
  kind: Kind,
  job: Tasks[Kind]["job"],
  threads: number,
): Promise<Tasks[Kind]["result"][]> {
  const task = { kind, job } as Task;
  const workers = threads - 1;
  // They must have the job before this thread is busy with it.
  await warmUpWorkers(workers);
  const answers = Array.from({ length: workers }, () => withWorker((ask) => ask(task, new Int32Array(1))));
  return (await Promise.all([...answers, runTask(task, () => {})])) as Tasks[Kind]["result"][];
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

  signal?.throwIfAborted();
  const abort = (): void => fail(signal?.reason);
  signal?.addEventListener("abort", abort);
  const lanes =
    workers === 0
      ? [drain((task) => runTask(task, () => signal?.throwIfAborted()))]
      : Array.from({ length: workers }, () => withWorker((ask) => drain((task) => ask(task, stop))));
  await Promise.all(lanes.map((lane) => lane.catch(fail)));
  await Promise.all(followUps);
  signal?.removeEventListener("abort", abort);
  if (failures.length > 0) throw failures[0];
}
