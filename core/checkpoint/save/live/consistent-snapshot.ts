import { BentoError } from "../../../errors.ts";
import { sameMetadata } from "../../../format/entry.ts";
import type { Repository } from "../../../format/label.ts";
import { inside } from "../../../fs/paths.ts";
import { openVault } from "../../../secrets/seal/vault.ts";
import type { FileIndex } from "../../../workspace/file-index.ts";
import { holds, type LiveFolder } from "../../../workspace/live-folders.ts";
import { describeRepository } from "../../../workspace/repositories.ts";
import { hasChangedSince, type Scan } from "../../../workspace/scan.ts";
import type { Found } from "../../../workspace/walk.ts";
import type { Workspace } from "../../../workspace/workspace.ts";
import type { SecretPolicy } from "../secret-policy.ts";
import { type Snapshot, takeSnapshot } from "../snapshot.ts";
import { planSnapshot } from "../snapshot-plan.ts";
import type { OwnSaveOptions } from "../types.ts";
import { Copies } from "./copies.ts";
import { captureRepository, isRepositoryAtRest } from "./repository.ts";
import { captureServer, inconsistencyNote, isServerAtRest, wasJustWritten } from "./server.ts";

/** From this round on, every live folder is read from copies. */
const CAREFUL_ROUND = 3;
const LAST_ROUND = 6;

export interface SnapshotInput {
  workspace: Workspace;
  scan: Scan;
  index: FileIndex;
  policy: SecretPolicy;
  /** Walks the workspace again. Without it, only repositories and databases are looked at a second time. */
  rescan?(index: FileIndex): Promise<Scan>;
}

export interface ConsistentSnapshot {
  /** What the snapshot holds. */
  scan: Scan;
  snapshot: Snapshot & { repos: Repository[] };
  /** The databases that could not be read at one instant. */
  inconsistent: string[];
}

/**
 * Takes a snapshot in which each repository and database is in one state. Files are first packed where they lie,
 * which costs nothing extra in a workspace at rest. A live folder that changed meanwhile is copied and packed again.
 */
export async function takeConsistentSnapshot(
  { workspace, scan: firstScan, index: baseline, policy, rescan }: SnapshotInput,
  options: Omit<OwnSaveOptions, "dir">,
): Promise<ConsistentSnapshot> {
  const { dir, store, env } = workspace;
  const moving = new Set<string>();
  let [scanned, index, bytesAdded, shardsPacked] = [firstScan, baseline, 0, 0];
  for (let round = 1; round <= LAST_ROUND; round++) {
    // Taking a snapshot points some of the scan's files at temporary copies.
    const scan = { ...scanned, found: new Map(scanned.found) };
    const toPack = (): Found[] => {
      const vault = openVault(store, env);
      const { repacks } = planSnapshot({ store, scan, index, policy, isSealed: (id) => vault.has(id) });
      return repacks.flatMap(({ items }) => items);
    };
    const captured = new Map<LiveFolder, Copies>();
    const inconsistent: LiveFolder[] = [];
    let snapshot: Snapshot;
    let repos: Repository[];
    const readFromDisk: string[] = [];
    try {
      for (const folder of scan.liveFolders) {
        const isBusy = moving.has(folder.path) || (folder.server && wasJustWritten({ folder, scan }));
        if (!isBusy && round < CAREFUL_ROUND) continue;
        const capture = { signal: options.signal, dir, folder, scan, toPack, copies: new Copies(workspace) };
        captured.set(folder, capture.copies);
        if (!folder.server) await captureRepository(capture);
        else if (!(await captureServer(capture, options.freezeWriters))) inconsistent.push(folder);
      }
      snapshot = await takeSnapshot(workspace, scan, index, policy, options);
      repos = describeRepositories(dir, scan, captured, readFromDisk);
    } finally {
      for (const copies of captured.values()) copies.remove();
    }
    bytesAdded += snapshot.bytesAdded;
    shardsPacked += snapshot.shardsPacked;

    const vanished = vanishedFiles(scan, snapshot);
    const repacked = scan.liveFolders.length > 0 ? repackedPaths(index, snapshot.index) : [];
    const overtaken = readFromDisk.filter((path) => hasChangedSince(scan, dir, path));
    const torn = scan.liveFolders.filter((folder) => {
      if (inconsistent.includes(folder)) return false;
      if ([...vanished, ...overtaken].some((path) => holds(folder, path))) return true;
      if (folder.server && captured.has(folder)) return wasPackedLater(folder, scan, snapshot);
      // With no file packed or dropped, it is in the state that the index had.
      if (captured.has(folder) || !repacked.some((path) => holds(folder, path))) return false;
      return !(folder.server ? isServerAtRest : isRepositoryAtRest)({ dir, folder, scan: scanned });
    });
    // A file that was renamed after the walk would be missing under both its names.
    const looksAgain = rescan !== undefined && round === 1 && vanished.length > 0;
    if (torn.length === 0 && !looksAgain) {
      for (const folder of inconsistent) options.onNote?.(inconsistencyNote(folder));
      const paths = inconsistent.map(({ path }) => path);
      return { scan, snapshot: { ...snapshot, repos, bytesAdded, shardsPacked }, inconsistent: paths };
    }
    for (const { path } of [...torn, ...captured.keys()]) moving.add(path);
    index = snapshot.index;
    scanned = (await rescan?.(index)) ?? scanned;
  }
  throw new BentoError(
    "CONFLICT",
    `Nothing was saved, because files keep disappearing from ${[...moving].join(", ")}`,
    {
      hint: "Stop what is deleting them, and save again.",
    },
  );
}

