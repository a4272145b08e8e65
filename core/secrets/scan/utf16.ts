const SAMPLE_BYTES = 512;
const NOT_LATIN = 0xff;

/** UTF-16 text with one byte for each code unit. Byte `i` comes from offset `2 * i + shift`. */
export interface Narrowed {
  bytes: Buffer;
  shift: 0 | 1;
}

/** Undefined unless the bytes look like UTF-16, which is what `>` writes in Windows PowerShell. */
export function narrowUtf16(wide: Buffer): Narrowed | undefined {
  const shift = lowByteOffset(wide);
  if (shift === undefined) return undefined;
  const bytes = Buffer.allocUnsafe(wide.length >> 1);
  for (let i = 0; i < bytes.length; i++) {
    bytes[i] = wide[2 * i + 1 - shift] === 0 ? (wide[2 * i + shift] as number) : NOT_LATIN;
  }
  return { bytes, shift };
}

/** From the byte order mark, or else from the zeros: a later window of a large file has no mark. */
function lowByteOffset(wide: Buffer): 0 | 1 | undefined {
  if (wide[0] === 0xff && wide[1] === 0xfe) return 0;
  if (wide[0] === 0xfe && wide[1] === 0xff) return 1;
  const end = Math.min(wide.length, SAMPLE_BYTES);
  let [even, odd] = [0, 0];
  for (let i = 0; i + 1 < end; i += 2) {
    if (wide[i] === 0) even++;
    if (wide[i + 1] === 0) odd++;
  }
  if (even === 0 && odd > end / 8) return 0;
  return odd === 0 && even > end / 8 ? 1 : undefined;
}
