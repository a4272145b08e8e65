// Decides when to save. It knows nothing of files.
import { backoffMs } from "../../core/backoff.ts";

export const SCAN_INTERVAL_MS = 30_000;
const SHORTEST_SCAN_INTERVAL_MS = 1_000;
/** The wall clock jumps when a sandbox is paused, so no timer is trusted for longer. */
const TICK_MS = 1_000;
const URGENT_DEBOUNCE_MS = 100;

export interface ScheduleOptions {
  debounceMs: number;
  maxWaitMs: number;
  /** Whether a scan finds a change that file events have not reported. */
  scan(signal: AbortSignal): Promise<boolean>;
  /** `full` is false when only the layers with events need a look. */
  save(full: boolean, signal: AbortSignal): Promise<void>;
  onFailure(error: unknown, retryMs: number): void;
}

export class Schedule {
  /** When the files are last known to have changed, in milliseconds since 1970. */
  changedAt = 0;
  private readonly options: ScheduleOptions;
  // Times are those of `performance.now()`.
  private firstEvent: number | undefined;
  private lastEvent = 0;
  /** When the oldest change was noticed that the running or failed save covers. */
  private takenSince: number | undefined;
  private lastScan: number | undefined;
  private scanIntervalMs = SCAN_INTERVAL_MS;
  private firstScan = 0;
  private scanWanted = false;
  private failures = 0;
  private retryAt = 0;
  private readonly hurries = new Map<string, { from: number; until: number }>();
  private paused = true;
  private timer: NodeJS.Timeout | undefined;
  private running: { abort: AbortController; done: Promise<void> } | undefined;

  constructor(options: ScheduleOptions) {
    this.options = options;
    this.scanEvery(SCAN_INTERVAL_MS);
  }

  get hasEvents(): boolean {
    return this.firstEvent !== undefined;
  }

  /** When the oldest change was noticed that no save has finished with, in milliseconds since 1970. */
  get unsavedSince(): number | undefined {
    const since = this.takenSince ?? this.firstEvent;
    return since === undefined ? undefined : Date.now() - (performance.now() - since);
  }

  noteEvent(): void {
    this.lastEvent = performance.now();
    this.changedAt = Date.now();
    if (this.firstEvent !== undefined) return;
    this.firstEvent = this.lastEvent;
    this.arm();
  }

  /** Records a full save that began at `started`, which covers the events before then. */
  noteSaved(started: number): void {
    if (this.lastEvent < started) this.firstEvent = undefined;
  }

  /** Scans as soon as the shortest scan interval has passed. */
  scanNow(): void {
    this.scanWanted = true;
    this.arm();
  }

  /** Sets the scan interval, up to the max wait. */
  scanEvery(intervalMs: number): void {
    this.scanIntervalMs = Math.min(this.options.maxWaitMs, intervalMs);
  }

  /** Between these times, in milliseconds since 1970, every change is saved at once. One period per reason. */
  hurry(reason: string, from: number, until: number): void {
    this.hurries.set(reason, { from, until });
    this.arm();
  }

  /** `firstScanInMs` counts only before the first scan. */
  resume(firstScanInMs = 0): void {
    this.paused = false;
    this.firstScan = performance.now() + firstScanInMs;
    this.arm();
  }

  /** Resolves when no scan or save is running. Pending changes are kept for `resume`. */
  async pause({ letFinish = false } = {}): Promise<void> {
    this.paused = true;
    clearTimeout(this.timer);
    if (!letFinish) this.running?.abort.abort();
    await this.running?.done;
  }

  private dueTimes(): { save: number; scan: number } {
    const { debounceMs, maxWaitMs } = this.options;
    const urgent = [...this.hurries.values()].some(({ from, until }) => from <= Date.now() && Date.now() <= until);
    const interval = urgent || this.scanWanted ? 0 : this.scanIntervalMs;
    const scan =
      this.lastScan === undefined ? this.firstScan : this.lastScan + Math.max(SHORTEST_SCAN_INTERVAL_MS, interval);
    const first = this.firstEvent ?? Number.POSITIVE_INFINITY;
    const save = Math.min(
      Math.max(first, this.lastEvent) + debounceMs,
      first + (urgent ? URGENT_DEBOUNCE_MS : maxWaitMs),
    );
    if (this.failures > 0) return { save: urgent ? Math.min(this.retryAt, scan) : this.retryAt, scan: Infinity };
    return { save: this.takenSince === undefined ? save : 0, scan };
  }

  private arm(): void {
    clearTimeout(this.timer);
    if (this.paused || this.running) return;
    const { save, scan } = this.dueTimes();
    const wait = Math.min(save, scan) - performance.now();
    this.timer = setTimeout(() => this.tick(), Math.max(0, Math.min(TICK_MS, Math.ceil(wait))));
  }

  private tick(): void {
    const now = performance.now();
    const { save, scan } = this.dueTimes();
    if (Math.min(save, scan) <= now) {
      const abort = new AbortController();
      const done = this.run(save <= now, scan <= now, abort.signal).then(() => {
        this.running = undefined;
        this.arm();
      });
      this.running = { abort, done };
    }
    this.arm();
  }

  private async run(saveDue: boolean, scanDue: boolean, signal: AbortSignal): Promise<void> {
    const full = scanDue || this.takenSince !== undefined;
    const previousScan = this.lastScan ?? performance.now();
    if (full) this.scanWanted = false;
    try {
      if (saveDue || (await this.options.scan(signal))) {
        // What a scan finds can be as old as the scan before it.
        this.takenSince ??= Math.min(this.firstEvent ?? Infinity, saveDue ? Infinity : previousScan, performance.now());
        if (!saveDue) this.changedAt = Math.max(this.changedAt, Date.now() - (performance.now() - previousScan));
        this.firstEvent = undefined;
        await this.options.save(full, signal);
        this.takenSince = undefined;
      }
      this.failures = 0;
    } catch (error) {
      if (signal.aborted) return;
      const retryMs = backoffMs(++this.failures);
      this.takenSince ??= previousScan;
      this.retryAt = performance.now() + retryMs;
      this.options.onFailure(error, retryMs);
    }
    if (full) this.lastScan = performance.now();
  }
}
