import { createHash } from "node:crypto";
import { join } from "node:path";
import { gitIndexEntries } from "../../config/git-tracking.ts";
import { encodeName } from "../../fs/names.ts";
import { type GitObjects, type HashName, readBounded } from "./objects.ts";

/** In an index entry, the mode is followed by the owner, the group and the size, and then the id. */
const MODE_BEFORE_ID = 16;

/** The versions that one repository has of its files: those in its index and in its HEAD commit. */
export class TrackedFiles {
  readonly hash: HashName;
  private readonly idBytes: number;
  private readonly objects: GitObjects;
  private readonly index: Buffer;
  /** Where in `index` each name's ids are. A path in conflict has several. */
  private readonly staged = new Map<string, number[]>();
  /** By folder. Names here are bytes, held as Latin-1. */
  private readonly trees = new Map<string, Map<string, Buffer>>();
  private readonly head: string | undefined;

  constructor(gitDir: string, head: string | undefined, objects: GitObjects) {
    // HEAD has no id before the first commit, or where refs are in the reftable format.
    const config = head === undefined ? readBounded(join(gitDir, "config"))?.toString() : undefined;
    this.hash = head?.length === 64 || /^\s*objectformat\s*=\s*sha256/im.test(config ?? "") ? "sha256" : "sha1";
    this.idBytes = this.hash === "sha1" ? 20 : 32;
    this.objects = objects;
    this.head = head;
    this.index = readBounded(join(gitDir, "index")) ?? Buffer.alloc(0);
    for (const { name, idAt } of gitIndexEntries(this.index, this.idBytes)) {
      if (!this.staged.get(name)?.push(idAt)) this.staged.set(name, [idAt]);
    }
  }

  /** Blob ids for a path from the repository's root. The objects need not exist. */
  versionsOf(path: string): string[] {
    const name = encodeName(path).toString("latin1");
    const staged = this.staged.get(name)?.map((at) => this.index.subarray(at, at + this.idBytes)) ?? [];
    const ids = [...staged, this.committed(name)];
    return [...new Set(ids.flatMap((id) => id?.toString("hex") ?? []))];
  }

  private committed(path: string): Buffer | undefined {
    const slash = path.lastIndexOf("/");
    const folder = path.slice(0, Math.max(0, slash));
    let tree = this.trees.get(folder);
    if (!tree) {
      const id = folder === "" ? this.rootTree() : this.committed(folder)?.toString("hex");
      tree = parseTree((id && this.objects.read(id)) || Buffer.alloc(0), this.idBytes);
      this.trees.set(folder, tree);
    }
    return tree.get(path.slice(slash + 1));
  }

  private rootTree(): string | undefined {
    const commit = this.head && this.objects.read(this.head)?.toString("latin1", 0, 80);
    return /^tree ([\da-f]+)\n/.exec(commit ?? "")?.[1];
  }
}

/** Each entry is `MODE NAME`, a zero byte and an id. */
function parseTree(tree: Buffer, idBytes: number): Map<string, Buffer> {
  const entries = new Map<string, Buffer>();
  for (let at = 0, end = tree.indexOf(0); end >= 0; end = tree.indexOf(0, at)) {
    const entry = tree.toString("latin1", at, end);
    at = end + 1 + idBytes;
    entries.set(entry.slice(entry.indexOf(" ") + 1), tree.subarray(end + 1, at));
  }
  return entries;
}

/** A digest of the paths, modes and content that an index lists, without the file times that git keeps refreshing. */
export function stagedContent(index: Buffer | undefined, idBytes: number): string {
  const hash = createHash("sha256");
  for (const { name, idAt } of index ? gitIndexEntries(index, idBytes) : []) {
    const bytes = index as Buffer;
    hash.update(`${name}\0${bytes.readUInt32BE(idAt - MODE_BEFORE_ID)}\0`).update(bytes.subarray(idAt, idAt + idBytes));
  }
  return hash.digest("hex");
}
