// What applying a record would do to this sandbox, and whether it can.
import { accessSync, constants, statfsSync } from "node:fs";
import { BentoError } from "../errors.ts";
import type { Entry } from "../format/entry.ts";
import { parentOf } from "../fs/names.ts";
import { isWithin } from "../fs/paths.ts";
import type { Baseline, ListedShard } from "./baseline.ts";
import { childOf, type Ownership, ownershipIn, type SystemRecord } from "./record.ts";
import { namesAt, native, type Root, statAt } from "./root.ts";
import { describeFile } from "./scan.ts";

export interface FileToWrite extends Ownership {
  /** As the record has it. */
  entry: Entry;
  /** Here. It differs from the entry's where the home does. */
  path: string;
  /** Absent for a file that is sealed whole. */
  shard: ListedShard | undefined;
}

export interface SystemPlan {
  /** Those that are missing or differ, parents first. */
  folders: { path: string; mode: number; uid: number; gid: number }[];
  files: FileToWrite[];
  deletions: string[];
  /** Where a path of the record is here. */
  pathOf(recorded: string): string;
}

export interface PlanInput {
  record: SystemRecord;
  shards: ListedShard[];
  /** The files that are sealed whole. They take the place of what a shard has at their path. */
  sealedFiles: Entry[];
  root: Root;
  baseline: Baseline;
}

export function planApply({ record, shards, sealedFiles, root, baseline }: PlanInput): SystemPlan {
  const { user } = record;
  const inHome = (path: string): boolean => user.home !== "" && isWithin(path, user.home);
  const pathOf = (path: string): string =>
    inHome(path) && root.home ? root.home + path.slice(user.home.length) : path;
  const ownerOf = <Owned extends { uid: number; gid: number }>(path: string, owned: Owned): Owned =>
    inHome(path) && owned.uid === user.uid ? { ...owned, uid: root.uid, gid: root.gid } : owned;
  const leftOut = new Set<string>();
  const isLeftOut = (path: string, isFolder: boolean): boolean =>
    path !== "" && (leftOut.has(parentOf(path)) || root.leavesOut(path, isFolder)) && Boolean(leftOut.add(path));

  const folders: SystemPlan["folders"] = [];
  const listed = record.folders.filter(({ path }) => !isLeftOut(pathOf(path), true));
  const scaffolds = scaffoldsOf(record, [...shards.flatMap(({ entries }) => entries), ...sealedFiles]);
  for (const folder of listed.filter(({ path }) => root.uid === 0 || !scaffolds.has(path))) {
    const { mode, uid, gid } = ownerOf(folder.path, folder);
    const path = pathOf(folder.path);
    const now = statAt(path);
    // The runtime makes the root and the home, and a user changes only the folders that are that user's.
    const staysAsItIs = path === "" || path === root.home || (user.uid !== 0 && folder.uid !== user.uid);
    const isSame = now && (now.mode & 0o7777) === mode && now.uid === uid && now.gid === gid;
    if (!now?.isDirectory() || !(isSame || staysAsItIs)) folders.push({ path, mode, uid, gid });
  }

  const ownership = ownershipIn(record);
  const sealedPaths = new Set(sealedFiles.map(({ path }) => path));
  const sealIds = (of: SystemRecord | undefined) => new Map(of?.sealed.map(({ path, id }) => [path, id]));
  const [seals, earlierSeals] = [sealIds(record), sealIds(baseline.record)];
  const all = [
    ...shards.flatMap((shard) =>
      shard.entries.flatMap((entry) => (sealedPaths.has(entry.path) ? [] : { entry, shard })),
    ),
    ...sealedFiles.map((entry) => ({ entry, shard: undefined })),
  ].map(
    (file): FileToWrite => ({
      ...file,
      path: pathOf(file.entry.path),
      ...ownerOf(file.entry.path, ownership(file.entry.path)),
    }),
  );
  const isInPlace = ({ entry, path, shard, uid, gid }: FileToWrite): boolean => {
    if (seals.get(entry.path) !== earlierSeals.get(entry.path)) return false;
    if (shard && baseline.shardOf(entry.path)?.digest !== shard.digest) return false;
    const now = statAt(path);
    return now?.uid === uid && now.gid === gid && baseline.holds({ ...describeFile(path, now), path: entry.path });
  };
  const files = all.filter((file) => !isLeftOut(file.path, false) && !isInPlace(file));

  const wanted = new Set([...all.map(({ path }) => path), ...listed.flatMap(({ path }) => [path, pathOf(path)])]);
  const wasCarried = carriedInHome(baseline, root);
  const deletions = listed.flatMap(({ path: recorded, uid, kept = [], spared = [] }) => {
    const path = pathOf(recorded);
    if ((user.uid !== 0 && uid !== user.uid) || !statAt(path)?.isDirectory()) return [];
    const stays = new Set([...kept, ...spared]);
    return (namesAt(path) ?? []).flatMap((name) => {
      const child = childOf(path, name);
      // Another home has other files of the image's, and of its own.
      if (path !== recorded && !wasCarried(child)) return [];
      const now = stays.has(name) || wanted.has(child) ? undefined : statAt(child);
      const isCarried = now && (now.isFile() || now.isSymbolicLink() || now.isDirectory());
      return isCarried && !root.leavesOut(child, now.isDirectory()) && !root.leadsApart(child) ? [child] : [];
    });
  });
  return { folders, files, deletions, pathOf };
}

