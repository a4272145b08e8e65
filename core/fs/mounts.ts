import { createHash } from "node:crypto";
import { lstatSync } from "node:fs";
import { readIfPresent } from "./atomic.ts";
import { decodeName, parentOf, toNative } from "./names.ts";

/** A file or folder that is mounted somewhere below a directory. */
export interface Mount {
  /** Relative to that directory. */
  path: string;
  /** Differs when something else is mounted at the same place. */
  id: string;
  readOnly: boolean;
}

/** `folders` is read only on systems without a mount table, where a mount is a folder on another device. */
export function mountsIn(dir: string, folders: () => Iterable<string>): Mount[] {
  const table = process.platform === "linux" ? readIfPresent("/proc/self/mountinfo") : undefined;
  return table ? parseMountTable(table, dir) : mountsByDevice(dir, folders());
}

/** Reads the format of proc_pid_mountinfo(5). It lists bind mounts too, which share their parent's device. */
export function parseMountTable(table: Buffer, dir: string): Mount[] {
  const mounts = new Map<string, Mount>();
  for (const line of table.toString("latin1").split("\n")) {
    const fields = line.split(" ");
    const [, , , root = "", escaped = "", options = ""] = fields;
    const bytes = escaped.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
    const point = decodeName(Buffer.from(bytes, "latin1"));
    if (!point.startsWith(`${dir}/`)) continue;
    const [type, , superOptions = ""] = fields.slice(fields.indexOf("-", 6) + 1);
    const path = point.slice(dir.length + 1);
    // Device names are left out, because they change between boots.
    const id = createHash("sha256").update(`${type} ${root}`).digest("hex").slice(0, 12);
    mounts.set(path, { path, id, readOnly: [options, superOptions].some((list) => list.split(",").includes("ro")) });
  }
  return [...mounts.values()];
}

export function mountsByDevice(dir: string, folders: Iterable<string>): Mount[] {
  const devices = new Map<string, number | undefined>();
  const deviceOf = (path: string): number | undefined => {
    if (!devices.has(path)) devices.set(path, lstatSync(toNative(`${dir}/${path}`), { throwIfNoEntry: false })?.dev);
    return devices.get(path);
  };
  return [...folders]
    .filter((path) => deviceOf(path) !== undefined && deviceOf(path) !== deviceOf(parentOf(path)))
    .map((path) => ({ path, id: "device", readOnly: false }));
}
