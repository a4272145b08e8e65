import * as fs from "node:fs";
import { BentoError, errno } from "../errors.ts";
import { type Entry, isOutside, NO_STAMP, type Stamp, unsafeArchive } from "../format/entry.ts";
import { type Stamps, stampsFrom } from "../format/stamps.ts";
import { type Times, timeReader } from "../format/times.ts";
import { readFully, setFileTime, writeFully, writeSparsely } from "../fs/io.ts";
import { parentOf, toNative } from "../fs/names.ts";
import { assertNameFits, nameCollision } from "../fs/portable-names.ts";
import { openBlob, type StoredBlob } from "../oci/blob-reader.ts";
import { digestOf, hexOf } from "../oci/spec.ts";
import { addEntries, type EntryCount } from "./entry-count.ts";
import { readShard } from "./shard-reader.ts";
import type { ContentSink } from "./tar-reader.ts";

/** Free space is checked only for files this large. For a smaller one, the write itself fails quickly. */
const CHECK_ROOM_FROM_BYTES = 64 * 1024 * 1024;
const BEST_GZIP_RATIO = 1032;
/** A checkpoint does not say where a file had holes, so one this large gets them wherever it has long runs of zeros. */
const SPARSE_FROM_BYTES = 1024 * 1024;

export interface Owner {
  uid: number;
  gid: number;
}

/** A private folder where files are made before they replace anything. It holds no symlinks until all are made. */
export interface Staging {
  root: string;
  owner: Owner | undefined;
  /** False gives files the current time. */
  keepTimes: boolean;
}

/** A sink with an open file, which `close` releases if the content never ends. */
interface FileSink extends ContentSink {
  close(): void;
}

export interface UnpackJob {
  blob: StoredBlob;
  /** What the written files get instead of the times in the tar. The result's entries keep those. */
  times?: Times | undefined;
  /** For a shard whose entries are not known yet. */
  count?: EntryCount | undefined;
  /** Where files are written. Without it the shard is only listed and compared. */
  staging?: Staging | undefined;
  /** The files to write, each with the path to stage it as. When absent: all of them, and the folders too. */
  write?: Map<string, string> | undefined;
  /** Files to compare instead, each with the path on disk to compare it with. */
  compare?: Map<string, string> | undefined;
}

export interface UnpackedShard {
  entries: Entry[];
  /** Of the files that were written. */
  stamps: Stamps;
  /** The compared files whose bytes differ. */
  differing: string[];
}

/** Where a checkpoint's path is staged. Outside files get flat names, since their paths may be another system's. */
export function stagedPath({ root }: Pick<Staging, "root">, path: string): string {
  return isOutside(path) ? `${root}/outside/${hexOf(digestOf(path))}` : `${root}/in/${path}`;
}

function assertRoomFor({ root }: Staging, { path, size }: Entry, blob: StoredBlob): void {
  const reader = openBlob(blob);
  const blobBytes = reader.size;
  reader.close();
  // Zeros take no room, so all that is sure is the compressed size, if the blob can hold such a file at all.
  const atLeast = size <= blobBytes * BEST_GZIP_RATIO ? Math.min(size, blobBytes) : size;
  const { blocks, bfree, bsize } = fs.statfsSync(root);
  // Some network file systems report no size at all.
  if (blocks === 0 || atLeast <= bfree * bsize) return;
  throw new BentoError("DISK_FULL", `${path} needs ${size} bytes, and the disk has ${bfree * bsize} free`, {
    hint: "Free some space, or leave the file's layer out with --skip-layers.",
  });
}

/** Where case counts, only the checkpoint itself can have taken a name in the staging area. */
function nameIsTaken({ root }: Staging, path: string, cause: unknown): BentoError {
  if (!isOutside(path) && fs.existsSync(`${root}/IN`)) return nameCollision(path);
  return unsafeArchive(path, errno(cause) === "ENOTDIR" ? "lies under a symlink or file" : "is there twice");
}

