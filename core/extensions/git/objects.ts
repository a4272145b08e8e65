import { createHash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { inflateSync } from "node:zlib";
import { toNative } from "../../fs/names.ts";
import { MAX_OBJECT_BYTES, offsetInPack, readFromPack } from "./pack-file.ts";

// Read from git's files: sandboxes often have no git, and git would also see objects that are not being saved.

const OBJECT_FILE = /(?:^|\/)objects\/(?:([\da-f]{2})\/([\da-f]{38}|[\da-f]{62})|pack\/[^/]+\.(?:idx|pack))$/;

export type HashName = "sha1" | "sha256";

export function isObjectFile(path: string): boolean {
  return path.includes("objects/") && OBJECT_FILE.test(path);
}

export function blobId(content: Buffer, hash: HashName): string {
  return createHash(hash).update(`blob ${content.length}\0`).update(content).digest("hex");
}

/** What is damaged, too large, or removed by git meanwhile counts as absent. */
function unlessDamaged<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** A regular file's content, unless it is too large to be compared with an object. */
export function readBounded(path: string): Buffer | undefined {
  return unlessDamaged(() => {
    const stat = statSync(toNative(path));
    return stat.isFile() && stat.size <= MAX_OBJECT_BYTES ? readFileSync(toNative(path)) : undefined;
  });
}

/** The objects in a given set of loose object files and packs, of any number of repositories. */
export class GitObjects {
  private readonly files: ReadonlyMap<string, string>;
  private readonly loose = new Map<string, string>();
  private readonly packs: string[] = [];

  /** `files` maps each file's path in the checkpoint to where it is on disk. */
  constructor(files: ReadonlyMap<string, string>) {
    this.files = files;
    for (const path of files.keys()) {
      const [, folder, name] = OBJECT_FILE.exec(path) ?? [];
      if (folder) this.loose.set(folder + name, path);
      else if (path.endsWith(".pack") && this.indexOf(path)) this.packs.push(path);
    }
  }

  /** The path, in the checkpoint, of the file that holds an object. */
  fileOf(id: string): string | undefined {
    const isIn = (pack: string): boolean =>
      unlessDamaged(() => offsetInPack(this.indexOf(pack) as string, Buffer.from(id, "hex"))) !== undefined;
    return this.loose.get(id) ?? this.packs.find(isIn);
  }

  /** An object's content, of whatever type. */
  read(id: string): Buffer | undefined {
    const file = this.fileOf(id);
    if (file === undefined) return undefined;
    const source = this.files.get(file) as string;
    return unlessDamaged(() => {
      if (!this.loose.has(id)) return readFromPack(this.indexOf(file) as string, source, Buffer.from(id, "hex"));
      const object = inflateSync(readBounded(source) ?? "", { maxOutputLength: MAX_OBJECT_BYTES });
      return object.subarray(object.indexOf(0) + 1);
    });
  }

  private indexOf(pack: string): string | undefined {
    return this.files.get(pack.replace(/pack$/, "idx"));
  }
}
