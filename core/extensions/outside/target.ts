import { chownSync, mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { BentoError } from "../../errors.ts";
import { toNative } from "../../fs/names.ts";
import { inside } from "../../fs/paths.ts";
import type { Target } from "../extension.ts";
import { isPlainPath, linkStatOf, statOf } from "../files.ts";
import type { Host } from "../host.ts";

export function refusal(reason: string): BentoError {
  return new BentoError("UNSAFE_ARCHIVE", reason);
}

/**
 * The file that a target names, once it is known that writing there follows no symlink that a checkpoint chose.
 * The root may be a symlink, as with managed dotfiles, unless it lies in the workspace, whose links just arrived.
 */
export function checkedPath(host: Host, { root, path }: Target): string {
  if (!isPlainPath(path)) throw refusal("its path leads out of its folder");
  const file = join(root, path);
  const trusted = inside(host.dir, root) === undefined ? root : host.dir;
  for (let step = file; inside(trusted, step); step = dirname(step)) {
    const stat = linkStatOf(step);
    if (stat?.isSymbolicLink()) throw refusal(`${step} is a symlink`);
    if (stat && !(step === file ? stat.isFile() : stat.isDirectory())) throw refusal(`${step} is in the way`);
  }
  return file;
}

/** Creates the missing folders above a file, for their user alone. */
export function makeParents(file: string): void {
  const dir = dirname(file);
  if (statOf(dir)) return;
  makeParents(dir);
  mkdirSync(toNative(dir), { recursive: true, mode: 0o700 });
  handOver(dir);
}

/** What root writes into someone's home must be theirs, or their agent cannot append to it. A replaced file keeps its owner. */
export function handOver(path: string, replaces?: string): void {
  if (process.getuid?.() !== 0) return;
  const model = (replaces && statOf(replaces)) || statOf(dirname(path));
  if (model && (model.uid !== 0 || model.gid !== 0)) chownSync(toNative(path), model.uid, model.gid);
}
