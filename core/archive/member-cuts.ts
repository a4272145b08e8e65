// Gzip members end where the content says, not at fixed offsets. A change then alters only the members around it,
// and the others can be shared with the shard before. Other cuts would be as readable, but would share nothing.
import { crc32 } from "node:zlib";
import { MEMBER_BYTES } from "./gzip-members.ts";

const KIB = 1024;

export interface MemberSizes {
  /** A file of this size is cut by its bytes. Smaller ones are grouped, by their names. */
  largeFile: number;
  least: number;
  /** A member ends on average 2 ** `spreadBits` bytes after `least`. */
  spreadBits: number;
  most: number;
}

/** About 48 KiB, which is what one changed byte costs before compression. */
const FINE: MemberSizes = { largeFile: 128 * KIB, least: 32 * KIB, spreadBits: 14, most: 96 * KIB };
/** Dependencies are replaced and not edited, and large members are quicker to make and compress better. */
const COARSE: MemberSizes = { largeFile: MEMBER_BYTES, least: 512 * KIB, spreadBits: 15, most: MEMBER_BYTES };

/** Many formats, SQLite among them, rewrite a header on every change. */
const FIRST_MEMBER_BYTES = 8 * KIB;

export function memberSizesFor(layer: string): MemberSizes {
  return layer === "deps" ? COARSE : FINE;
}

/** Whether a member that holds `filled` bytes of small files ends before this entry. */
export function endsBefore(sizes: MemberSizes, filled: number, path: string, bytes: number): boolean {
  if (filled + bytes > MEMBER_BYTES) return true;
  return filled >= sizes.least && crc32(path) / 2 ** 32 < bytes / (2 * sizes.least);
}

/** One fixed random number for each byte value, from xorshift32. */
const GEAR = new Int32Array(256);
for (let byte = 0, state = 0x42656e74; byte < GEAR.length; byte++) {
  state ^= state << 13;
  state ^= state >>> 17;
  state ^= state << 5;
  GEAR[byte] = state;
}

/** Finds the members' ends in one large file with a gear hash, as FastCDC does. Each end depends on 32 bytes. */
export class ContentCutter {
  private readonly sizes: MemberSizes;
  private filled: number;
  private hash = 0;

  constructor(sizes: MemberSizes) {
    this.sizes = sizes;
    this.filled = sizes.most - FIRST_MEMBER_BYTES;
  }

  /** Goes on at `start`. Returns where in `bytes` the current member ends, or -1 if it goes on past them. */
  nextEnd(bytes: Buffer, start: number): number {
    const { least, most, spreadBits } = this.sizes;
    const full = start + most - this.filled;
    const limit = Math.min(bytes.length, full);
    const mask = -1 << (32 - spreadBits);
    const gear = GEAR;
    let hash = this.hash;
    let end = limit === full ? full : -1;
    for (let at = start + Math.max(0, least - this.filled); at < limit; at++) {
      hash = ((hash << 1) + (gear[bytes[at] as number] as number)) | 0;
      if ((hash & mask) === 0) {
        end = at + 1;
        break;
      }
    }
    this.hash = end < 0 ? hash : 0;
    this.filled = end < 0 ? this.filled + bytes.length - start : 0;
    return end;
  }
}
