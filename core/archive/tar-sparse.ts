// GNU's sparse format 1.0: PAX records give the real name and size, and the content starts with a map of the data.
import { BentoError } from "../errors.ts";
import { type Extent, ZEROS } from "./holes.ts";
import { BLOCK, paddingAfter } from "./tar-header.ts";
import type { ContentSink } from "./tar-reader.ts";

/** The largest file has this many windows. */
const MOST_EXTENTS = 2 ** 20;
const MOST_DIGITS = 16;

/** Decimal lines, up to a whole block: the number of extents, then each one's offset and length. */
export function encodeSparseMap(data: Extent[], size: number): Buffer {
  const last = data.at(-1);
  // GNU tar learns of a hole at the end from an empty extent.
  const extents = last && last.offset + last.length === size ? data : [...data, { offset: size, length: 0 }];
  const text = `${[extents.length, ...extents.flatMap(({ offset, length }) => [offset, length])].join("\n")}\n`;
  return Buffer.concat([Buffer.from(text)], text.length + paddingAfter(text.length));
}

function badMap(): BentoError {
  return new BentoError("CORRUPT", "A layer is not a valid tar archive: a sparse file's map is wrong");
}

/** Takes a sparse entry's stored content, and gives `sink` the file of `size` bytes that it stands for. */
export function expandSparse(sink: ContentSink, size: number): ContentSink {
  const numbers: number[] = [];
  let digits = "";
  let mapBytes = 0;
  /** Where in `numbers` the next extent is. */
  let next = 1;
  let position = 0;
  let left = 0;
  const isMapRead = (): boolean => numbers.length === 1 + 2 * (numbers[0] ?? 0);

  function readMap(byte: number): void {
    mapBytes++;
    if (isMapRead()) return;
    if (byte === 10 && digits !== "") {
      numbers.push(Number(digits));
      digits = "";
    } else if (byte >= 48 && byte <= 57 && digits.length < MOST_DIGITS) digits += String.fromCharCode(byte);
    else throw badMap();
    if ((numbers[0] ?? 0) > MOST_EXTENTS) throw badMap();
  }

  function holeUpTo(end: number): void {
    if (end < position || end > size) throw badMap();
    if (sink.hole) sink.hole(end - position);
    else for (let at = position; at < end; at += ZEROS.length) sink.write(ZEROS.subarray(0, end - at));
    position = end;
  }

  /** Moves on to the next extent that has data, if there is one. */
  function advance(): void {
    while (left === 0 && next < numbers.length) {
      holeUpTo(numbers[next++] as number);
      left = numbers[next++] as number;
      if (position + left > size) throw badMap();
    }
  }

  return {
    write(chunk) {
      let at = 0;
      while (at < chunk.length && !(isMapRead() && mapBytes % BLOCK === 0)) readMap(chunk[at++] as number);
      while (at < chunk.length) {
        advance();
        if (left === 0) throw badMap();
        const part = chunk.subarray(at, at + left);
        sink.write(part);
        [at, position, left] = [at + part.length, position + part.length, left - part.length];
      }
    },
    end() {
      if (!isMapRead()) throw badMap();
      advance();
      if (left > 0) throw badMap();
      holeUpTo(size);
      sink.end();
    },
  };
}
