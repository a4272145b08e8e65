import * as fs from "node:fs";
import { BentoError, errno, isMissing } from "../errors.ts";
import { directoryEntry, type Entry, isOutside, isRacy, limits, NO_STAMP, type Stamp } from "../format/entry.ts";
import { type Stamps, stampsFrom } from "../format/stamps.ts";
import { microseconds, readFully, writeFully } from "../fs/io.ts";
import { decodeName, toNative } from "../fs/names.ts";
import {
  createScanner,
  isCredentialContent,
  isCredentialFile,
  type Scanner,
  type ScanRules,
} from "../secrets/scan/scanner.ts";
import { findData, WINDOW_BYTES, windowsOf, ZEROS } from "./holes.ts";
import { Scrubber, type Secret, secretDigest, WINDOW_MARGIN, type WindowScans } from "./scrubber.ts";
import { ShardWriter, type WriterOptions, type WrittenShard } from "./shard-writer.ts";
import { encodeHeader, paddingAfter } from "./tar-header.ts";
import { encodeSparseMap } from "./tar-sparse.ts";

/** A larger credential file is scanned like any other: sealing holds a file in memory several times over. */
const MAX_SEALED_BYTES = 32 * 1024 * 1024;
const READ_ATTEMPTS = 3;

export interface PackItem {
  path: string;
  type: Entry["type"];
  /** Used for directories. Files are described as they are when read. */
  mode: number;
  /** Where the content is, when not at `path` in the workspace. */
  source?: string | undefined;
  hardLinkTo?: string | undefined;
  /** The mode, and for a symlink everything, on a disk that cannot hold them. */
  described?: Entry | undefined;
  scans?: WindowScans | undefined;
  /** The secrets, or the whole content, that are neither masked nor sealed. By `secretDigest`. */
  inGit?: string[] | undefined;
}

export interface PackJob extends WriterOptions {
  dir: string;
  /** In path order. */
  items: PackItem[];
  sealCredentials: boolean;
  scanRules: ScanRules | undefined;
}

export interface PackedShard extends WrittenShard {
  entries: Entry[];
  stamps: Stamps;
  /** Files left out of the shard, to be sealed. */
  credentials: { entry: Entry; stamp: Stamp; content: Uint8Array }[];
  scrubbed: { path: string; secrets: Secret[] }[];
  scans: [path: string, scans: WindowScans][];
  unreadable: string[];
  /** Files that were still changing after every attempt, and are packed as last read. */
  restless: string[];
  /** Whether the holes of some file are left out of the tar. */
  sparse?: boolean;
}

export async function packShard(job: PackJob, checkAborted: () => void): Promise<PackedShard> {
  const scanner = job.scanRules && (await createScanner(job.scanRules));
  const writer = new ShardWriter(job);
  try {
    return await new Packer(job, writer, scanner, checkAborted).run();
  } finally {
    writer.close();
  }
}

function unchanged(before: fs.BigIntStats, after: fs.BigIntStats): boolean {
  return before.ctimeNs === after.ctimeNs && before.mtimeNs === after.mtimeNs && before.size === after.size;
}

function stampOf(stat: fs.BigIntStats, readAtMs: number): Stamp {
  const ctimeUs = microseconds(stat.ctimeNs);
  return isRacy(ctimeUs, readAtMs) ? NO_STAMP : { ctimeUs, ino: Number(stat.ino) };
}

function fileEntry({ path, hardLinkTo, described }: PackItem, stat: fs.BigIntStats, size = Number(stat.size)): Entry {
  if (size > limits.fileBytes) throw new BentoError("LIMIT", `${path} is larger than the limit of 1 TiB`);
  const mode = described?.mode ?? Number(stat.mode) & 0o7777;
  return { path, type: "file", mode, size, mtimeUs: microseconds(stat.mtimeNs), target: undefined, hardLinkTo };
}

class Packer {
  private readonly job: PackJob;
  private readonly writer: ShardWriter;
  private readonly scanner: Scanner | undefined;
  private readonly checkAborted: () => void;
  private readonly buffer = Buffer.allocUnsafeSlow(WINDOW_BYTES + 2 * WINDOW_MARGIN);
  private readonly stamps: Stamp[] = [];
  private readonly firstNames = new Map<string, { entry: Entry; stamp: Stamp; ino: bigint }>();
  private readonly result: Omit<PackedShard, keyof WrittenShard | "stamps"> = {
    entries: [],
    credentials: [],
    scrubbed: [],
    scans: [],
    unreadable: [],
    restless: [],
  };

  constructor(job: PackJob, writer: ShardWriter, scanner: Scanner | undefined, checkAborted: () => void) {
    this.job = job;
    this.writer = writer;
    this.scanner = scanner;
    this.checkAborted = checkAborted;
  }

