import { isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { BentoError } from "../errors.ts";

/** Text that a person edits, and the way their editor stored it. */
export interface UserText {
  /** Without a byte-order mark, and with `\n` line ends. */
  text: string;
  /** Stores new text the way the original was stored. */
  encode(text: string): Buffer;
}

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

function detectEncoding(bytes: Buffer): { encoding: Encoding; hasMark: boolean } {
  const [first, second, third] = bytes;
  if (first === 0xff && second === 0xfe) return { encoding: "utf-16le", hasMark: true };
  if (first === 0xfe && second === 0xff) return { encoding: "utf-16be", hasMark: true };
  // Without a mark, UTF-16 shows in the zero half of its first, ASCII, character.
  if (first && second === 0) return { encoding: "utf-16le", hasMark: false };
  if (first === 0 && second) return { encoding: "utf-16be", hasMark: false };
  return { encoding: "utf-8", hasMark: first === 0xef && second === 0xbb && third === 0xbf };
}

function decode(bytes: Buffer, encoding: Encoding): string | undefined {
  if (encoding === "utf-8") return isUtf8(bytes) ? bytes.toString() : undefined;
  if (bytes.length % 2 !== 0) return undefined;
  const text = (encoding === "utf-16be" ? Buffer.from(bytes).swap16() : bytes).toString("utf16le");
  return text.isWellFormed() ? text : undefined;
}

/** Decodes UTF-8 or UTF-16. Other bytes are refused, since a guess could change what a pattern matches. */
export function decodeUserText(bytes: Buffer, name: string): UserText {
  const { encoding, hasMark } = detectEncoding(bytes);
  const decoded = decode(bytes, encoding);
  if (decoded === undefined || decoded.includes("\0")) {
    const lenient = bytes.toString();
    const line = lenient.slice(0, lenient.search(/[\ufffd\0]/)).split("\n").length;
    const place = encoding === "utf-8" ? `${name}:${line}` : name;
    throw new BentoError("CONFIG", `${place}: the file is not UTF-8 or UTF-16 text`, {
      hint: "Save it again with the UTF-8 encoding.",
    });
  }
  const lineEnd = decoded.includes("\r\n") ? "\r\n" : "\n";
  return {
    text: decoded.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n"),
    encode(text) {
      const stored = (hasMark ? "\ufeff" : "") + text.replaceAll("\n", lineEnd);
      if (encoding === "utf-8") return Buffer.from(stored);
      const littleEndian = Buffer.from(stored, "utf16le");
      return encoding === "utf-16be" ? littleEndian.swap16() : littleEndian;
    },
  };
}

/** Reads a file that a person edits, keeping the means to write it back. Undefined if there is none. */
export function readUserFile(path: string): UserText | undefined {
  let bytes: Buffer;
  try {
    // Opening a FIFO would wait for ever.
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return undefined;
    if (!stats.isFile()) throw new Error("it is not a regular file");
    bytes = readFileSync(path);
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    if (code === "ENOENT" || code === "ENOTDIR") return undefined;
    throw new BentoError("CONFIG", `Cannot read ${path}: ${message}`, { cause });
  }
  return decodeUserText(bytes, path);
}

/** The text of a file that a person edits, whatever its byte-order mark and line ends. Undefined if there is none. */
export function readUserText(path: string): string | undefined {
  return readUserFile(path)?.text;
}
