import { messageOf } from "../core/errors.ts";
import { type Operation, operationOf } from "../core/operation.ts";

type Step = (operation: Operation) => Promise<unknown>;

/** What has to happen when a transfer ends. Steps run last to first, and one that fails becomes a note. */
export interface Cleanup {
  /** `action` completes "Could not …". */
  always(action: string, step: Step): void;
  onFailure(action: string, step: Step): void;
  /** The point of no return: drops the `onFailure` steps so far. */
  commit(): void;
}

const STEP_TIMEOUT_MS = 120_000;

/** `rolledBack` is called when `work` fails before `commit`, and every step succeeds. */
export async function withCleanup<T>(
  operation: Operation,
  work: (cleanup: Cleanup) => Promise<T>,
  rolledBack?: () => void,
): Promise<T> {
  let steps: { action: string; step: Step; always: boolean }[] = [];
  let committed = false;
  let failed = true;
  try {
    const result = await work({
      always: (action, step) => void steps.push({ action, step, always: true }),
      onFailure: (action, step) => void steps.push({ action, step, always: false }),
      commit() {
        steps = steps.filter(({ always }) => always);
        committed = true;
      },
    });
    failed = false;
    return result;
  } finally {
    let clean = true;
    for (const { action, step } of steps.filter(({ always }) => always || failed).reverse()) {
      // Not the caller's signal, which may have aborted and would stop the clean-up too.
      await step({ ...operationOf(operation), signal: AbortSignal.timeout(STEP_TIMEOUT_MS) }).catch((error) => {
        clean = false;
        operation.onNote?.(`Could not ${action}: ${messageOf(error)}`);
      });
    }
    if (failed && clean && !committed) rolledBack?.();
  }
}

/** Runs two tasks together. When one fails the other is aborted, and has ended before the first error is thrown. */
export async function together<A, B>(
  operation: Operation,
  first: (operation: Operation) => Promise<A>,
  second: (operation: Operation) => Promise<B>,
): Promise<[A, B]> {
  const failure = new AbortController();
  const signal = AbortSignal.any([failure.signal, ...(operation.signal ? [operation.signal] : [])]);
  const shared = { ...operationOf(operation), signal };
  const tasks = [first(shared), second(shared)] as const;
  try {
    return await Promise.all(tasks);
  } catch (error) {
    failure.abort();
    await Promise.allSettled(tasks);
    throw error;
  }
}