  async run(): Promise<PackedShard> {
    for (const item of this.job.items) {
      this.checkAborted();
      if (item.type === "directory") this.addEmpty(directoryEntry(item.path, item.mode), NO_STAMP);
      else if (item.type === "symlink") this.addSymlink(item);
      else {
        const fd = this.openFile(item);
        if (fd === undefined) continue;
        try {
          if (!this.addSmallFile(item, fd)) await this.addLargeFile(item, fd);
        } finally {
          fs.closeSync(fd);
        }
      }
      if (this.writer.isBehind) await this.writer.keepUp();
    }
    return { ...this.result, ...(await this.writer.finish()), stamps: stampsFrom(this.stamps) };
  }

  private sourceOf(item: PackItem): string | Buffer {
    return toNative(item.source ?? `${this.job.dir}/${item.path}`);
  }

  /** What has vanished or changed type since the walk is left to the next save. */
  private noteFailure(item: PackItem, error: unknown): void {
    const code = errno(error) ?? "";
    if (["EACCES", "EPERM", "EBUSY", "EIO"].includes(code)) this.result.unreadable.push(item.path);
    else if (!isMissing(error) && !["ELOOP", "EINVAL", "ENXIO", "EISDIR"].includes(code)) throw error;
  }

  private openFile(item: PackItem): number | undefined {
    const { O_RDONLY, O_NONBLOCK = 0, O_NOFOLLOW = 0 } = fs.constants;
    try {
      return fs.openSync(this.sourceOf(item), O_RDONLY | O_NONBLOCK | (isOutside(item.path) ? 0 : O_NOFOLLOW));
    } catch (error) {
      this.noteFailure(item, error);
      return undefined;
    }
  }

  private record(entry: Entry, stamp: Stamp): void {
    this.result.entries.push(entry);
    this.stamps.push(stamp);
  }

  private addEmpty(entry: Entry, stamp: Stamp, asLink = false): void {
    this.writer.writeHeader(encodeHeader(entry, asLink), entry.path, 0);
    this.record(entry, stamp);
  }

  private addSymlink(item: PackItem): void {
    if (item.described) {
      this.addEmpty({ ...item.described, mtimeUs: Math.floor(item.described.mtimeUs) }, NO_STAMP);
      return;
    }
    const readAt = Date.now();
    let stat: fs.BigIntStats;
    let target: string;
    try {
      stat = fs.lstatSync(this.sourceOf(item), { bigint: true });
      target = decodeName(fs.readlinkSync(this.sourceOf(item), "buffer"));
    } catch (error) {
      this.noteFailure(item, error);
      return;
    }
    const entry = { ...fileEntry(item, stat, 0), type: "symlink" as const, mode: 0o777, target };
    this.addEmpty(entry, stampOf(stat, readAt));
  }

  /** Packs a file that fits in one window, or seals a credential file. Returns false for any other. */
  private addSmallFile(item: PackItem, fd: number): boolean {
    for (let attempt = 1; ; attempt++) {
      const readAt = Date.now();
      const stat = fs.fstatSync(fd, { bigint: true });
      if (!stat.isFile() || this.addHardLink(item, stat)) return true;
      const size = Number(stat.size);
      if (size > WINDOW_BYTES && !(size <= MAX_SEALED_BYTES && this.isCredential(item, this.head(fd)))) return false;
      const room = size > WINDOW_BYTES ? Buffer.allocUnsafe(size) : this.buffer.subarray(0, size);
      const content = room.subarray(0, readFully(fd, room, 0));
      const stable = content.length === Number(stat.size) && unchanged(stat, fs.fstatSync(fd, { bigint: true }));
      if (!stable && attempt < READ_ATTEMPTS) continue;
      if (!stable) this.result.restless.push(item.path);

      const entry = fileEntry(item, stat, content.length);
      const stamp = stable ? stampOf(stat, readAt) : NO_STAMP;
      const isCredential = this.isCredential(item, content);
      if (isCredential && !item.inGit?.includes(secretDigest(content))) {
        this.result.credentials.push({ entry, stamp, content: new Uint8Array(content) });
        return true;
      }
      const scrubber = this.scanner && !isCredential ? new Scrubber(this.scanner, item) : undefined;
      scrubber?.scrub(content, 0, 0, content.length);
      this.writer.writeHeader(encodeHeader(entry), entry.path, entry.size);
      this.writer.write(content);
      this.writer.write(ZEROS.subarray(0, paddingAfter(content.length)));
      this.endFile(entry, stamp, stat, scrubber);
      return true;
    }
  }

  private head(fd: number): Buffer {
    return this.buffer.subarray(0, readFully(fd, this.buffer.subarray(0, 4096), 0));
  }