/** The branches and commits as they are saved, which git may have moved on from. */
function describeRepositories(
  dir: string,
  scan: Scan,
  captured: Map<LiveFolder, Copies>,
  readFromDisk: string[],
): Repository[] {
  const locate = (file: string): string => {
    const path = inside(dir, file);
    const copies = path === undefined ? undefined : [...captured].find(([folder]) => holds(folder, path))?.[1];
    if (path !== undefined && !copies) readFromDisk.push(path);
    if (path === undefined || !copies) return file;
    return scan.found.has(path) ? (copies.pathOf(path) ?? file) : "";
  };
  return scan.repositories.sort().map((path) => describeRepository(dir, path, locate));
}

/** Capturing another folder can add a file without a copy to what is packed, and it may have changed by then. */
function wasPackedLater(folder: LiveFolder, { found, unseen }: Scan, { index }: Snapshot): boolean {
  const entries = index.shards.flatMap((shard) => (unseen.includes(shard) ? [] : shard.entries()));
  return entries.some((entry) => {
    const listed = entry.type === "file" && holds(folder, entry.path) ? found.get(entry.path) : undefined;
    return listed !== undefined && !listed.copied && !sameMetadata(entry, listed);
  });
}

/** The scan's files that were gone when their turn came to be packed. */
function vanishedFiles({ found, unseen }: Scan, { index, unreadable }: Snapshot): string[] {
  const shards = index.shards.filter((shard) => !unseen.includes(shard));
  const sealed = index.sealed.filter(({ kind, seen }) => kind === "file" && seen).map(({ path }) => path);
  const elsewhere = new Set([...sealed, ...unreadable]);
  let missing = -shards.reduce((sum, { files }) => sum + files, 0);
  for (const { type, path } of found.values()) if (type !== "directory" && !elsewhere.has(path)) missing++;
  if (missing === 0) return [];
  for (const shard of shards) for (const { path } of shard.entries()) elsewhere.add(path);
  return [...found.values()].flatMap(({ type, path }) => (type === "directory" || elsewhere.has(path) ? [] : path));
}

/** The files of the shards that only one of two indexes has. */
function repackedPaths(before: FileIndex, after: FileIndex): string[] {
  const onlyIn = ({ shards }: FileIndex, other: FileIndex): FileIndex["shards"] =>
    shards.filter(({ digest }) => !other.shards.some((shard) => shard.digest === digest));
  return [...onlyIn(before, after), ...onlyIn(after, before)].flatMap((shard) =>
    shard.entries().flatMap(({ type, path }) => (type === "directory" ? [] : path)),
  );
}
