import { privatePaths } from "../extensions/catalog.ts";
import { openHost } from "../extensions/host.ts";
import { isWithin } from "../fs/paths.ts";
import type { Operation } from "../operation.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { packagesAmong } from "./packages.ts";
import { isOnHomeVolume, openRoot, type Root } from "./root.ts";
import { type ChangedFile, scanSystem } from "./scan.ts";

const MOST_NAMED = 8;

function list(names: string[]): string {
  return names.slice(0, MOST_NAMED).join(", ") + (names.length > MOST_NAMED ? ", …" : "");
}

function packageNames(paths: string[]): string[] {
  return packagesAmong(paths).flatMap(({ name, isDependency }) => (isDependency ? [] : name));
}

/** What a save of the system changes lacks, as an item for `withheld`. */
export function describeUncarried(workspace: Workspace, operation: Operation): string | undefined {
  const root = openRoot(workspace);
  const paths = list(scanSystem(root, operation).othersChanges.map((path) => `/${path}`));
  return paths ? `${paths} (user ${root.uid} cannot carry them; system.ignore gives them up)` : undefined;
}

function isCopyOfImage(root: Root, { path, mtimeUs }: ChangedFile): boolean {
  return isOnHomeVolume(root, path) && mtimeUs / 1000 < (root.homeVolume?.createdMs ?? 0);
}

/** One line on the system changes that a migration without them leaves. Undefined if there are none. */
export function describeLeftBehind(workspace: Workspace, operation: Operation): string | undefined {
  const { dir, env, settings, store } = workspace;
  const root = openRoot(workspace);
  // An agent's sessions travel with the workspace.
  const agentFolders = privatePaths(openHost({ dir, env, settings, stagingDir: store.statePath("system") }))
    .map((own) => own.dir.slice(1))
    .filter((folder) => folder !== root.home);
  const { files, othersChanges } = scanSystem(root, operation);
  const own = files.filter(
    (file) => !isCopyOfImage(root, file) && !agentFolders.some((folder) => isWithin(file.path, folder)),
  );
  const paths = [...own.map(({ path }) => path), ...othersChanges];
  if (paths.length === 0) return undefined;
  const packages = packageNames(paths);
  const places = new Set(
    paths.map((path) => (root.home && isWithin(path, root.home) ? "~" : `/${path.split("/")[0]}`)),
  );
  const what = `${paths.length} changed file${paths.length === 1 ? "" : "s"} in ${list([...places])}`;
  return `Without --system, these stay behind: ${packages.length > 0 ? `${list(packages)} (${what})` : what}`;
}
