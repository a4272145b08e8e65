import { BentoError } from "../errors.ts";
import type { Entry } from "./entry.ts";

/** For each entry of a shard in turn, how its time differs from the one before: zigzag varints, in base64. */
export type Times = string;

export function encodeTimes(entries: Entry[]): Times {
  const bytes: number[] = [];
  let previous = 0n;
  for (const { type, mtimeUs } of entries) {
    if (type === "directory") continue;
    const step = BigInt(mtimeUs) - previous;
    previous += step;
    let rest = step < 0n ? -2n * step - 1n : 2n * step;
    for (; rest >= 128n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
    bytes.push(Number(rest));
  }
  return Buffer.from(bytes).toString("base64");
}

/** Returns a function that gives the time of the next entry that is not a directory. */
export function timeReader(times: Times): () => number {
  const bytes = Buffer.from(times, "base64");
  let [at, time] = [0, 0];
  return () => {
    const isNegative = ((bytes[at] ?? 0) & 1) === 1;
    // Halved as it is read, because twice a far-off time is past what a float holds exactly.
    let size = 0;
    for (let weight = 1, more = true, first = true; more; first = false) {
      const byte = bytes[at++];
      if (byte === undefined) throw new BentoError("CORRUPT", "A layer has more files than times");
      size += (first ? (byte & 127) >> 1 : byte & 127) * weight;
      weight *= first ? 64 : 128;
      more = byte >= 128;
    }
    time += isNegative ? -size - 1 : size;
    if (!Number.isSafeInteger(time)) throw new BentoError("CORRUPT", "A file's time is out of range");
    return time;
  };
}

export function withTimes(entries: Entry[], times: Times | undefined): Entry[] {
  if (times === undefined) return entries;
  const next = timeReader(times);
  return entries.map((entry) => (entry.type === "directory" ? entry : { ...entry, mtimeUs: next() }));
}
