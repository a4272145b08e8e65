import type { Progress } from "../../core/operation.ts";
import { oneLine, printable } from "./format.ts";
import { type Meter, measure, progressLine } from "./progress.ts";

export { formatBytes, oneLine, plural, printable, shortDigest } from "./format.ts";

export function note(text: string): void {
  clearProgress();
  process.stderr.write(`${printable(text)}\n`);
}

/** For text that may name a file, whose name must not pass for further lines. */
export function noteLine(text: string): void {
  note(oneLine(text));
}

/** Work that ends sooner shows no bar. */
const QUIET_MS = 200;
const REDRAW_MS = 100;

let meter: Meter | undefined;
let drawnAt = performance.now() + QUIET_MS;
let isDrawn = false;

/** Draws a bar on stderr, if that is a terminal. */
export function showProgress(progress: Progress): void {
  if (!process.stderr.isTTY || process.env.TERM === "dumb") return;
  const now = performance.now();
  const isNewPhase = meter?.phase !== progress.phase;
  meter = measure(meter, progress, now);
  if (now - drawnAt < REDRAW_MS && !(isNewPhase && (isDrawn || progress.doneBytes === undefined))) return;
  process.stderr.write(`\r\x1b[K${progressLine(meter, (process.stderr.columns || 80) - 1)}`);
  drawnAt = now;
  isDrawn = true;
}

export function clearProgress(): void {
  if (isDrawn) process.stderr.write("\r\x1b[K");
  isDrawn = false;
}
