import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { syncDirectory, tempName } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import type { Delivery, Target } from "../extension.ts";
import { hashOf, readRange, statOf } from "../files.ts";
import { linesOf } from "../transcripts/transcript.ts";
import { comparableCopy, SIDE_FILES } from "./exports.ts";
import { timeOfContent } from "./session-times.ts";
import { checkedPath, handOver, makeParents } from "./target.ts";

const COMPARE_BYTES = 1024 * 1024;
/** Go bento stores no times, and agents clear out sessions that look this old. */
const NO_TIME_MS = 1000;

/** Gives a line, newline included, as it must be on this machine. */
export type Rewrite = (line: string, index: number) => string;

/** How file `a` stands to file `b`. "shorter" and "longer" mean that one starts with the other. */
export function compareFiles(a: string, b: string): "same" | "shorter" | "longer" | "different" {
  const [sizeA, sizeB] = [fs.statSync(toNative(a)).size, fs.statSync(toNative(b)).size];
  const common = Math.min(sizeA, sizeB);
  for (let at = 0; at < common; at += COMPARE_BYTES) {
    const length = Math.min(COMPARE_BYTES, common - at);
    if (!readRange(a, at, length).equals(readRange(b, at, length))) return "different";
  }
  return sizeA === sizeB ? "same" : sizeA < sizeB ? "shorter" : "longer";
}

/** Puts a staged file at its target, without losing what is newer there. Returns whether it wrote. */
export function placeFile(delivery: Delivery, staged: string, target: Target, rewrite?: Rewrite): boolean {
  const file = checkedPath(delivery.host, target);
  const exists = statOf(file) !== undefined;
  if (exists && (target.policy === "keep" || (delivery.keepLiveSessions && !target.policy))) return false;
  if (!rewrite) return merge(delivery, staged, file, target);
  makeParents(file);
  const rewritten = join(dirname(file), tempName());
  try {
    writeRewritten(staged, rewritten, rewrite);
    return merge(delivery, rewritten, file, target);
  } finally {
    fs.rmSync(toNative(rewritten), { force: true });
  }
}

function merge({ host, undo }: Delivery, incoming: string, file: string, { policy }: Target): boolean {
  if (!statOf(file)) return install(incoming, file);
  const relation = compareFiles(incoming, comparableCopy(host, file));
  if (relation === "same") return false;
  if (policy === "replace" || (policy === "memory" && undo)) return install(incoming, file);
  const changed = Math.max(
    ...["", "-wal"].map((suffix) => timeOfContent(host, file + suffix, changeTime(file + suffix))),
  );
  // A time loses its last digits on the way through a checkpoint.
  const localIsNewer = changed > changeTime(incoming) + 1;
  if (!file.endsWith(".jsonl")) {
    if (localIsNewer) host.note(`Kept ${file}, which is newer than the checkpoint's`);
    return !localIsNewer && install(incoming, file);
  }
  if (relation !== "different") return relation === "longer" && install(incoming, file);

  const older = localIsNewer ? incoming : file;
  const aside = `${file}.bento-${hashOf(`${statOf(older)?.size}:${Math.round(changeTime(older))}`).slice(0, 8)}`;
  const isNew = !statOf(aside);
  if (isNew) install(older, aside);
  host.note(`${file} went on differently here and in the checkpoint. The older line of it is kept as ${aside}`);
  return localIsNewer ? isNew : install(incoming, file);
}

function changeTime(file: string): number {
  const stat = statOf(file);
  return stat?.size ? stat.mtimeMs : 0;
}

/** Copies a file into place by rename, with its mode and time. */
export function install(source: string, file: string): true {
  makeParents(file);
  const temp = join(dirname(file), tempName());
  try {
    const { mode, mtimeMs } = fs.statSync(toNative(source));
    fs.copyFileSync(toNative(source), toNative(temp), fs.constants.COPYFILE_EXCL | fs.constants.COPYFILE_FICLONE);
    fs.chmodSync(toNative(temp), 0o600);
    const fd = fs.openSync(toNative(temp), "r+");
    try {
      fs.fchmodSync(fd, mode & 0o777);
      fs.futimesSync(fd, new Date(), (mtimeMs < NO_TIME_MS ? Date.now() : mtimeMs) / 1000);
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
    handOver(temp, file);
    // SQLite would replay the old database's log into the new one.
    for (const suffix of SIDE_FILES) fs.rmSync(toNative(file + suffix), { force: true });
    fs.renameSync(toNative(temp), toNative(file));
  } catch (error) {
    fs.rmSync(toNative(temp), { force: true });
    throw error;
  }
  if (file.isWellFormed()) syncDirectory(dirname(file));
  return true;
}

function writeRewritten(source: string, file: string, rewrite: Rewrite): void {
  const { mode, mtimeMs } = fs.statSync(toNative(source));
  const fd = fs.openSync(toNative(file), "wx", mode & 0o777);
  try {
    let index = 0;
    for (const bytes of linesOf(source)) {
      const line = bytes.toString();
      const changed = rewrite(line, index++);
      fs.writeFileSync(fd, changed === line ? bytes : changed);
    }
    fs.futimesSync(fd, new Date(), mtimeMs / 1000);
  } finally {
    fs.closeSync(fd);
  }
}

/** Changes the string values of one key in JSON text, and leaves every other byte as it is. */
export function replaceValues(json: string, key: string, change: (value: string) => string): string {
  return json.replace(new RegExp(`("${key}":\\s*)("(?:[^"\\\\]|\\\\.){0,4096}")`, "g"), (whole, start, quoted) => {
    try {
      const value = JSON.parse(quoted) as string;
      const changed = change(value);
      return changed === value ? whole : start + JSON.stringify(changed);
    } catch {
      return whole;
    }
  });
}