  private isCredential({ path }: PackItem, head: Buffer): boolean {
    return this.job.sealCredentials && (isCredentialFile(path) || isCredentialContent(head));
  }

  private addHardLink(item: PackItem, stat: fs.BigIntStats): boolean {
    const first = item.hardLinkTo === undefined ? undefined : this.firstNames.get(item.hardLinkTo);
    if (first?.ino !== stat.ino || (this.job.sealCredentials && isCredentialFile(item.path))) return false;
    this.addEmpty({ ...first.entry, path: item.path, hardLinkTo: item.hardLinkTo }, first.stamp, true);
    return true;
  }

  private async addLargeFile(item: PackItem, fd: number): Promise<void> {
    const rewind = await this.writer.mark();
    const readAt = Date.now();
    const stat = fs.fstatSync(fd, { bigint: true });
    const entry = fileEntry(item, stat);
    const scrubber = await this.stream(item, entry, fd, stat);
    if (unchanged(stat, fs.fstatSync(fd, { bigint: true }))) {
      this.endFile(entry, stampOf(stat, readAt), stat, scrubber);
      return;
    }
    // Compressing takes long enough for a busy file to change every time. A plain copy is far quicker.
    await rewind();
    const copyPath = `${this.job.output}.copy`;
    const copy = fs.openSync(copyPath, "w+", 0o600);
    try {
      const copied = await this.copyWhileStill(item, fd, copy);
      const ofCopy = fs.fstatSync(copy, { bigint: true });
      const copiedEntry = fileEntry(item, copied, Number(ofCopy.size));
      this.endFile(copiedEntry, NO_STAMP, copied, await this.stream(item, copiedEntry, copy, ofCopy));
    } finally {
      fs.closeSync(copy);
      fs.rmSync(copyPath);
    }
  }

  private async copyWhileStill(item: PackItem, fd: number, copy: number): Promise<fs.BigIntStats> {
    for (let attempt = 1; ; attempt++) {
      const stat = fs.fstatSync(fd, { bigint: true });
      fs.ftruncateSync(copy, 0);
      const data = await findData(fd, stat, this.buffer, this.checkAborted);
      if (data) fs.ftruncateSync(copy, Number(stat.size));
      for (const { offset, length } of windowsOf(data ?? [{ offset: 0, length: Number(stat.size) }])) {
        const read = readFully(fd, this.buffer.subarray(0, length), offset);
        writeFully(copy, this.buffer.subarray(0, read), offset);
        if (read < length) break;
      }
      if (unchanged(stat, fs.fstatSync(fd, { bigint: true }))) return stat;
      if (attempt === READ_ATTEMPTS) {
        this.result.restless.push(item.path);
        return stat;
      }
    }
  }

  private async stream(item: PackItem, entry: Entry, fd: number, stat: fs.BigIntStats): Promise<Scrubber | undefined> {
    const scrubber = this.scanner && new Scrubber(this.scanner, item, item.scans ?? {});
    const margin = scrubber ? WINDOW_MARGIN : 0;
    const data = await findData(fd, stat, this.buffer, this.checkAborted);
    const extents = data ?? [{ offset: 0, length: entry.size }];
    const map = data ? encodeSparseMap(extents, entry.size) : Buffer.alloc(0);
    const storedBytes = extents.reduce((sum, { length }) => sum + length, map.length);
    const header = encodeHeader(entry, false, data && storedBytes);
    this.writer.writeHeader(Buffer.concat([header, map]), entry.path, entry.size);
    if (data) this.result.sparse = true;
    for (const { offset: start, length } of windowsOf(extents)) {
      this.checkAborted();
      const end = start + length;
      const base = Math.max(0, start - margin);
      const view = this.buffer.subarray(0, Math.min(entry.size, end + margin) - base);
      // A short read means that the file shrank, which the caller sees and rewinds.
      view.fill(0, readFully(fd, view, base));
      scrubber?.scrub(view, base, start, end);
      this.writer.write(view.subarray(start - base, end - base));
      if (this.writer.isBehind) await this.writer.keepUp();
    }
    this.writer.write(ZEROS.subarray(0, paddingAfter(storedBytes)));
    return scrubber;
  }

  private endFile(entry: Entry, stamp: Stamp, stat: fs.BigIntStats, scrubber: Scrubber | undefined): void {
    this.record(entry, stamp);
    if (stat.nlink > 1n) this.firstNames.set(entry.path, { entry, stamp, ino: stat.ino });
    if (scrubber?.secrets.length) this.result.scrubbed.push({ path: entry.path, secrets: scrubber.secrets });
    if (scrubber && entry.size > WINDOW_BYTES) this.result.scans.push([entry.path, scrubber.scans]);
  }
}
