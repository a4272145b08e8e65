import { type Mount, mountsIn } from "../fs/mounts.ts";
import type { Scan } from "./scan.ts";

/** The mounts whose content a scan has taken in. Ignored ones are not among them. */
export function scannedMounts(dir: string, { found, unseenFolders }: Scan): Mount[] {
  const folders = (): string[] => [...found.values()].flatMap(({ path, type }) => (type === "directory" ? path : []));
  return mountsIn(dir, folders).filter(({ path }) => found.has(path) || unseenFolders.has(path));
}
