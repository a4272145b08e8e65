import { lstatSync, type Stats, statSync } from "node:fs";
import { isMissing } from "../../../errors.ts";
import { linkStatOf } from "../../../extensions/files.ts";
import { isGitDirectory, isImmutable, isTemporary } from "../../../extensions/git/layout.ts";
import { isRacy, sameMetadata, sameTime } from "../../../format/entry.ts";
import { readNames } from "../../../fs/io.ts";
import { toNative } from "../../../fs/names.ts";
import type { LiveFolder, Source } from "../../../workspace/live-folders.ts";
import type { Scan } from "../../../workspace/scan.ts";
import { describe, type Found, readTarget } from "../../../workspace/walk.ts";
import { keepUnixMetadata } from "../../../workspace/windows.ts";

export type Listing = Map<string, Found>;

interface Place {
  source: Source;
  /** Relative to the source: empty, or ending in a slash. */
  prefix: string;
}

export function isSameFile(a: Found, b: Found | undefined): boolean {
  if (a.type === "directory" || b === undefined) return a.type === b?.type;
  return a.ino === b.ino && sameTime(a.ctimeUs, b.ctimeUs) && sameMetadata({ ...a, hardLinkTo: b.hardLinkTo }, b);
}

export function isSameListing(a: Listing, b: Listing): boolean {
  return a.size === b.size && [...a.values()].every((found) => isSameFile(found, b.get(found.path)));
}

/**
 * Lists a live folder again and again. Of a repository's objects it reads only the folders that have changed, so
 * that a listing fits between two git commands.
 */
export class Lister {
  /** Git's locks and unfinished files, as of the last `mutable`. */
  temporary: { path: string; ctimeMs: number }[] = [];
  /** Whether a file was deleted under the listings since the last `mutable`. */
  missedOne = false;
  private readonly folder: LiveFolder;
  private readonly scan: Scan;
  private objectFolders: Place[] = [];
  private readonly names = new Map<string, { stat: Stats; names: string[] }>();
  private readonly immutable: Listing = new Map();

  constructor(folder: LiveFolder, scan: Scan) {
    this.folder = folder;
    this.scan = scan;
  }

  /** Everything but the content of git's `objects` folders. */
  mutable(): Listing {
    const listing: Listing = new Map();
    [this.temporary, this.objectFolders, this.missedOne] = [[], [], false];
    for (const source of this.folder.sources) {
      if (!linkStatOf(source.dir)) continue;
      if (source.isObjects) this.objectFolders.push({ source, prefix: "" });
      else this.list({ source, prefix: "" }, listing, false);
    }
    return listing;
  }

  /** The content of the `objects` folders that `mutable` met: loose objects, then the packs that they move into. */
  objects(listing: Listing = new Map()): Listing {
    for (const place of this.objectFolders) this.list(place, listing, true);
    return listing;
  }

  private list({ source, prefix }: Place, listing: Listing, inObjects: boolean): void {
    const names = this.attempt(() => this.namesIn(`${source.dir}/${prefix}`, inObjects)) ?? [];
    const hasObjects = !inObjects && !this.folder.server && (isGitDirectory(names) || prefix.endsWith("lfs/"));
    for (const name of names) {
      const path = prefix + name;
      if (source.skip(path)) continue;
      const found = this.attempt(() => this.look(source, path, inObjects && isImmutable(name)));
      if (!found) continue;
      // Checkpoints hold no folders outside the workspace.
      if (found.type !== "directory" || source.layer === undefined) listing.set(found.path, found);
      if (found.type !== "directory") continue;
      const place = { source, prefix: `${path}/` };
      if (hasObjects && name === "objects") this.objectFolders.push(place);
      else this.list(place, listing, inObjects);
    }
  }

  private namesIn(dir: string, mayRemember: boolean): string[] {
    if (!mayRemember) return readNames(dir);
    const [readAt, stat, known] = [Date.now(), statSync(toNative(dir)), this.names.get(dir)];
    if (known?.stat.ino === stat.ino && known.stat.ctimeMs === stat.ctimeMs) return known.names;
    const names = readNames(dir).sort();
    if (!isRacy(stat.ctimeMs * 1000, readAt)) this.names.set(dir, { stat, names });
    return names;
  }

  private look(source: Source, rest: string, isImmutable: boolean): Found | undefined {
    const { scan } = this;
    const path = source.stored + rest;
    const scanned = scan.found.get(path);
    const known = isImmutable ? (this.immutable.get(path) ?? scanned) : undefined;
    if (known) return known;

    const absolute = `${source.dir}/${rest}`;
    if (!scanned && !this.folder.server && isTemporary(rest)) {
      this.temporary.push({ path: rest, ctimeMs: linkStatOf(absolute)?.ctimeMs ?? Date.now() });
      return undefined;
    }
    const stat = lstatSync(toNative(absolute));
    const isOutside = source.layer !== undefined;
    const isLink = stat.isSymbolicLink() && !isOutside;
    const layer = source.layer ?? scanned?.layer ?? scan.layerFor(path, stat.isDirectory());
    if (layer === undefined || !(stat.isFile() || stat.isDirectory() || isLink)) return undefined;
    const found = describe(path, layer, stat, isLink ? readTarget(toNative(absolute)) : undefined);
    found.hardLinkTo = scanned?.ino === found.ino ? scanned.hardLinkTo : undefined;
    if (isOutside) found.source = absolute;
    keepUnixMetadata(source.dir, [found], [], process.platform);
    if (scanned?.described) found.mode = scanned.mode;
    if (isImmutable && found.type === "file") this.immutable.set(path, found);
    return found;
  }

  /** What cannot be read is left out: the scan has reported it. */
  private attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof Error && "syscall" in error)) throw error;
      this.missedOne ||= isMissing(error);
      return undefined;
    }
  }
}
