import { isUtf8 } from "node:buffer";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { messageOf, toBentoError } from "../errors.ts";
import type { Label } from "../format/label.ts";
import { tempName } from "../fs/atomic.ts";
import { toNative } from "../fs/names.ts";
import { inside } from "../fs/paths.ts";
import { extensions } from "./catalog.ts";
import type { ExtensionContext, Folder, Move } from "./extension.ts";
import { linkStatOf, realPath } from "./files.ts";
import { listFolders } from "./folders.ts";
import { relocateGit } from "./git/relocate.ts";
import { openHost } from "./host.ts";
import { adviseOnBuilds } from "./languages/old-path.ts";
import { platformChange } from "./platform.ts";
import { resumeCommand } from "./transcripts/sessions.ts";

/** Scripts and path files are small; anything larger is a program. */
const MAX_EDIT_BYTES = 1024 * 1024;

export interface Relocation {
  /** Workspace files that no longer equal the checkpoint's. */
  changed: string[];
  advice: string[];
  resume?: string | undefined;
}

/** Adapts an opened workspace to its new path, and says what cannot work here as it is. Safe to repeat. */
export async function relocate(context: ExtensionContext, label: Label): Promise<Relocation> {
  const host = openHost(context);
  const changed = new Set<string>();
  const advice = new Set<string>();
  let folders: Folder[] | undefined;

  /** Swaps by rename, since the file may be a hard link into a package manager's store. */
  const replace = (path: string, old: fs.Stats, create: (temp: string) => void): void => {
    const file = join(host.dir, path);
    // A checkpoint chooses the symlinks on the way, and must not steer a write out of the workspace.
    if (inside(host.dir, realPath(dirname(file))) === undefined) return;
    const temp = join(dirname(file), tempName());
    try {
      create(temp);
      if (process.getuid?.() === 0) fs.lchownSync(temp, old.uid, old.gid);
      if (old.isFile()) fs.chmodSync(temp, old.mode & 0o7777);
      fs.lutimesSync(temp, old.atimeMs / 1000, old.mtimeMs / 1000);
      fs.renameSync(temp, toNative(file));
      changed.add(path);
    } finally {
      fs.rmSync(temp, { force: true });
    }
  };

  const move: Move = {
    host,
    from: label.origin,
    platforms: platformChange(label),
    get folders() {
      folders ??= listFolders(host.dir);
      return folders;
    },
    edit(path, change) {
      const stat = linkStatOf(join(host.dir, path));
      if (!stat?.isFile() || stat.size > MAX_EDIT_BYTES) return;
      const bytes = fs.readFileSync(toNative(join(host.dir, path)));
      if (bytes.includes(0) || !isUtf8(bytes)) return;
      const text = change(bytes.toString());
      if (text !== bytes.toString()) replace(path, stat, (temp) => fs.writeFileSync(temp, text, { flag: "wx" }));
    },
    relink(path, oldDir) {
      const stat = linkStatOf(join(host.dir, path));
      const target = stat?.isSymbolicLink() ? fs.readlinkSync(toNative(join(host.dir, path))) : undefined;
      const rest = inside(oldDir, target);
      const adapted = inside(oldDir, host.dir) !== undefined && inside(host.dir, target) !== undefined;
      if (stat && rest !== undefined && !adapted)
        replace(path, stat, (temp) => fs.symlinkSync(join(host.dir, rest), temp));
    },
    advise: (text) => void advice.add(text),
  };

  for (const step of [
    { name: "git", relocate: relocateGit },
    { name: "build", relocate: adviseOnBuilds },
    ...extensions,
  ]) {
    context.signal?.throwIfAborted();
    try {
      step.relocate?.(move);
    } catch (error) {
      if (toBentoError(error).code === "DISK_FULL") throw error;
      advice.add(`The ${step.name} files could not all be adapted to this path: ${messageOf(error)}`);
    }
  }
  const resume = resumeCommand(host, label);
  host.flush();
  return { changed: [...changed].sort(), advice: [...advice], resume };
}
