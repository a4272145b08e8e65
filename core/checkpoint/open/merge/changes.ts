import { isOutside } from "../../../format/entry.ts";
import { parentOf } from "../../../fs/names.ts";
import { matcherFor } from "../../../workspace/rules.ts";
import type { Scan } from "../../../workspace/scan.ts";
import type { Workspace } from "../../../workspace/workspace.ts";
import type { WorkingChange } from "../../diff/working-changes.ts";
import { holdsNoFiles } from "../times.ts";
import type { SideChange } from "./divide.ts";

const INSTALLED_LAYERS = new Set(["deps", "build-cache"]);

/** Gives the outermost folder of dependencies or build output that a path is or lies in. */
export function installationFinder({
  rules,
}: Scan): (path: string, layer: string, isFolder: boolean) => string | undefined {
  const matcher = matcherFor(rules);
  const known = new Map<string, string | undefined>([["", undefined]]);
  const ofFolder = (folder: string): string | undefined => {
    if (!known.has(folder)) {
      known.set(
        folder,
        ofFolder(parentOf(folder)) ?? (INSTALLED_LAYERS.has(matcher.layerOf(folder, true)) ? folder : undefined),
      );
    }
    return known.get(folder);
  };
  return (path, layer, isFolder) =>
    INSTALLED_LAYERS.has(layer) ? ofFolder(isFolder ? path : parentOf(path)) : undefined;
}

/** A directory's changes, without those of time alone. Files outside it have rules of their own. */
export function sideChanges(scan: Scan, changes: WorkingChange[]): SideChange[] {
  const installationOf = installationFinder(scan);
  return changes
    .filter(
      ({ path, before, after, sameContent }) => !isOutside(path) && !(sameContent && before?.mode === after?.mode),
    )
    .map(({ path, layer, before, after }) => ({
      path,
      type: after?.type,
      installation: installationOf(path, layer, (after ?? before)?.type === "directory"),
    }));
}

/** Whether missing files were deleted one by one. A directory that was cleared out wants them all back. */
export function meansItsDeletions({ settingsText }: Workspace, scan: Scan): boolean {
  return settingsText !== undefined && !holdsNoFiles({ ...scan, ignored: [] });
}
