import { createHash } from "node:crypto";
import { closeSync, ftruncateSync, openSync } from "node:fs";
import { promisify } from "node:util";
import { crc32, gunzip, gunzipSync, gzip, gzipSync, type ZlibOptions } from "node:zlib";
import { writeFully } from "../fs/io.ts";
import type { StoredBlob } from "../oci/blob-reader.ts";
import { appendRange, type Range, type Recipe } from "../oci/recipe.ts";
import type { BlobRef } from "../oci/spec.ts";
import { MEMBER_BYTES, toMember } from "./gzip-members.ts";
import { KnownMembers, memberKey } from "./known-members.ts";
import { ContentCutter, endsBefore, type MemberSizes } from "./member-cuts.ts";
import { BLOCK } from "./tar-header.ts";

/** Level 1 is quicker, and makes checkpoints a fifth larger. */
const LEVEL = 2;
/** A smaller member, such as a tar header, is not worth a range of its own. */
const LEAST_SHARED_MEMBER = 4096;
/** Stands in a recipe for the output file, until its digest is known. */
const OUTPUT = "";

const gzipInBackground = promisify(gzip);
const gunzipInBackground = promisify(gunzip);

export interface WriterOptions {
  output: string;
  /** With more than one thread, members compress in the background, and the caller awaits `keepUp`. */
  threads: number;
  memberSizes: MemberSizes;
  /** Earlier shards. A member that one of them has already is not compressed or written again. */
  bases: StoredBlob[];
}

export interface WrittenShard {
  digest: string;
  size: number;
  diffId: string;
  /** Set when it shares members with a base. The output file is then `pack`, and holds only the other members. */
  shared?: { recipe: Recipe; pack: BlobRef } | undefined;
}

/** A finished member: new, or found at `range`. */
interface Encoded {
  bytes: Buffer;
  range?: Range;
}

/** One spare byte keeps zlib from allocating a second buffer. */
function inflateOptions({ length }: Buffer): ZlibOptions {
  return { chunkSize: length + 1, maxOutputLength: length };
}

function deflateOptions({ length }: Buffer): ZlibOptions {
  return { level: LEVEL, chunkSize: Math.min(length + 128, MEMBER_BYTES / 4) };
}

function encode(content: Buffer, known: Encoded | undefined): Encoded {
  try {
    if (known && gunzipSync(known.bytes, inflateOptions(content)).equals(content)) return known;
  } catch {
    // The base is damaged there.
  }
  return { bytes: toMember(gzipSync(content, deflateOptions(content))) };
}

async function encodeInBackground(content: Buffer, known: Encoded | undefined): Promise<Encoded> {
  // What hardly compresses inflates in less time than it takes to hand it to another thread.
  if (known && known.bytes.length > 0.9 * content.length) return encode(content, known);
  const stored = known && (await gunzipInBackground(known.bytes, inflateOptions(content)).catch(() => undefined));
  if (known && stored?.equals(content)) return known;
  return { bytes: toMember(await gzipInBackground(content, deflateOptions(content))) };
}

/** Compresses and hashes a tar stream into a file. */
export class ShardWriter {
  private readonly options: WriterOptions;
  private readonly fd: number;
  private readonly known: KnownMembers | undefined;
  private blobHash = createHash("sha256");
  private tarHash = createHash("sha256");
  private packHash = createHash("sha256");
  private size = 0;
  private written = 0;
  private recipe: Recipe = [];
  /** Members are gathered here one after another, until the next might not fit. */
  private buffer: Buffer = Buffer.allocUnsafeSlow(2 * MEMBER_BYTES);
  private memberStart = 0;
  private filled = 0;
  private cutter: ContentCutter | undefined;
  private readonly encoding: { member: Promise<Encoded>; bytes: number; frees?: Buffer }[] = [];
  private bytesEncoding = 0;
  private readonly spareBuffers: Buffer[] = [];

  constructor(options: WriterOptions) {
    this.options = options;
    this.fd = openSync(options.output, "wx");
    this.known = options.bases.length > 0 ? new KnownMembers(options.bases) : undefined;
  }

