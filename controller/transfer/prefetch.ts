import type { Operation } from "../../core/operation.ts";
import type { BlobRef } from "../../endpoint/protocol.ts";
import type { ConnectedSide } from "../side.ts";

/** A smaller blob is not worth a call. */
const LEAST_BYTES = 256 * 1024;
/** A source is not trusted, so what it reports must not fill the memory. */
const MOST_WAITING = 1000;
/** A second call keeps small blobs from waiting for a large one. */
const MOST_CALLS = 2;

/** Has the target pull each blob as soon as the source has pushed it, so that the two transfers overlap. */
export class Prefetcher {
  private readonly repository: string;
  private readonly waiting: BlobRef[] = [];
  private readonly calls = new Set<Promise<void>>();
  private pull: ((blobs: BlobRef[]) => Promise<unknown>) | undefined;

  constructor(repository: string) {
    this.repository = repository;
  }

  add(blob: BlobRef): void {
    if (blob.size >= LEAST_BYTES && this.waiting.length < MOST_WAITING) this.waiting.push(blob);
    this.next();
  }

  start({ endpoint, sandbox }: ConnectedSide, operation: Operation): void {
    // Without a lasting connection, each call would start an engine.
    if (!sandbox.spawn) return;
    const quietly = { ...operation, onProgress: undefined };
    this.pull = (blobs) => endpoint.call("prefetch", { repository: this.repository, blobs }, quietly);
    this.next();
  }

  /** Waits for the pulls that have begun. The target gets the other blobs with their checkpoint. */
  async finish(): Promise<void> {
    while (this.calls.size > 0) await Promise.all(this.calls);
    this.waiting.length = 0;
  }

  private next(): void {
    if (!this.pull || this.waiting.length === 0 || this.calls.size >= MOST_CALLS) return;
    // Whatever fails here is tried again, and reported, when the target fetches the checkpoint.
    const call: Promise<void> = this.pull(this.waiting.splice(0))
      .catch(() => {
        this.pull = undefined;
      })
      .then(() => {
        this.calls.delete(call);
        this.next();
      });
    this.calls.add(call);
  }
}
