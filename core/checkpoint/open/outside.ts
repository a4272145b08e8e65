import { existsSync, statSync } from "node:fs";
import { type Staging, stagedPath } from "../../archive/unpack.ts";
import { collectOutside, locateOutside, placeOutside } from "../../extensions/outside/collect.ts";
import { isOutside, sameMetadata } from "../../format/entry.ts";
import { sameBytes } from "../../fs/io.ts";
import { toNative } from "../../fs/names.ts";
import { addOutside, extensionContext } from "../../workspace/scan.ts";
import type { Walk } from "../../workspace/walk.ts";
import type { Contents, Existing, OpenRequest } from "./context.ts";
import type { Wanted } from "./goal.ts";
import type { Plan } from "./plan.ts";
import { setStamp } from "./reindex.ts";

export interface OutsideWrites {
  /** May be written. */
  allowed: Wanted[];
  withheld: string[];
}

/** Decides which outside files may be written. Adds the files that they replace to the scan, so the backup has them. */
export function planOutside(
  { workspace, checkpoint, options }: OpenRequest,
  contents: Contents,
  { scan }: Existing,
  staging: Staging,
  plan: Plan,
  lackingValues: string[],
): OutsideWrites {
  const context = extensionContext(workspace, options);
  const result: OutsideWrites = { allowed: [], withheld: [] };
  for (const wanted of plan.writes) {
    const { path, type } = wanted.entry;
    if (!isOutside(path)) continue;
    setStamp(contents, wanted);
    const { destination, needsApproval } = locateOutside(context, checkpoint.label, path);
    if (type !== "file" || (needsApproval && !options.allowExternal)) {
      if (!isHereAlready(staging, path, destination)) result.withheld.push(path);
      continue;
    }
    if (lackingValues.includes(path) && destination !== undefined && existsSync(toNative(destination))) continue;
    result.allowed.push(wanted);
    if (destination !== undefined && !scan.found.has(path)) {
      addOutside(scan, { path, source: destination, layer: wanted.shard?.layer ?? "agent" });
    }
  }
  return result;
}

function isHereAlready(staging: Staging, path: string, destination: string | undefined): boolean {
  try {
    const here = toNative(destination ?? "");
    return statSync(here).isFile() && sameBytes(stagedPath(staging, path), here);
  } catch {
    return false;
  }
}

/** Hands the staged files to the extensions, which know where they belong on this machine. */
export async function writeOutside(
  { workspace, checkpoint, options }: OpenRequest,
  contents: Contents,
  { scan }: Existing,
  staging: Staging,
  { allowed, withheld }: OutsideWrites,
  undo: boolean,
): Promise<{ placed: string[]; withheld: string[] }> {
  if (allowed.length === 0) return { placed: [], withheld };
  const context = extensionContext(workspace, options);
  const files = allowed.map(({ entry: { path } }) => ({ path, staged: stagedPath(staging, path) }));
  const { allowExternal = false, keepLiveSessions = false } = options;
  const result = await placeOutside(context, checkpoint.label, files, { allowExternal, keepLiveSessions, undo });

  // A file that was placed as it is need not be read again by the next save or open.
  const now: Pick<Walk, "found" | "unreadable"> = { found: new Map(), unreadable: [] };
  const wasHere = scan.found;
  for (const file of (await collectOutside(context, checkpoint.label.extensions ?? [])).files) addOutside(now, file);
  for (const wanted of allowed) {
    const { entry } = wanted;
    const found = now.found.get(entry.path);
    const isOurs = found && sameMetadata(entry, found) && found.ctimeUs !== wasHere.get(entry.path)?.ctimeUs;
    if (isOurs) setStamp(contents, wanted, found);
  }
  return { placed: result.placed, withheld: [...withheld, ...result.withheld] };
}
