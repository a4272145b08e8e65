/** Maps `limit` items at a time. After a failure nothing more starts, and what runs is awaited before it is thrown. */
export async function mapConcurrently<T, R>(items: T[], limit: number, work: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  const failures: unknown[] = [];
  const queue = items.entries();
  async function worker(): Promise<void> {
    for (const [position, item] of queue) {
      if (failures.length > 0) return;
      try {
        results[position] = await work(item);
      } catch (error) {
        failures.push(error);
      }
    }
  }
  await Promise.all(Array.from({ length: Math.min(limit, items.length) }, worker));
  if (failures.length > 0) throw failures[0];
  return results;
}

/** Items that come one by one, for any number of takers. Each item goes to one of them. */
export class Queue<T> implements AsyncIterableIterator<T> {
  private readonly items: T[] = [];
  private readonly takers: ((result: IteratorResult<T, undefined>) => void)[] = [];
  private readonly rankOf: (item: T) => number;
  private hasEnded = false;

  /** Of the waiting items, the one with the highest rank goes first, and otherwise the oldest. */
  constructor(rankOf: (item: T) => number = () => 0) {
    this.rankOf = rankOf;
  }

  push(value: T): void {
    const taker = this.takers.shift();
    if (taker) taker({ value });
    else if (!this.hasEnded) {
      const later = this.items.findIndex((item) => this.rankOf(item) < this.rankOf(value));
      this.items.splice(later < 0 ? this.items.length : later, 0, value);
    }
  }

  /** What is in it is still taken. */
  end(): void {
    this.hasEnded = true;
    for (const taker of this.takers.splice(0)) taker({ done: true, value: undefined });
  }

  async next(): Promise<IteratorResult<T, undefined>> {
    if (this.items.length > 0) return { value: this.items.shift() as T };
    return this.hasEnded ? { done: true, value: undefined } : new Promise((taker) => this.takers.push(taker));
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
