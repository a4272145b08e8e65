import { crc32 } from "node:zlib";
import type { Entry } from "../format/entry.ts";
import { encodeName } from "../fs/names.ts";
import { toTarName } from "./tar-names.ts";

// Our own tar codec: it works synchronously on a worker's buffers, and keeps names that are not UTF-8.

export const BLOCK = 512;
/** Marks a full copy of a file whose first name is in another shard, where a tar hard link cannot reach. */
export const PAX_HARD_LINK = "BENTO.hardlink";

const NAME_BYTES = 100;
const MAX_OCTAL = 8 ** 11 - 1;
const PLAIN_NAME = /^[ -~]{0,100}$/;

const TEMPLATE = Buffer.alloc(BLOCK);
TEMPLATE.write("0000000\u00000000000\0", 108, "latin1");
TEMPLATE.fill(" ", 148, 156);
TEMPLATE.write("ustar\u000000", 257, "latin1");
const TEMPLATE_SUM = TEMPLATE.reduce((sum, byte) => sum + byte, 0);

export function paddingAfter(size: number): number {
  return (BLOCK - (size % BLOCK)) % BLOCK;
}

/**
 * The blocks that precede an entry's content. With `asLink`, it is a tar hard link and has no content.
 * With `sparseBytes`, its content is that many bytes of a sparse file's map and data.
 */
export function encodeHeader(
  entry: Entry,
  asLink = false,
  sparseBytes?: number,
  morePax?: Record<string, string>,
): Buffer {
  const realName = rawBytes(toTarName(entry.path) + (entry.type === "directory" ? "/" : ""));
  // A reader that knows no sparse entries must not take the map and the data for the file.
  const name = sparseBytes === undefined ? realName : `GNUSparseFile.0/${crc32(realName)}`;
  const firstName = entry.hardLinkTo === undefined ? undefined : rawBytes(toTarName(entry.hardLinkTo));
  const linkName = asLink ? (firstName ?? "") : rawBytes(entry.target ?? "");
  const size = entry.type === "file" && !asLink ? (sparseBytes ?? entry.size) : 0;
  const seconds = Math.floor(entry.mtimeUs / 1e6);
  const timeFits = seconds >= 0 && seconds <= MAX_OCTAL;

  let pax = "";
  if (!PLAIN_NAME.test(name)) pax += paxRecord("path", name);
  if (!PLAIN_NAME.test(linkName)) pax += paxRecord("linkpath", linkName);
  if (size > MAX_OCTAL) pax += paxRecord("size", String(size));
  if (!timeFits || entry.mtimeUs % 1e6 !== 0) pax += paxRecord("mtime", decimalSeconds(entry.mtimeUs));
  if (firstName !== undefined && !asLink) pax += paxRecord(PAX_HARD_LINK, firstName);
  if (sparseBytes !== undefined) {
    const records = { major: "1", minor: "0", name: realName, realsize: String(entry.size) };
    for (const [key, value] of Object.entries(records)) pax += paxRecord(`GNU.sparse.${key}`, value);
  }
  for (const key in morePax) pax += paxRecord(key, morePax[key] ?? "");

  const paxBytes = pax ? BLOCK + pax.length + paddingAfter(pax.length) : 0;
  const out = Buffer.allocUnsafe(paxBytes + BLOCK);
  if (pax) {
    writeBlock(out, 0, { name: "PaxHeader", flag: "x", mode: 0o644, size: pax.length, seconds: 0, linkName: "" });
    out.fill(0, BLOCK + out.write(pax, BLOCK, "latin1"), paxBytes);
  }
  writeBlock(out, paxBytes, {
    name,
    flag: asLink ? "1" : entry.type === "file" ? "0" : entry.type === "symlink" ? "2" : "5",
    mode: entry.mode,
    size: size > MAX_OCTAL ? 0 : size,
    seconds: timeFits ? seconds : 0,
    linkName,
  });
  return out;
}

/** A name as one character per byte. */
function rawBytes(name: string): string {
  return /^[ -~]*$/.test(name) ? name : encodeName(name).toString("latin1");
}

function decimalSeconds(microseconds: number): string {
  const digits = String(Math.abs(microseconds)).padStart(7, "0");
  return `${microseconds < 0 ? "-" : ""}${digits.slice(0, -6)}.${digits.slice(-6)}`;
}

function paxRecord(key: string, value: string): string {
  const body = ` ${key}=${value}\n`;
  // The length counts its own digits.
  return `${body.length + String(body.length + String(body.length).length).length}${body}`;
}

interface BlockFields {
  name: string;
  flag: string;
  mode: number;
  size: number;
  seconds: number;
  linkName: string;
}

function writeBlock(out: Buffer, start: number, fields: BlockFields): void {
  out.set(TEMPLATE, start);
  const checksum =
    TEMPLATE_SUM +
    writeText(out, start, fields.name) +
    writeText(out, start + 100, octal(fields.mode, 7)) +
    writeText(out, start + 124, octal(fields.size, 11)) +
    writeText(out, start + 136, octal(fields.seconds, 11)) +
    writeText(out, start + 156, fields.flag) +
    writeText(out, start + 157, fields.linkName);
  writeText(out, start + 148, `${octal(checksum, 6)}\0`);
}

function octal(value: number, digits: number): string {
  return value.toString(8).padStart(digits, "0");
}

/** Writes at most a name field's worth, and returns the sum of the bytes. */
function writeText(out: Buffer, start: number, text: string): number {
  let sum = 0;
  for (let at = Math.min(text.length, NAME_BYTES) - 1; at >= 0; at--) {
    const byte = text.charCodeAt(at);
    out[start + at] = byte;
    sum += byte;
  }
  return sum;
}
