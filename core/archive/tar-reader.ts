import { BentoError } from "../errors.ts";
import { assertEntryCount, directoryEntry, type Entry, isOutside, limits, unsafeArchive } from "../format/entry.ts";
import { decodeName } from "../fs/names.ts";
import { BLOCK, PAX_HARD_LINK, paddingAfter } from "./tar-header.ts";
import { fromTarName } from "./tar-names.ts";
import { expandSparse } from "./tar-sparse.ts";

const MAX_METADATA_BYTES = 1024 * 1024;
/** Headers that describe no entry, in a row. Bounds the work that an archive of nothing else can cause. */
const MAX_IDLE_HEADERS = 4096;

/** Receives one file's content. A chunk is valid only during the call. */
export interface ContentSink {
  write(chunk: Buffer): void;
  /** Takes the place of writing this many zeros. */
  hole?(length: number): void;
  end(): void;
}

/** Sees each entry. A hard link within the shard has no content, and comes with the entry that has it. */
export type EntryVisitor = (entry: Entry, contentOf: Entry | undefined) => ContentSink | undefined;

function malformed(problem: string): BentoError {
  return new BentoError("CORRUPT", `A layer is not a valid tar archive: ${problem}`);
}

/** A push parser for ustar, PAX and GNU archives. Every path that it reports is a safe one. */
export class TarReader {
  readonly entries: Entry[] = [];
  private readonly visit: EntryVisitor;
  private readonly keepsEntries: boolean;
  private readonly files = new Map<string, Entry>();
  private readonly partial = Buffer.alloc(BLOCK);
  private partialLength = 0;
  private sink: ContentSink | undefined;
  private contentLeft = 0;
  private paddingLeft = 0;
  private idleHeaders = 0;
  /** Values from PAX or GNU headers for the next entry, as one character per byte. */
  private overrides = new Map<string, string>();

  /** Without `keepsEntries` it needs no memory for them, and does not check hard links. */
  constructor(visit: EntryVisitor, { keepsEntries = true } = {}) {
    this.visit = visit;
    this.keepsEntries = keepsEntries;
  }

