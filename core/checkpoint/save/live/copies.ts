import { chmodSync, constants, copyFileSync, lstatSync, mkdirSync, rmSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { errno, isMissing } from "../../../errors.ts";
import { isRacy, sameTime } from "../../../format/entry.ts";
import { microseconds, utimesValue } from "../../../fs/io.ts";
import { toNative } from "../../../fs/names.ts";
import type { Found } from "../../../workspace/walk.ts";
import type { Workspace } from "../../../workspace/workspace.ts";
import { isSameFile } from "./lister.ts";

/** Private copies of files that may change or go before they are packed. */
export class Copies {
  private readonly workspace: Workspace;
  private folder: string | undefined;
  private count = 0;
  private readonly made = new Map<string, { original: Found; copy: Found; isTrusted: boolean }>();

  constructor(workspace: Workspace) {
    this.workspace = workspace;
  }

  /** A copy of the file as it was listed. Undefined if it has changed or gone since. */
  exact(found: Found): Found | undefined {
    const known = this.made.get(found.path);
    if (known?.isTrusted && isSameFile(found, known.original)) return known.copy;
    return this.copy(found, true);
  }

  /** A copy of the file as it is now. Undefined if it has gone. */
  current(found: Found): Found | undefined {
    return this.exact(found) ?? this.copy(found, false);
  }

  /** For a file whose content never changes, any copy will do. */
  any(found: Found): Found | undefined {
    return this.made.get(found.path)?.copy ?? this.copy(found, false);
  }

  /** Where the latest copy of a workspace path is. */
  pathOf(path: string): string | undefined {
    return this.made.get(path)?.copy.source;
  }

  remove(): void {
    if (this.folder) rmSync(this.folder, { recursive: true, force: true });
    this.made.clear();
    this.folder = undefined;
  }

  private copy(found: Found, mustMatch: boolean): Found | undefined {
    if (found.type !== "file") return found;
    if (!this.folder) {
      this.folder = this.workspace.store.tempPath();
      mkdirSync(this.folder, { mode: 0o700 });
    }
    const from = toNative(found.source ?? `${this.workspace.dir}/${found.path}`);
    const source = join(this.folder, String(this.count++));
    const readAt = Date.now();
    try {
      const before = lstatSync(from, { bigint: true });
      const ctimeUs = microseconds(before.ctimeNs);
      const isAsListed = Number(before.ino) === found.ino && sameTime(ctimeUs, found.ctimeUs);
      if (!before.isFile() || (mustMatch && !isAsListed)) return undefined;
      copyFileSync(from, source, constants.COPYFILE_FICLONE);
      const after = lstatSync(from, { bigint: true, throwIfNoEntry: false });
      const isExact = isAsListed && after?.ino === before.ino && after.ctimeNs === before.ctimeNs;
      if (mustMatch && !isExact) {
        rmSync(source);
        return undefined;
      }
      chmodSync(source, found.mode);
      utimesSync(source, readAt / 1000, utimesValue(microseconds(before.mtimeNs)));
      const isTrusted = isExact && !isRacy(ctimeUs, readAt);
      const copy = { ...found, source, copied: true, ctimeUs: isTrusted ? found.ctimeUs : 0 };
      const earlier = this.made.get(found.path)?.copy.source;
      if (earlier) rmSync(earlier, { force: true });
      this.made.set(found.path, { original: found, copy, isTrusted });
      return copy;
    } catch (error) {
      if (isMissing(error)) return undefined;
      // Packing reports it as unreadable.
      if (errno(error) === "EACCES" || errno(error) === "EPERM") return found;
      throw error;
    }
  }
}
