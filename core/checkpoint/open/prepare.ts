import { existsSync } from "node:fs";
import { entryCountOf } from "../../archive/entry-count.ts";
import { INFLATION, withListings, writeListing } from "../../archive/listing.ts";
import { runJobs } from "../../archive/pool.ts";
import type { Staging, UnpackedShard } from "../../archive/unpack.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { type Entry, entryTally, isOutside } from "../../format/entry.ts";
import { type Checkpoint, isFromGoBento } from "../../format/manifest.ts";
import { emptyStamps, type Stamps } from "../../format/stamps.ts";
import { withTimes } from "../../format/times.ts";
import { assertNoCollisions } from "../../fs/portable-names.ts";
import { operationOf } from "../../operation.ts";
import type { IndexedShard } from "../../workspace/file-index.ts";
import { scanWorkspace } from "../../workspace/scan.ts";
import { createStaging, isUnfilled, removeStaging } from "../../workspace/staging.ts";
import type { ListedShard } from "../read/contents.ts";
import { isSharedWith, loadIndex } from "../save/baseline.ts";
import type { Contents, Existing, HeadStart, OpenRequest } from "./context.ts";
import { buildGoal, type Goal } from "./goal.ts";
import { ownerFor } from "./owners.ts";

export interface Prepared {
  contents: Contents;
  existing: Existing;
  staging: Staging;
  /** Whether every file is staged already. */
  prestaged: boolean;
}

/** Reads the checkpoint's tree and the directory's. An empty directory's files are staged in the same pass. */
export async function prepare(
  { workspace, checkpoint, selection, options, early, surveys }: OpenRequest & HeadStart,
  head: Checkpoint | undefined,
  root: string,
): Promise<Prepared> {
  const { dir, store } = workspace;
  const staging: Staging = { root, owner: ownerFor(dir, options), keepTimes: !isFromGoBento(checkpoint) };
  const selected = checkpoint.shards.filter(({ layer }) => selection.hasLayer(layer));
  const stamps = new Map<ListedShard, Stamps>();
  const prestaged = !options.dryRun && selection.paths.length === 0 && isUnfilled(dir);
  const stagedEarly = prestaged ? early?.claim(selected, staging) : undefined;
  if (!stagedEarly) {
    if (!options.dryRun) removeStaging(dir);
    createStaging(root);
  }

  const index = await loadIndex(workspace, prestaged ? undefined : head, options);
  let shards: ListedShard[] = [];
  if (prestaged) {
    shards = selected.map((shard) => ({ ...shard, entries: [] }));
    const tally = entryTally();
    const accept = (shard: ListedShard, result: UnpackedShard): void => {
      tally(result.entries);
      shard.entries = withTimes(result.entries, shard.times);
      stamps.set(shard, result.stamps);
    };
    for (const shard of shards) {
      const result = stagedEarly?.get(shard.digest);
      if (result) accept(shard, result);
      stagedEarly?.delete(shard.digest);
    }
    const count = entryCountOf(
      shards.map(({ digest }) => store.blob(digest)),
      shards.reduce((sum, { entries }) => sum + entries.length, 0),
    );
    const jobs = shards
      .filter((shard) => !stamps.has(shard))
      .map((shard) => ({
        job: { blob: store.blob(shard.digest), times: shard.times, staging, count },
        bytes: shard.size * INFLATION,
        onDone(result: UnpackedShard): void {
          accept(shard, result);
          writeListing(store, shard.digest, result.entries);
        },
      }));
    await runJobs("unpack", jobs, options);
  }

  const sealedFiles = checkpoint.label.sealed?.filter(
    ({ kind, layer }) => kind === "file" && selection.hasLayer(layer),
  );
  let goal: Goal = new Map();
  const forced = async (unseen: IndexedShard[]): Promise<Goal | undefined> => {
    const toCompare = selected.filter(({ digest }) => !unseen.some((shard) => shard.digest === digest));
    if (!prestaged) shards = await withListings(store, toCompare, options);
    goal = buildGoal(shards, sealedFiles ?? []);
    // A hard link can only be made to a file that is in the goal.
    const isLoose = ({ hardLinkTo }: Entry): boolean => hardLinkTo !== undefined && !goal.has(hardLinkTo);
    return unseen.length > 0 && shards.some(({ entries }) => entries.some(isLoose)) ? undefined : goal;
  };
  const scannedAt = Date.now();
  const isShared = isSharedWith(checkpoint);
  const scan = await scanWorkspace(workspace, index, {
    ...operationOf(options),
    forced,
    surveys,
    maySkip: (...layer) => !prestaged && selection.paths.length === 0 && isShared(...layer),
  });
  if (!prestaged) for (const shard of shards) stamps.set(shard, emptyStamps(shard.entries.length));
  // The staging area shows whether this file system ignores case.
  if (!options.dryRun && existsSync(`${staging.root}/IN`)) {
    const paths = [...goal.keys()].filter((path) => !isOutside(path) && selection.hasPath(path));
    assertNoCollisions([SETTINGS_FILE, ...paths]);
  }
  return { contents: { shards, goal, stamps }, existing: { dir, scan, index, scannedAt }, staging, prestaged };
}
