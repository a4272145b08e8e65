import type { Operation } from "../../core/operation.ts";
import type { ReadyBlob } from "../../endpoint/protocol.ts";

/** A smaller blob is not worth a call. */
const LEAST_BYTES = 256 * 1024;
/** A source is not trusted, so what it reports must not fill the memory. */
const MOST_WAITING = 1000;

type Send = (blobs: ReadyBlob[], operation: Operation) => Promise<unknown>;

/** Brings each blob to the target as soon as the source has it ready, ahead of its checkpoint. */
export class Prefetcher {
  private readonly mostCalls: number;
  private readonly waiting: ReadyBlob[] = [];
  private readonly calls = new Set<Promise<void>>();
  private readonly stopped = new AbortController();
  private send: ((blobs: ReadyBlob[]) => Promise<unknown>) | undefined;

  constructor(mostCalls: number) {
    this.mostCalls = mostCalls;
  }

  add(blob: ReadyBlob): void {
    if (blob.size >= LEAST_BYTES && this.waiting.length < MOST_WAITING) this.waiting.push(blob);
    this.next();
  }

  start(send: Send, operation: Operation): void {
    const signal = AbortSignal.any([this.stopped.signal, ...(operation.signal ? [operation.signal] : [])]);
    this.send = (blobs) => send(blobs, { ...operation, signal, onProgress: undefined });
    this.next();
  }

  /** Waits for the calls that have begun. The target gets the other blobs with their checkpoint. */
  async finish(): Promise<void> {
    this.waiting.length = 0;
    await Promise.all(this.calls);
  }

  stop(): Promise<void> {
    this.stopped.abort();
    return this.finish();
  }

  private next(): void {
    if (!this.send || this.waiting.length === 0 || this.calls.size >= this.mostCalls) return;
    // Whatever fails here is tried again, and reported, when the checkpoint is delivered.
    const call: Promise<void> = this.send(this.waiting.splice(0))
      .catch(() => {
        this.send = undefined;
      })
      .then(() => {
        this.calls.delete(call);
        this.next();
      });
    this.calls.add(call);
  }
}
