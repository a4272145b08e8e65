import * as fs from "node:fs";
import { INFLATION } from "../../archive/listing.ts";
import { runJobs } from "../../archive/pool.ts";
import { folderMaker, type Staging, stagedPath, stageFile } from "../../archive/unpack.ts";
import { errno } from "../../errors.ts";
import { dotGitOf } from "../../extensions/git/refs.ts";
import { type Entry, isOutside, sameMetadata } from "../../format/entry.ts";
import { mergeStamps, type Stamps } from "../../format/stamps.ts";
import { sameBytes, utimesValue } from "../../fs/io.ts";
import { encodeName, parentOf, toNative } from "../../fs/names.ts";
import { assertNameFits, nameCollision } from "../../fs/portable-names.ts";
import type { Operation } from "../../operation.ts";
import type { ListedShard } from "../read/contents.ts";
import { type Contents, type Existing, type OpenRequest, onDisk } from "./context.ts";
import type { Goal, Wanted } from "./goal.ts";
import { markUnchanged, type Plan } from "./plan.ts";
import { setStamp } from "./reindex.ts";

interface ShardWork {
  write: Map<string, string>;
  compare: Map<string, string>;
}

/** The file whose content a hard link shares, if the checkpoint's selected layers hold it. */
function firstNameOf(goal: Goal, { entry }: Wanted): Wanted | undefined {
  const first = entry.hardLinkTo === undefined || isOutside(entry.path) ? undefined : goal.get(entry.hardLinkTo);
  const usable = first?.entry.type === "file" && first.shard && !first.entry.hardLinkTo && !isOutside(first.entry.path);
  return usable ? first : undefined;
}

/** The names of each hard-linked file, the first name first. */
export function hardLinkGroups(goal: Goal): Wanted[][] {
  const groups = new Map<Wanted, Wanted[]>();
  for (const wanted of goal.values()) {
    const first = firstNameOf(goal, wanted);
    if (first && !groups.get(first)?.push(wanted)) groups.set(first, [first, wanted]);
  }
  return [...groups.values()];
}

/**
 * Stages the files to write, and compares those in `toCompare`, staging the ones that differ. Every blob that is
 * needed has been verified when it returns.
 */
export async function stageFiles(
  request: OpenRequest,
  contents: Contents,
  existing: Existing,
  staging: Staging,
  plan: Plan,
): Promise<void> {
  const { goal } = contents;
  const groups = hardLinkGroups(goal);
  const { hasPath } = request.selection;
  const staged = new Set<Wanted>();
  // The second round stages the files that the first found to differ.
  for (let round = 0; round < 2; round++) {
    for (const group of groups.filter((names) => names.some((name) => plan.writes.has(name)))) {
      for (const name of group.filter(({ entry }) => hasPath(entry.path) && !plan.untouched.has(entry.path)))
        plan.writes.add(name);
    }
    const jobs = new Map<ListedShard, ShardWork>();
    const jobFor = (shard: ListedShard): ShardWork => {
      const job = jobs.get(shard) ?? { write: new Map(), compare: new Map() };
      jobs.set(shard, job);
      return job;
    };
    for (const wanted of plan.writes) {
      const { entry, shard } = wanted;
      if (entry.type !== "file" || !shard || staged.has(wanted)) continue;
      staged.add(wanted);
      // A dry run stages only what tells which commits would go.
      if (request.options.dryRun && !existing.scan.found.has(dotGitOf(entry.path) ?? "")) continue;
      const { write } = jobFor(shard);
      write.set(entry.path, entry.path);
      const first = firstNameOf(goal, wanted);
      if (first?.shard === shard && !plan.writes.has(first) && !write.has(first.entry.path)) {
        write.set(first.entry.path, entry.path);
      }
    }
    const compared = [...plan.toCompare].filter((wanted) => !plan.writes.has(wanted));
    for (const { entry, shard } of compared)
      if (shard) jobFor(shard).compare.set(entry.path, onDisk(existing, entry.path));
    plan.toCompare.clear();

    const differing = new Set(await unpack(request, contents, staging, jobs));
    for (const wanted of compared) {
      if (differing.has(wanted.entry.path)) plan.writes.add(wanted);
      else markUnchanged(contents, existing, wanted);
    }
  }
}

