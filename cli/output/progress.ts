import type { Progress } from "../../core/operation.ts";
import { formatBytes, formatDuration, oneLine } from "./format.ts";

const BAR_CELLS = 20;
/** The rate is that of the last few seconds, so that it follows a connection that slows down. */
const RATE_WINDOW_MS = 5000;
const SAMPLE_MS = 250;

export interface Meter extends Progress {
  now: number;
  samples: { time: number; bytes: number }[];
}

export function measure(previous: Meter | undefined, progress: Progress, now: number): Meter {
  const bytes = progress.doneBytes ?? 0;
  const continues = previous?.phase === progress.phase && bytes >= (previous.doneBytes ?? 0);
  const samples = continues ? previous.samples : [];
  if (now - (samples.at(-1)?.time ?? -Infinity) >= SAMPLE_MS) samples.push({ time: now, bytes });
  while (now - (samples[1]?.time ?? now) >= RATE_WINDOW_MS) samples.shift();
  return { ...progress, now, samples };
}

/** One line of at most `width` characters. A narrow terminal loses the bar first. */
export function progressLine({ phase, doneBytes, totalBytes, now, samples: [first] }: Meter, width: number): string {
  const label = oneLine(phase);
  if (doneBytes === undefined) return label.slice(0, width);
  const facts = [totalBytes ? `${formatBytes(doneBytes)} of ${formatBytes(totalBytes)}` : formatBytes(doneBytes)];
  const bytesPerMs = first && now - first.time >= SAMPLE_MS ? (doneBytes - first.bytes) / (now - first.time) : 0;
  if (bytesPerMs > 0) {
    facts.push(`${formatBytes(bytesPerMs * 1000)}/s`);
    if (totalBytes && totalBytes > doneBytes)
      facts.push(`${formatDuration((totalBytes - doneBytes) / bytesPerMs)} left`);
  }
  const brief = `${label} ${facts.join(", ")}`;
  if (!totalBytes || brief.length + BAR_CELLS + 3 > width) return brief.slice(0, width);
  const filled = "#".repeat(Math.floor(Math.min(1, doneBytes / totalBytes) * BAR_CELLS));
  return `${label} [${filled.padEnd(BAR_CELLS, "-")}] ${facts.join(", ")}`;
}
