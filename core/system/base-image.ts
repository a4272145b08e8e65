// Whether system changes are about to be laid over the image that they were made on.
import { createHash } from "node:crypto";
import type { Stats } from "node:fs";
import { BentoError } from "../errors.ts";
import { isWithin } from "../fs/paths.ts";
import { installCommands } from "./packages.ts";
import { childOf, type SystemRecord } from "./record.ts";
import { linkAt } from "./root.ts";

/** What every container runtime unpacks alike. */
export type ImageFile =
  | { type: "directory" | "other" }
  | { type: "symlink"; target: string | undefined }
  | { type: "file"; size: number; seconds: number };

export function imageFileOf(path: string, stats: Stats): ImageFile {
  if (stats.isSymbolicLink()) return { type: "symlink", target: linkAt(path) };
  if (stats.isFile()) return { type: "file", size: stats.size, seconds: Math.floor(stats.mtimeMs / 1000) };
  return { type: stats.isDirectory() ? "directory" : "other" };
}

export function fingerprintOf(files: [name: string, file: ImageFile | undefined][]): string {
  return createHash("sha256").update(JSON.stringify(files)).digest("hex").slice(0, 16);
}

export interface Base {
  /** What to call it in a message. */
  name: string;
  architecture: string;
  fileAt(path: string): ImageFile | undefined;
  /** The names that the image has in a folder, besides those that are never carried. */
  imageNamesAt(path: string): string[];
  /** Only a sandbox has this: whether it has changed a file since its image. */
  hasChanged?(path: string): boolean;
}

export function assertSameBase(record: SystemRecord, base: Base): void {
  const refuse = (reason: string): BentoError => otherBase(record, reason, base.hasChanged ? "sandbox" : "image");
  if (record.architecture !== base.architecture) {
    throw refuse(`${base.name} is ${base.architecture}, and they were made on ${record.architecture}`);
  }
  const folders = new Set(record.folders.map(({ path }) => path));
  for (const { path, kept = [], spared = [], fingerprint, isAsInImage } of record.folders) {
    // A pod's home is a copy, and may be at another path.
    if (isWithin(path, record.user.home)) continue;
    const files = kept.map((name): [string, ImageFile | undefined] => [name, base.fileAt(childOf(path, name))]);
    const missing = files.find(([, file]) => !file)?.[0];
    if (missing) throw refuse(`${base.name} lacks /${childOf(path, missing)}`);
    if (kept.length > 0 && fingerprintOf(files) !== fingerprint) {
      const own = files.find(([name, file]) => file?.type !== "directory" && base.hasChanged?.(childOf(path, name)));
      throw refuse(`${base.name} has ${own ? `changed /${childOf(path, own[0])}` : `other files in /${path}`}`);
    }
    if (!isAsInImage) continue;
    const known = new Set([...kept, ...spared]);
    const isExtra = (name: string): boolean => !known.has(name) && !folders.has(childOf(path, name));
    // A file that was changed in place leaves its folder's time alone, and is in a shard.
    const extra = base.imageNamesAt(path).filter(isExtra);
    if (extra.some((name) => base.fileAt(childOf(path, name))?.type === "directory")) {
      throw refuse(`${base.name} has more in /${path}`);
    }
  }
}

export function otherBase(
  { image, packages }: Pick<SystemRecord, "image" | "packages">,
  reason: string,
  target: "sandbox" | "image" = "sandbox",
): BentoError {
  const commands = installCommands(packages).map((line) => `\n  ${line}`);
  const instead = commands.length > 0 ? ` and install the same packages:${commands.join("")}` : ".";
  const name = image ?? "that image";
  return new BentoError("CONFLICT", `The system changes need the image that they were made on: ${reason}`, {
    hint:
      target === "image"
        ? `Give ${name} as --base.`
        : `Use a new sandbox of ${name}, or go without them (--no-system)${instead}`,
  });
}