/** Writes one new file with its mode, time and owner. Its folder must exist. */
export function stageFile(staging: Staging, entry: Entry, onDone?: (stamp: Stamp) => void): FileSink {
  let fd: number | undefined;
  try {
    fd = fs.openSync(toNative(stagedPath(staging, entry.path)), "wx", entry.mode & 0o777);
  } catch (error) {
    throw ["EEXIST", "ENOTDIR", "EISDIR"].includes(errno(error) ?? "")
      ? nameIsTaken(staging, entry.path, error)
      : error;
  }
  const file = fd;
  const mayHaveHoles = entry.size >= SPARSE_FROM_BYTES;
  let size = 0;
  const close = (): void => {
    if (fd !== undefined) fs.closeSync(fd);
    fd = undefined;
  };
  return {
    write(chunk) {
      if (mayHaveHoles) writeSparsely(file, chunk, size);
      else writeFully(file, chunk, size);
      size += chunk.length;
    },
    hole(length) {
      size += length;
      fs.ftruncateSync(file, size);
    },
    end() {
      if (mayHaveHoles) fs.ftruncateSync(file, size);
      if (staging.owner) fs.fchownSync(file, staging.owner.uid, staging.owner.gid);
      if (staging.keepTimes) setFileTime(file, entry.mtimeUs);
      let stat = fs.fstatSync(file);
      if ((stat.mode & 0o7777) !== entry.mode) {
        fs.fchmodSync(file, entry.mode);
        stat = fs.fstatSync(file);
      }
      close();
      onDone?.({ ctimeUs: stat.ctimeMs * 1000, ino: stat.ino });
    },
    close,
  };
}

/** Makes folders in a staging area, each once. */
export function folderMaker(staging: Staging): (folder: string) => void {
  const made = new Set([""]);
  const make = (folder: string): void => {
    if (made.has(folder)) return;
    make(parentOf(folder));
    try {
      fs.mkdirSync(toNative(stagedPath(staging, folder)));
    } catch (error) {
      if (errno(error) !== "EEXIST") throw errno(error) === "ENOTDIR" ? nameIsTaken(staging, folder, error) : error;
    }
    made.add(folder);
  };
  return make;
}

function comparer(onDisk: string, size: number, onDifference: () => void): FileSink {
  let fd: number | undefined;
  let position = 0;
  const close = (): void => {
    if (fd !== undefined) fs.closeSync(fd);
    fd = undefined;
  };
  const differs = (): void => {
    close();
    onDifference();
  };
  try {
    fd = fs.openSync(toNative(onDisk), fs.constants.O_RDONLY | (fs.constants.O_NONBLOCK ?? 0));
    const stat = fs.fstatSync(fd);
    if (!stat.isFile() || stat.size !== size) differs();
  } catch {
    differs();
  }
  return {
    write(chunk) {
      if (fd === undefined) return;
      const actual = Buffer.allocUnsafe(chunk.length);
      if (readFully(fd, actual, position) !== chunk.length || !actual.equals(chunk)) differs();
      position += chunk.length;
    },
    end: close,
    close,
  };
}

/** Stages or compares a shard's regular files. Links and folders' modes are left to the caller, who sees all shards. */
export async function unpackShard(job: UnpackJob, checkAborted: () => void): Promise<UnpackedShard> {
  const { staging, write, compare } = job;
  const makeFolder = staging && folderMaker(staging);
  const stamps: Stamp[] = [];
  const differing: string[] = [];
  const nextTime = job.times === undefined ? undefined : timeReader(job.times);
  let open: FileSink | undefined;
  const visit = (entry: Entry, contentOf: Entry | undefined): ContentSink | undefined => {
    const position = stamps.push(NO_STAMP) - 1;
    const { path } = entry;
    const mtimeUs = nextTime && entry.type !== "directory" ? nextTime() : entry.mtimeUs;
    const onDisk = compare?.get(path);
    if (entry.type === "directory" && !write && makeFolder) {
      assertNameFits(path);
      makeFolder(path);
    }
    if (entry.type !== "file" || contentOf) return undefined;
    if (onDisk !== undefined) {
      open = comparer(onDisk, entry.size, () => differing.push(path));
    } else if (staging && (write?.has(path) ?? true)) {
      const as = write?.get(path) ?? path;
      if (!isOutside(as)) {
        assertNameFits(as);
        makeFolder?.(parentOf(as));
      }
      if (entry.size >= CHECK_ROOM_FROM_BYTES) assertRoomFor(staging, entry, job.blob);
      open = stageFile(staging, as === path && !nextTime ? entry : { ...entry, path: as, mtimeUs }, (stamp) => {
        stamps[position] = stamp;
      });
    } else {
      open = undefined;
    }
    return open;
  };
  let counted = 0;
  const betweenChunks = async (): Promise<void> => {
    checkAborted();
    if (job.count) await addEntries(job.count, stamps.length - counted, checkAborted);
    counted = stamps.length;
  };
  try {
    const entries = await readShard(job.blob, visit, betweenChunks);
    await betweenChunks();
    return { entries, stamps: stampsFrom(stamps), differing };
  } finally {
    open?.close();
  }
}
