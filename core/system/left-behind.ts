import { privatePaths } from "../extensions/catalog.ts";
import { openHost } from "../extensions/host.ts";
import { isWithin } from "../fs/paths.ts";
import type { Operation } from "../operation.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { packagesAmong } from "./packages.ts";
import { openRoot } from "./root.ts";
import { scanSystem } from "./scan.ts";

const MOST_NAMED = 8;

/** One line on the system changes that a migration without them leaves. Undefined if there are none. */
export function describeLeftBehind(workspace: Workspace, operation: Operation): string | undefined {
  const { dir, env, settings, store } = workspace;
  const root = openRoot(workspace);
  // An agent's sessions travel with the workspace.
  const agentFolders = privatePaths(openHost({ dir, env, settings, stagingDir: store.statePath("system") }))
    .map((own) => own.dir.slice(1))
    .filter((folder) => folder !== root.home);
  const { files, othersChanges } = scanSystem(root, operation);
  const own = files.filter(({ path, mtimeUs }) => {
    const isCopyOfImage = root.homeIsMounted && isWithin(path, root.home) && mtimeUs / 1000 < root.createdMs;
    return !isCopyOfImage && !agentFolders.some((folder) => isWithin(path, folder));
  });
  const paths = [...own.map(({ path }) => path), ...othersChanges];
  if (paths.length === 0) return undefined;
  const list = (names: string[]): string =>
    names.slice(0, MOST_NAMED).join(", ") + (names.length > MOST_NAMED ? ", …" : "");
  const packages = packagesAmong(paths).flatMap(({ name, isDependency }) => (isDependency ? [] : name));
  const places = new Set(
    paths.map((path) => (root.home && isWithin(path, root.home) ? "~" : `/${path.split("/")[0]}`)),
  );
  const what = `${paths.length} changed file${paths.length === 1 ? "" : "s"} in ${list([...places])}`;
  return `Without --system, these stay behind: ${packages.length > 0 ? `${list(packages)} (${what})` : what}`;
}
