import { type BigIntStats, closeSync, futimesSync, openSync, readdirSync, readSync, writeSync } from "node:fs";
import { decodeName, toNative } from "./names.ts";

/** Fills `buffer` from a position in a file. Returns less than its length only at the file's end. */
export function readFully(fd: number, buffer: Buffer, position: number): number {
  let filled = 0;
  while (filled < buffer.length) {
    const read = readSync(fd, buffer, filled, buffer.length - filled, position + filled);
    if (read === 0) break;
    filled += read;
  }
  return filled;
}

export function writeFully(fd: number, buffer: Uint8Array, position: number): void {
  for (let done = 0; done < buffer.length; ) done += writeSync(fd, buffer, done, buffer.length - done, position + done);
}

const ZEROS = Buffer.alloc(16 * 1024);

/** Like `writeFully` in a new file, but skips blocks of zeros. The caller sets the file's length at the end. */
export function writeSparsely(fd: number, buffer: Buffer, position: number): void {
  let unwritten = 0;
  for (let start = 0, end = 0; start < buffer.length; start = end) {
    end = Math.min(buffer.length, start + ZEROS.length - ((position + start) % ZEROS.length));
    if (buffer[start] !== 0 || ZEROS.compare(buffer, start, end, 0, end - start) !== 0) continue;
    writeFully(fd, buffer.subarray(unwritten, start), position + unwritten);
    unwritten = end;
  }
  writeFully(fd, buffer.subarray(unwritten), position + unwritten);
}

export function microseconds(nanoseconds: BigIntStats["mtimeNs"]): number {
  return Number((nanoseconds < 0n ? nanoseconds - 999n : nanoseconds) / 1000n);
}

/**
 * A time for `utimes`, which takes floating-point seconds: the middle of the microsecond survives their
 * rounding. A negative number would mean "now", and its text does not.
 */
export function utimesValue(timeUs: number): number | string {
  return timeUs < 0 ? String(timeUs / 1e6) : (timeUs + 0.5) / 1e6;
}

export function setFileTime(fd: number, mtimeUs: number): void {
  futimesSync(fd, Date.now() / 1000, utimesValue(mtimeUs));
}

export function sameBytes(first: string | Buffer, second: string | Buffer): boolean {
  const files: number[] = [];
  try {
    for (const path of [first, second]) files.push(openSync(path, "r"));
    const buffers = files.map(() => Buffer.allocUnsafe(64 * 1024));
    for (let position = 0; ; position += 64 * 1024) {
      const [a, b] = buffers.map((buffer, at) => buffer.subarray(0, readFully(files[at] as number, buffer, position)));
      if (!a || !b?.equals(a)) return false;
      if (a.length === 0) return true;
    }
  } finally {
    for (const file of files) closeSync(file);
  }
}

export function readNames(folder: string): string[] {
  const names = readdirSync(toNative(folder));
  if (!names.some((name) => name.includes("\ufffd"))) return names;
  return readdirSync(toNative(folder), "buffer").map((name) => decodeName(Buffer.from(name)));
}