/** Tells whether all at a path of this home is among the changes that this sandbox last saved or was given. */
function carriedInHome({ record, shardOf }: Baseline, root: Root): (path: string) => boolean {
  const others = new Set([...(record?.folders ?? []), ...(record?.sealed ?? [])].map(({ path }) => path));
  return function wasCarried(path): boolean {
    const recorded = `${record?.user.home}${path.slice(root.home.length)}`;
    if (!record || !(shardOf(recorded) || others.has(recorded))) return false;
    return !statAt(path)?.isDirectory() || (namesAt(path) ?? []).every((name) => wasCarried(childOf(path, name)));
  };
}

/** The folders that hold nothing but what is left out. A runtime or bento made them, as for a mount. */
function scaffoldsOf({ folders }: SystemRecord, files: Entry[]): Set<string> {
  const filled = new Set(files.map(({ path }) => parentOf(path)));
  const [scaffolds, aboveScaffold] = [new Set<string>(), new Set<string>()];
  for (const { path, kept, spared } of folders.toReversed()) {
    const isScaffold = !kept && !filled.has(path) && (spared !== undefined || aboveScaffold.has(path));
    if (isScaffold) scaffolds.add(path);
    (isScaffold ? aboveScaffold : filled).add(parentOf(path));
  }
  return scaffolds;
}

/** Throws unless this process can carry the plan out. */
export function assertWritable({ folders, files, deletions }: SystemPlan, root: Root): void {
  const refuse = (path: string, why: string): BentoError =>
    new BentoError("CONFLICT", `The system changes cannot be written here: /${path} ${why}`, {
      hint: "Run the target as the source's user on a writable root file system, or go without them (--no-system).",
    });
  const foreign = root.uid === 0 ? undefined : [...folders, ...files].find(({ uid }) => uid !== root.uid);
  if (foreign) throw refuse(foreign.path, `belongs to user ${foreign.uid}, and this is user ${root.uid}`);
  const made = new Set(folders.map(({ path }) => path));
  for (const parent of new Set([...made, ...files.map(({ path }) => path), ...deletions].map(parentOf))) {
    if (made.has(parent) || !statAt(parent)) continue;
    try {
      accessSync(native(parent), constants.W_OK | constants.X_OK);
    } catch {
      throw refuse(parent, `cannot be written by user ${root.uid}`);
    }
  }
  const { bavail, bsize } = statfsSync(root.uid === 0 ? "/" : native(root.home));
  const bytes = files.reduce((sum, { entry }) => sum + entry.size, 0);
  if (bytes > bavail * bsize) throw new BentoError("DISK_FULL", `The system changes need ${bytes} bytes of free space`);
}
