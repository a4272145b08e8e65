import { closeSync, lstatSync, openSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join, relative, resolve, sep } from "node:path";
import { readFully } from "../fs/io.ts";

// Read from git's index: git may not be installed, and running it would run the workspace's own configuration.

const HEADER_BYTES = 12;
const STAT_BYTES = 40;
const EXTENDED_FLAG = 0x4000;
const FIRST_READ_BYTES = 32 * 1024;

/** Whether the repository that `dir` is in has the file `name` of `dir` in its index. */
export function isTrackedByGit(dir: string, name: string): boolean {
  try {
    let root = dir;
    while (!lstatSync(join(root, ".git"), { throwIfNoEntry: false })) {
      if (dirname(root) === root) return false;
      root = dirname(root);
    }
    const dotGit = join(root, ".git");
    const gitDir = statSync(dotGit).isFile() ? resolve(root, smallText(dotGit).replace(/^gitdir: /, "")) : dotGit;
    const config = smallText(resolve(gitDir, smallText(join(gitDir, "commondir")), "config"));
    const hashBytes = /^\s*objectformat\s*=\s*sha256/im.test(config) ? 32 : 20;
    const path = Buffer.from(relative(root, join(dir, name)).replaceAll(sep, "/"));
    // A split index keeps most of its entries in a second file.
    const indexes = readdirSync(gitDir).filter((file) => /^(?:index|sharedindex\.\w+)$/.test(file));
    return indexes.some((file) => indexHolds(join(gitDir, file), path, hashBytes));
  } catch {
    // Git could not read this repository either.
    return false;
  }
}

function smallText(file: string): string {
  return statSync(file, { throwIfNoEntry: false })?.isFile() ? readFileSync(file, "utf8").trim() : "";
}

/** Entries are sorted, so only the start of a large index is read. */
function indexHolds(file: string, path: Buffer, hashBytes: number): boolean {
  if (!statSync(file).isFile()) return false;
  const fd = openSync(file, "r");
  try {
    for (let size = FIRST_READ_BYTES; ; size *= 8) {
      const buffer = Buffer.allocUnsafe(size);
      const length = readFully(fd, buffer, 0);
      const answer = search(buffer.subarray(0, length), path, hashBytes);
      if (answer !== undefined || length < size) return answer === true;
    }
  } finally {
    closeSync(fd);
  }
}

/** Undefined if `bytes` end before the answer. */
function search(bytes: Buffer, path: Buffer, hashBytes: number): boolean | undefined {
  const wanted = path.toString("latin1");
  let seen = 0;
  for (const { name } of gitIndexEntries(bytes, hashBytes)) {
    if (name >= wanted) return name === wanted;
    seen++;
  }
  return seen < entryCount(bytes) ? undefined : false;
}

function entryCount(bytes: Buffer): number {
  return bytes.length < HEADER_BYTES || bytes.toString("latin1", 0, 4) !== "DIRC" ? 0 : bytes.readUInt32BE(8);
}

/** The entries that `bytes` hold whole: each name as Latin-1, and where its object id is. See gitformat-index(5). */
export function* gitIndexEntries(bytes: Buffer, hashBytes: number): Generator<{ name: string; idAt: number }> {
  let name = "";
  for (let left = entryCount(bytes), start = HEADER_BYTES; left > 0; left--) {
    const sharesPrefixes = bytes.readUInt32BE(4) === 4;
    let at = start + STAT_BYTES + hashBytes;
    if (at + 2 > bytes.length) return;
    at += bytes.readUInt16BE(at) & EXTENDED_FLAG ? 4 : 2;
    let dropped = sharesPrefixes ? -1 : name.length;
    for (let more = sharesPrefixes; more; at++) {
      const byte = bytes[at] ?? 0;
      dropped = (dropped + 1) * 128 + (byte & 127);
      more = byte >= 128;
    }
    const end = bytes.indexOf(0, at);
    if (end < 0) return;
    name = name.slice(0, name.length - dropped) + bytes.toString("latin1", at, end);
    yield { name, idAt: start + STAT_BYTES };
    start = sharesPrefixes ? end + 1 : start + ((end - start + 8) & ~7);
  }
}
