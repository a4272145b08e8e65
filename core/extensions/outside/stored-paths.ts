import { join } from "node:path";
import { inside } from "../../fs/paths.ts";
import { below, hashOf, isPlainPath } from "../files.ts";
import type { Host } from "../host.ts";

/** Stands in a stored path for a name that an agent derives from the workspace's location. Go bento's too. */
export const WORKSPACE = "__BENTO_WORKSPACE__";
const SUBDIRECTORIES = ".subdirectories";

/** The stored folder for the sessions of an agent that was started in `cwd`, relative to the workspace. */
export function storedFolder(prefix: string, cwd: string): string {
  return `${prefix}/${WORKSPACE}${cwd ? `/${SUBDIRECTORIES}/${encodeURIComponent(cwd)}` : ""}`;
}

/** Undoes `storedFolder`: the absolute folder that the sessions belong to here, and the rest of the path. */
export function parseStored(host: Host, prefix: string, path: string): { cwd: string; rest: string } | undefined {
  const rest = below(`${prefix}/${WORKSPACE}`, path);
  if (rest === undefined) return undefined;
  const [first, encoded = "", ...others] = rest.split("/");
  if (first !== SUBDIRECTORIES) return { cwd: host.dir, rest };
  try {
    const cwd = decodeURIComponent(encoded);
    return isPlainPath(cwd) ? { cwd: join(host.dir, cwd), rest: others.join("/") } : undefined;
  } catch {
    return undefined;
  }
}

/** Where a directory of the saved workspace is now. Any other directory becomes the workspace's root. */
export function movedDir(host: Host, origin: string | undefined, dir: string | undefined): string {
  const slashed = (path: string): string => `/${path.replaceAll("\\", "/")}`;
  return join(host.dir, (origin && dir && inside(slashed(origin), slashed(dir))) || "");
}

/**
 * The id of a session's copy, for when the original belongs to another directory on this machine.
 * It keeps the length, the shape and the leading time stamp, and is the same on every `open`.
 */
export function copyId(host: Host, id: string): string {
  return id.slice(0, -8) + hashOf(`${host.dir}\0${id}`).slice(0, 8);
}
