import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../core/backoff.ts";
import { messageOf } from "../../core/errors.ts";
import type { Counters } from "../control/http.ts";
import { type Log, logFailure } from "../log.ts";

/** Beyond this many unpushed checkpoints, the oldest are dropped from the queue. */
const MAX_BACKLOG = 2_000;

export interface PusherOptions {
  log: Log;
  counters: Counters;
  /** False if the checkpoint has been pruned meanwhile. `isHead` is false for one of the backlog. */
  push(digest: string, isHead: boolean, signal: AbortSignal): Promise<boolean>;
  /** Runs between pushes, whether they succeed or not. It must not throw. */
  between(caughtUp: boolean, signal: AbortSignal): Promise<void>;
}

/** Pushes checkpoints one at a time, newest first, until the remote has them all. It starts paused. */
export class Pusher {
  /** Why pushing fails at present. */
  error: string | undefined;
  lastPush: { digest: string; at: string } | undefined;
  /** When the oldest change was noticed that is saved but not pushed, in milliseconds since 1970. */
  unpushedSince: number | undefined;
  private readonly options: PusherOptions;
  /** Oldest first. */
  private backlog: string[] = [];
  private head: string | undefined;
  /** `unpushedSince` for what was saved after the push in flight began. */
  private laterSince: number | undefined;
  private failures = 0;
  private paused = true;
  private loop: { abort: AbortController; done: Promise<void> } | undefined;
  private inFlight: { isHead: boolean; done: Promise<unknown> } | undefined;

  constructor(options: PusherOptions) {
    this.options = options;
  }

  /** Queues the directory's head, unless it is queued or pushed already. */
  offer(digest: string, since: number): void {
    if (digest === this.head) return;
    this.head = digest;
    this.backlog = [...this.backlog.filter((other) => other !== digest), digest].slice(-MAX_BACKLOG);
    this.unpushedSince ??= since;
    this.laterSince ??= since;
    this.start();
  }

  get isIdle(): boolean {
    return this.backlog.length === 0;
  }

  /** Queues the head although it has been pushed, because the remote has changed. */
  repeatHead(): void {
    if (this.head !== undefined && !this.backlog.includes(this.head)) this.backlog.push(this.head);
    this.start();
  }

  resume(): void {
    this.paused = false;
    this.start();
  }

  /** Resolves when no push is running. A first attempt at the head gets `patienceMs` to finish. */
  async pause(patienceMs = 0): Promise<void> {
    this.paused = true;
    if (patienceMs > 0 && this.inFlight?.isHead && this.failures === 0) {
      await Promise.race([this.inFlight.done, sleep(patienceMs, undefined, { ref: false })]);
    }
    this.loop?.abort.abort();
    await this.loop?.done;
  }

  /** Makes one attempt at the head, unless the remote has it. Only while paused. */
  async pushHead(signal: AbortSignal): Promise<void> {
    if (this.head !== undefined && this.backlog.includes(this.head)) await this.attempt(this.head, signal);
  }

  /** Pushes the backlog until it is done or a push fails. Only while paused. */
  async drain(signal: AbortSignal): Promise<void> {
    for (let next = this.backlog.at(-1); next !== undefined; next = this.backlog.at(-1))
      await this.attempt(next, signal);
  }

  private start(): void {
    if (this.paused || this.loop || this.backlog.length === 0) return;
    const abort = new AbortController();
    const done = this.run(abort.signal).then(() => {
      this.loop = undefined;
      this.start();
    });
    this.loop = { abort, done };
  }

  private async run(signal: AbortSignal): Promise<void> {
    const { log, between } = this.options;
    for (let next = this.backlog.at(-1); next && !this.paused && !signal.aborted; next = this.backlog.at(-1)) {
      const attempt = this.attempt(next, signal).then(
        () => 0,
        (error) => {
          if (signal.aborted) return 0;
          const retryMs = backoffMs(this.failures);
          logFailure(log, "error", "Could not push, so saving goes on locally", error, { retryMs });
          return retryMs;
        },
      );
      this.inFlight = { isHead: next === this.head, done: attempt };
      const retryMs = await attempt;
      this.inFlight = undefined;
      if (!this.paused) await between(this.backlog.length === 0, signal);
      if (retryMs > 0) await sleep(retryMs, undefined, { signal }).catch(() => {});
    }
  }

  private async attempt(digest: string, signal: AbortSignal): Promise<void> {
    const { counters, push } = this.options;
    const isHead = digest === this.head;
    if (isHead) this.laterSince = undefined;
    try {
      if (await push(digest, isHead, signal)) counters.pushes++;
    } catch (error) {
      if (signal.aborted) throw error;
      this.error = messageOf(error);
      this.failures++;
      counters.pushFailures++;
      throw error;
    }
    this.backlog = this.backlog.filter((other) => other !== digest);
    [this.failures, this.error] = [0, undefined];
    if (isHead) [this.unpushedSince, this.lastPush] = [this.laterSince, { digest, at: new Date().toISOString() }];
  }
}
