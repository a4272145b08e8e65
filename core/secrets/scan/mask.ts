const LABEL = "SCRUBBED";
const BACKSLASH = 0x5c;
const QUOTE = 0x22;
const FILLER = 0x78;
const NINE = 0x39;

function isEscaped(bytes: Buffer, at: number): boolean {
  let backslashes = 0;
  while (bytes[at - 1 - backslashes] === BACKSLASH) backslashes++;
  return backslashes % 2 === 1;
}

/** `at`, or the end of the JSON escape that it is in the middle of. */
function pastEscape(bytes: Buffer, at: number): number {
  for (let letter = at; letter > 0 && letter > at - "u0000".length; letter--) {
    if (!isEscaped(bytes, letter)) continue;
    const sequence = /^(?:u[\da-fA-F]{4}|["\\/bfnrt])/.exec(bytes.toString("latin1", letter, letter + 5));
    return Math.max(at, letter + (sequence?.[0].length ?? 0));
  }
  return at;
}

/**
 * Overwrites a secret with `SCRUBBEDxxx…` of the same length. The filler is a plain word in JSON, YAML and URLs.
 * Line breaks, the quotes that end strings, and escapes that reach outside the range stay, so the file still parses.
 */
export function mask(bytes: Buffer, start: number, end: number): void {
  const range = bytes.subarray(start, end);
  if (range.length < 3 || range.some((byte, at) => (byte === 0) !== (at % 2 === 1))) {
    maskBytes(bytes, start, end);
    return;
  }
  // UTF-16 keeps its zero bytes.
  const narrow = Buffer.from(range.filter((byte) => byte !== 0));
  maskBytes(narrow, 0, narrow.length);
  for (const [at, byte] of narrow.entries()) range[2 * at] = byte;
}

function maskBytes(bytes: Buffer, start: number, end: number): void {
  const from = pastEscape(bytes, start);
  const to = isEscaped(bytes, end) ? end - 1 : end;
  if (from >= to) return;
  // A number may be unquoted, and has to remain one.
  if (bytes.subarray(from, to).every((byte) => byte >= 0x30 && byte <= NINE)) {
    bytes.fill(NINE, from, to);
    return;
  }
  let escaped = false;
  let afterKept = false;
  for (let i = from; i < to; i++) {
    const byte = bytes[i] as number;
    const isSeparator: boolean = afterKept && (byte === 0x20 || byte === 0x09 || byte === 0x2c);
    afterKept = byte === 0x0a || byte === 0x0d || (byte === QUOTE && !escaped) || isSeparator;
    escaped = byte === BACKSLASH && !escaped;
    if (!afterKept) bytes[i] = FILLER;
  }
  const hasRoom = to - from >= LABEL.length && bytes.subarray(from, from + LABEL.length).every((b) => b === FILLER);
  if (hasRoom) bytes.write(LABEL, from, "latin1");
}

/** Whether a file that was masked still holds filler. */
export function holdsMask(content: Buffer): boolean {
  return [LABEL, [...LABEL].join("\0"), "9".repeat(15)].some((filler) => content.includes(filler));
}

/** Whether `mask` wrote this value. */
export function isMasked(value: string): boolean {
  return /^(?:(?:SCRUBBED)?[x\s",]*|9+)$/.test(value);
}