  write(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      const available = chunk.length - at;
      if (this.contentLeft > 0) {
        const length = Math.min(available, this.contentLeft);
        this.sink?.write(chunk.subarray(at, at + length));
        this.contentLeft -= length;
        if (this.contentLeft === 0) this.sink?.end();
        at += length;
      } else if (this.paddingLeft > 0) {
        const length = Math.min(available, this.paddingLeft);
        this.paddingLeft -= length;
        at += length;
      } else if (this.partialLength === 0 && available >= BLOCK) {
        this.readHeader(chunk.subarray(at, at + BLOCK));
        at += BLOCK;
      } else {
        const length = chunk.copy(this.partial, this.partialLength, at);
        this.partialLength = (this.partialLength + length) % BLOCK;
        if (this.partialLength === 0) this.readHeader(this.partial);
        at += length;
      }
    }
  }

  /** Passes over the next bytes unseen, if all of them are content that nobody wants. */
  skips(length: number): boolean {
    if (this.sink || length > this.contentLeft) return false;
    this.contentLeft -= length;
    return true;
  }

  end(): void {
    if (this.contentLeft > 0 || this.partialLength > 0) throw malformed("it ends inside an entry");
  }

  private readHeader(block: Buffer): void {
    if (++this.idleHeaders > MAX_IDLE_HEADERS) throw malformed("it goes on without entries");
    let sum = 0;
    for (let at = 0; at < BLOCK; at++) sum += block[at] as number;
    if (sum === 0) return;
    for (let at = 148; at < 156; at++) sum += 32 - (block[at] as number);
    if (sum !== numberAt(block, 148, 8)) throw malformed("a header's checksum is wrong");

    const flag = String.fromCharCode(block[156] || 48);
    if ("xgLK".includes(flag)) {
      const size = numberAt(block, 124, 12);
      if (size > MAX_METADATA_BYTES) throw new BentoError("LIMIT", "A tar entry's metadata is larger than 1 MiB");
      this.expect(size, this.metadataSink(flag));
      return;
    }
    const entry = this.parseEntry(block, flag);
    const isLink = flag === "1";
    const storedBytes = entry?.type === "file" && !isLink ? this.takeSparseRecords(entry) : undefined;
    if (this.overrides.size > 0) this.overrides = new Map();
    if (!entry) return;
    this.idleHeaders = 0;
    if (!this.keepsEntries) {
      this.expectContent(entry, isLink, storedBytes);
      return;
    }
    assertEntryCount(this.entries.push(entry));
    const first = isLink ? this.files.get(entry.hardLinkTo ?? "") : undefined;
    if (isLink) {
      if (!first) throw unsafeArchive(entry.path, "is a hard link to something that is not a file of its layer");
      Object.assign(entry, { size: first.size, mode: first.mode, mtimeUs: first.mtimeUs });
    } else if (entry.type === "file") {
      this.files.set(entry.path, entry);
    }
    this.expectContent(entry, isLink, storedBytes, first);
  }

  private parseEntry(block: Buffer, flag: string): Entry | undefined {
    const { overrides } = this;
    const prefix = block[262] === 0 ? textAt(block, 345, 155) : "";
    const tarName = fromRawBytes(
      overrides.get("GNU.sparse.name") ?? overrides.get("path") ?? (prefix ? `${prefix}/` : "") + textAt(block, 0, 100),
    );
    const path = fromTarName(tarName);
    const mode = numberAt(block, 100, 8) & 0o7777;
    if (flag === "5") return path === undefined || isOutside(path) ? undefined : directoryEntry(path, mode);
    if (path === undefined) throw unsafeArchive(tarName, "would replace the target itself");
    if (!"0127".includes(flag)) throw unsafeArchive(path, "is not a file, directory or link");

    const paxTime = overrides.get("mtime");
    const mtimeUs = paxTime === undefined ? numberAt(block, 136, 12) * 1e6 : parseMicroseconds(paxTime);
    const linkName = (): string => fromRawBytes(overrides.get("linkpath") ?? textAt(block, 157, 100));
    if (flag === "2") {
      const target = linkName();
      if (!target || target.includes("\0") || target.length > limits.pathLength) {
        throw unsafeArchive(path, "is a symlink without a usable target");
      }
      return { path, type: "symlink", mode: 0o777, size: 0, mtimeUs, target, hardLinkTo: undefined };
    }
    const size = overrides.has("size") ? Number(overrides.get("size")) : numberAt(block, 124, 12);
    if (!Number.isSafeInteger(size) || size < 0) throw malformed("an entry's size is not a number");
    if (size > limits.fileBytes) throw new BentoError("LIMIT", `${path} is larger than the limit of 1 TiB`);
    const firstName = flag === "1" ? linkName() : fromRawBytes(overrides.get(PAX_HARD_LINK) ?? "");
    const hardLinkTo = firstName ? fromTarName(firstName) : undefined;
    return { path, type: "file", mode, size, mtimeUs, target: undefined, hardLinkTo };
  }

  /** For a sparse entry, gives it its real size and returns the size of its map and data. */
  private takeSparseRecords(entry: Entry): number | undefined {
    const { overrides } = this;
    if (!overrides.has("GNU.sparse.major") && !overrides.has("GNU.sparse.size")) return undefined;
    const [storedBytes, size] = [entry.size, Number(overrides.get("GNU.sparse.realsize"))];
    if (overrides.get("GNU.sparse.major") !== "1" || !Number.isSafeInteger(size) || size < 0) {
      throw malformed("a sparse file is not in GNU's format 1.0");
    }
    if (size > limits.fileBytes) throw new BentoError("LIMIT", `${entry.path} is larger than the limit of 1 TiB`);
    entry.size = size;
    return storedBytes;
  }

  private expectContent(entry: Entry, isLink: boolean, storedBytes: number | undefined, first?: Entry): void {
    const sink = this.visit(entry, first);
    if (storedBytes === undefined) this.expect(isLink ? 0 : entry.size, sink);
    else this.expect(storedBytes, sink && expandSparse(sink, entry.size));
  }

  private expect(size: number, sink: ContentSink | undefined): void {
    this.sink = sink;
    this.contentLeft = size;
    this.paddingLeft = paddingAfter(size);
    if (size === 0) sink?.end();
  }

  private metadataSink(flag: string): ContentSink {
    let text = "";
    return {
      write: (chunk) => {
        text += chunk.toString("latin1");
      },
      end: () => {
        if (flag === "x") parsePax(text, this.overrides);
        else if (flag !== "g") this.overrides.set(flag === "L" ? "path" : "linkpath", text.split("\0", 1)[0] ?? "");
      },
    };
  }
}

function parsePax(text: string, into: Map<string, string>): void {
  for (let at = 0; at < text.length; ) {
    const space = text.indexOf(" ", at);
    const equals = text.indexOf("=", space);
    const end = at + Number(text.slice(at, space));
    if (!(space > at && equals > space && end > equals && text[end - 1] === "\n")) throw malformed("a bad PAX record");
    into.set(text.slice(space + 1, equals), text.slice(equals + 1, end - 1));
    at = end;
  }
}

function parseMicroseconds(text: string): number {
  const [, seconds, fraction = ""] = /^(-?\d{1,15})(?:\.(\d*))?$/.exec(text) ?? [];
  if (seconds === undefined) throw malformed("an entry's time is not a number");
  return Number(seconds + fraction.slice(0, 6).padEnd(6, "0"));
}

function fromRawBytes(raw: string): string {
  return /[\x80-\xff]/.test(raw) ? decodeName(Buffer.from(raw, "latin1")) : raw;
}

function textAt(block: Buffer, start: number, length: number): string {
  let end = start;
  while (end < start + length && block[end] !== 0) end++;
  return end === start ? "" : block.toString("latin1", start, end);
}

/** An octal field, or GNU's base-256 when the top bit is set. */
function numberAt(block: Buffer, start: number, length: number): number {
  const binary = (block[start] as number) >= 0x80;
  let value = 0;
  for (let at = binary ? start + 1 : start; at < start + length; at++) {
    const byte = block[at] as number;
    if (binary) value = value * 256 + byte;
    else if (byte >= 48 && byte <= 55) value = value * 8 + byte - 48;
    else if (byte !== 0 && byte !== 32) throw malformed("a header holds a bad number");
  }
  return value;
}