async function unpack(
  { workspace, options }: OpenRequest,
  { stamps }: Contents,
  staging: Staging,
  work: Map<ListedShard, ShardWork>,
): Promise<string[]> {
  const jobs = [...work].map(([shard, job]) => ({
    job: { ...job, blob: workspace.store.blob(shard.digest), times: shard.times, staging },
    bytes: shard.size * INFLATION,
    onDone(result: { stamps: Stamps }): void {
      const ofShard = stamps.get(shard);
      if (ofShard) mergeStamps(ofShard, result.stamps);
    },
  }));
  return (await runJobs("unpack", jobs, options)).flatMap(({ differing }) => differing);
}

/** Leaves alone a file whose staged copy, now that its secrets are back, equals it. */
export function dropIfSame(contents: Contents, existing: Existing, staging: Staging, plan: Plan, wanted: Wanted): void {
  const { entry } = wanted;
  const now = existing.scan.found.get(entry.path);
  const staged = toNative(stagedPath(staging, entry.path));
  if (now?.type !== "file" || entry.hardLinkTo || fs.lstatSync(staged).nlink > 1) return;
  const expected = { ...entry, size: now.size, mtimeUs: plan.exactTimes ? entry.mtimeUs : now.mtimeUs };
  if (!sameMetadata(expected, now) || !sameBytes(staged, toNative(onDisk(existing, entry.path)))) return;
  plan.writes.delete(wanted);
  wanted.entry = expected;
  setStamp(contents, wanted);
  markUnchanged(contents, existing, wanted);
}

/** Makes the new directories and the hard links. Returns the files whose stamps that changed. */
export function stageFoldersAndHardLinks(goal: Goal, staging: Staging, plan: Plan, prestaged: boolean): Wanted[] {
  const makeFolder = folderMaker(staging);
  const pathOf = ({ entry }: Wanted): string | Buffer => toNative(stagedPath(staging, entry.path));
  for (const wanted of plan.writes) {
    const { path, type, hardLinkTo } = wanted.entry;
    if (isOutside(path) || (type === "file" && wanted.shard && !hardLinkTo)) continue;
    assertNameFits(path);
    if (type !== "directory") makeFolder(parentOf(path));
    else if (!prestaged || !wanted.shard) makeFolder(path);
    if (type === "directory" && staging.owner) fs.chownSync(pathOf(wanted), staging.owner.uid, staging.owner.gid);
  }

  const linked: Wanted[] = [];
  for (const group of hardLinkGroups(goal)) {
    const names = group.filter((name) => plan.writes.has(name));
    const source = names.find((name) => fs.existsSync(pathOf(name)));
    for (const name of names) {
      linked.push(name);
      if (!source || name === source) continue;
      // A name in another shard is stored as a full copy. It differs if the file changed during the save.
      if (fs.existsSync(pathOf(name))) {
        if (!sameBytes(pathOf(source), pathOf(name))) continue;
        fs.unlinkSync(pathOf(name));
      }
      try {
        fs.linkSync(pathOf(source), pathOf(name));
      } catch (error) {
        if (!["EPERM", "ENOTSUP", "EMLINK"].includes(errno(error) ?? "")) throw error;
        fs.copyFileSync(pathOf(source), pathOf(name), fs.constants.COPYFILE_EXCL);
      }
    }
  }
  return linked;
}

/** Symlinks come last, so that nothing is ever written through one. */
export function stageSymlinks(staging: Staging, plan: Plan, { onNote }: Operation): void {
  for (const { entry } of plan.writes) {
    if (entry.type !== "symlink" || isOutside(entry.path)) continue;
    const path = toNative(stagedPath(staging, entry.path));
    const target = entry.target ?? "";
    try {
      fs.symlinkSync(toNative(target), path);
    } catch (error) {
      if (errno(error) === "EEXIST") throw nameCollision(entry.path);
      if (errno(error) !== "EPERM" && errno(error) !== "ENOTSUP") throw error;
      onNote?.(`${entry.path} is a file that names its target, because no symlinks can be made here`);
      writeStaged(staging, { ...entry, mode: 0o644 }, encodeName(target));
      continue;
    }
    if (staging.owner) fs.lchownSync(path, staging.owner.uid, staging.owner.gid);
    if (staging.keepTimes) fs.lutimesSync(path, Date.now() / 1000, utimesValue(entry.mtimeUs));
  }
}

export function writeStaged(staging: Staging, entry: Entry, content: Buffer): void {
  const sink = stageFile(staging, entry);
  try {
    sink.write(content);
    sink.end();
  } finally {
    sink.close();
  }
}
