import { mapConcurrently } from "../../core/concurrency.ts";
import { BentoError, type ErrorCode, toBentoError } from "../../core/errors.ts";
import { type Operation, operationOf } from "../../core/operation.ts";

export const DEFAULT_CONCURRENCY = 4;

/** Why one sandbox of many did not work out. */
export interface Failure {
  code: ErrorCode;
  message: string;
  hint?: string | undefined;
}

export function failureOf(error: unknown): Failure {
  const { code, message, hint } = toBentoError(error);
  return { code, message, hint };
}

/** Works through `items`, a few at a time, and gives the results in their order. `work` must not throw. */
export function mapFleet<Item, Result>(
  items: Item[],
  concurrency: number = DEFAULT_CONCURRENCY,
  work: (item: Item) => Promise<Result>,
): Promise<Result[]> {
  if (!Number.isInteger(concurrency) || concurrency < 1) {
    throw new BentoError("USAGE", "The concurrency must be a whole number of at least 1");
  }
  return mapConcurrently(items, concurrency, work);
}

/** An operation whose notes say which sandbox they are about. */
export function operationFor(label: string, operation: Operation): Operation {
  return { ...operationOf(operation), onNote: (note) => operation.onNote?.(`${label}: ${note}`) };
}