  /** Starts an entry. A large file's header gets a member of its own, so that its name and time can change alone. */
  writeHeader(header: Buffer, path: string, contentBytes: number): void {
    const sizes = this.options.memberSizes;
    const isLarge = contentBytes >= sizes.largeFile;
    if (this.cutter || isLarge || endsBefore(sizes, this.filled, path, contentBytes + 3 * BLOCK)) this.endMember();
    this.cutter = undefined;
    this.write(header);
    if (!isLarge) return;
    this.endMember();
    this.cutter = new ContentCutter(sizes);
  }

  write(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      const cut = this.cutter?.nextEnd(bytes, at) ?? -1;
      const end = Math.min(cut < 0 ? bytes.length : cut, at + MEMBER_BYTES - this.filled);
      this.filled += bytes.copy(this.buffer, this.memberStart + this.filled, at, end);
      at = end;
      if (end === cut || this.filled === MEMBER_BYTES) this.endMember();
    }
  }

  get isBehind(): boolean {
    return this.bytesEncoding > this.options.threads * MEMBER_BYTES;
  }

  /** Waits until no more than `allowedBytes` are being compressed. */
  async keepUp(allowedBytes: number = this.options.threads * MEMBER_BYTES): Promise<void> {
    while (this.bytesEncoding > allowedBytes) {
      const { member, bytes, frees } = this.encoding.shift() as ShardWriter["encoding"][number];
      this.append(await member);
      this.bytesEncoding -= bytes;
      if (frees) this.spareBuffers.push(frees);
    }
  }

  /** Returns a function that takes back everything written after this call. Call it between entries. */
  async mark(): Promise<() => Promise<void>> {
    this.endMember();
    await this.keepUp(0);
    const { size, written } = this;
    const recipe = [...this.recipe];
    const [blobHash, tarHash, packHash] = [this.blobHash.copy(), this.tarHash.copy(), this.packHash.copy()];
    return async () => {
      await this.keepUp(0);
      ftruncateSync(this.fd, written);
      [this.size, this.written, this.recipe, this.filled] = [size, written, [...recipe], 0];
      [this.blobHash, this.tarHash, this.packHash] = [blobHash.copy(), tarHash.copy(), packHash.copy()];
    };
  }

  /** Ends the archive. */
  async finish(): Promise<WrittenShard> {
    if (this.cutter) this.endMember();
    this.cutter = undefined;
    this.write(Buffer.alloc(2 * BLOCK));
    this.endMember();
    await this.keepUp(0);
    const { size, written } = this;
    const shard = {
      digest: `sha256:${this.blobHash.digest("hex")}`,
      size,
      diffId: `sha256:${this.tarHash.digest("hex")}`,
    };
    if (written === size) return shard;
    const pack = { digest: `sha256:${this.packHash.digest("hex")}`, size: written };
    const recipe = this.recipe.map((range) => (range.source === OUTPUT ? { ...range, source: pack.digest } : range));
    return { ...shard, shared: { recipe, pack } };
  }

  close(): void {
    closeSync(this.fd);
    this.known?.close();
  }

  private endMember(): void {
    if (this.filled === 0) return;
    const content = this.buffer.subarray(this.memberStart, this.memberStart + this.filled);
    this.tarHash.update(content);
    this.filled = 0;
    const known =
      content.length < LEAST_SHARED_MEMBER ? undefined : this.known?.find(memberKey(crc32(content), content.length));
    if (this.options.threads === 1) {
      this.append(encode(content, known));
      return;
    }
    const pending: ShardWriter["encoding"][number] = {
      member: encodeInBackground(content, known),
      bytes: content.length,
    };
    this.encoding.push(pending);
    this.bytesEncoding += content.length;
    this.memberStart += content.length;
    if (this.memberStart <= MEMBER_BYTES) return;
    pending.frees = this.buffer;
    this.buffer = this.spareBuffers.pop() ?? Buffer.allocUnsafeSlow(2 * MEMBER_BYTES);
    this.memberStart = 0;
  }

  private append({ bytes, range }: Encoded): void {
    // Until a member is shared, the output file is the blob, and one hash serves for both.
    if (range && this.written === this.size) this.packHash = this.blobHash.copy();
    if (!range && this.written !== this.size) this.packHash.update(bytes);
    this.blobHash.update(bytes);
    this.size += bytes.length;
    appendRange(this.recipe, range ?? { source: OUTPUT, offset: this.written, length: bytes.length });
    if (range) return;
    writeFully(this.fd, bytes, this.written);
    this.written += bytes.length;
  }
}
