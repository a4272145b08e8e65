// A very sparse file's holes are neither read nor hashed. They are found by content, a window at a time, so that the
// same file gives the same tar on any file system. Asking the kernel where the data is only saves the reading.
import type { BigIntStats } from "node:fs";
import { constants } from "node:os";
import { readFully } from "../fs/io.ts";
import { loadLibc } from "../libc.ts";

export const WINDOW_BYTES = 1024 * 1024;
/**
 * With this much in holes, they are left out of the tar, as a PAX sparse entry. Not every tar reader knows those,
 * but hashing the zeros would cost each save a second per gigabyte.
 */
const LEAST_OMITTED_BYTES = 1024 ** 3;
/** Linux and FreeBSD. macOS has it as 4. */
const SEEK_DATA = 3;

export const ZEROS = Buffer.alloc(WINDOW_BYTES);

export interface Extent {
  offset: number;
  length: number;
}

function isZeros(bytes: Buffer): boolean {
  return bytes[0] === 0 && bytes[bytes.length - 1] === 0 && bytes.equals(ZEROS.subarray(0, bytes.length));
}

/** The next offset from `offset` on that may hold data. */
type SeekData = (fd: number, offset: number) => number;

let seeker: Promise<SeekData> | undefined;

/** Only the standalone binary can call `lseek`. Elsewhere every window is read. */
async function loadSeeker(): Promise<SeekData> {
  const libc = await loadLibc<{ lseek(fd: number, offset: number, whence: number): bigint }>({
    lseek: { args: ["i32", "i64", "i32"], returns: "i64" },
  });
  return (fd, offset) => {
    if (!libc) return offset;
    const found = libc.functions.lseek(fd, offset, SEEK_DATA);
    // Only ENXIO says that no data follows. After any other failure, the window is read.
    return found >= 0 ? Number(found) : libc.errno() === constants.errno.ENXIO ? Infinity : offset;
  };
}

/** The windows that are not all zeros, joined. Undefined unless the rest is worth leaving out. `buffer` is overwritten. */
export async function findData(
  fd: number,
  stat: BigIntStats,
  buffer: Buffer,
  checkAborted: () => void,
): Promise<Extent[] | undefined> {
  const size = Number(stat.size);
  if (size - Number(stat.blocks) * 512 < LEAST_OMITTED_BYTES) return undefined;
  seeker ??= loadSeeker();
  const seekData = await seeker;
  const data: Extent[] = [];
  let holeBytes = size;
  for (let offset = 0; ; offset += WINDOW_BYTES) {
    offset = Math.max(offset, Math.floor(seekData(fd, offset) / WINDOW_BYTES) * WINDOW_BYTES);
    if (offset >= size) break;
    checkAborted();
    const window = buffer.subarray(0, Math.min(WINDOW_BYTES, size - offset));
    if (readFully(fd, window, offset) === window.length && isZeros(window)) continue;
    const last = data.at(-1);
    if (last && last.offset + last.length === offset) last.length += window.length;
    else data.push({ offset, length: window.length });
    holeBytes -= window.length;
  }
  return holeBytes < LEAST_OMITTED_BYTES ? undefined : data;
}

/** The offset and length of each window of some extents. */
export function* windowsOf(extents: Extent[]): Generator<Extent> {
  for (const { offset, length } of extents) {
    for (let done = 0; done < length; done += WINDOW_BYTES) {
      yield { offset: offset + done, length: Math.min(WINDOW_BYTES, length - done) };
    }
  }
}
