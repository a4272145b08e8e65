// Decides which of a target's changes stay. It needs only the two lists of changes, so a dry run can use it too.
import type { Entry } from "../../../format/entry.ts";
import { parentOf } from "../../../fs/names.ts";

/** A path that one side has changed since the common checkpoint. */
export interface SideChange {
  path: string;
  /** What is there now. Absent when it was deleted. */
  type?: Entry["type"] | undefined;
  /** The folder of installed or built files that it is part of. */
  installation?: string | undefined;
}

export interface Division {
  /** The target's changes that stay. */
  kept: SideChange[];
  /** Those that give way to the source, each with the name to list it under. */
  overruled: { change: SideChange; listedAs: string }[];
}

const DATABASE_LOG = /-(wal|shm|journal)$/;

function* foldersAbove(path: string): Generator<string> {
  for (let folder = parentOf(path); folder !== ""; folder = parentOf(folder)) yield folder;
}

/**
 * A change stays unless the source changed the same path, or needs it to be a folder or not to be one. Files that
 * work only together go one way as a whole: a database with its logs, and an installation that cannot be combined.
 */
export function divide(ours: SideChange[], theirs: SideChange[], databases: ReadonlySet<string>): Division {
  const theirChange = new Map(theirs.map((change) => [change.path, change]));
  const theirFolders = new Set(theirs.flatMap(({ path, type }) => (type ? [...foldersAbove(path)] : [])));
  const isTheirFile = (path: string): boolean => (theirChange.get(path)?.type ?? "directory") !== "directory";
  const clashes = ({ path, type }: SideChange): boolean => {
    if (type !== undefined && [...foldersAbove(path)].some(isTheirFile)) return true;
    if (type === "directory") return isTheirFile(path);
    return theirChange.has(path) || (type !== undefined && theirFolders.has(path));
  };

  const databaseOf = (path: string): string => {
    const folder = databases.size > 0 ? [...foldersAbove(path)].find((each) => databases.has(each)) : undefined;
    return folder ? `${folder}/` : path.replace(DATABASE_LOG, "");
  };
  const theirDatabases = new Set(theirs.flatMap(({ path, type }) => (type === "directory" ? [] : databaseOf(path))));
  const theirInstallations = new Set(theirs.map(({ installation }) => installation));
  const isRemoval = ({ type }: SideChange): boolean => type === undefined;
  const broken = new Set(
    [...ours.filter((change) => isRemoval(change) || clashes(change)), ...theirs.filter(isRemoval)]
      .flatMap(({ installation }) => installation ?? [])
      .filter((installation) => theirInstallations.has(installation)),
  );

  const division: Division = { kept: [], overruled: [] };
  for (const change of ours) {
    const { path, type, installation } = change;
    const database = databaseOf(path);
    if (installation !== undefined && broken.has(installation))
      division.overruled.push({ change, listedAs: `${installation}/` });
    else if (type !== "directory" && theirDatabases.has(database))
      division.overruled.push({ change, listedAs: database });
    else if (clashes(change)) division.overruled.push({ change, listedAs: path });
    else division.kept.push(change);
  }
  return division;
}

/** The kept changes as the user is told them: an installation as one folder, and no folder whose files are listed. */
export function listKept(kept: SideChange[]): string[] {
  const parents = new Set(kept.map(({ path }) => parentOf(path)));
  const names = kept.flatMap(({ path, installation }) =>
    installation ? `${installation}/` : parents.has(path) ? [] : path,
  );
  return [...new Set(names)].sort();
}
