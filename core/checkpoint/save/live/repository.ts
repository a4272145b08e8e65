import { join, posix } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../../errors.ts";
import { statOf, textOf } from "../../../extensions/files.ts";
import { halfMadeWorktrees, isObjectCache } from "../../../extensions/git/layout.ts";
import { pointerTarget } from "../../../extensions/git/linked.ts";
import { inside } from "../../../fs/paths.ts";
import { holds } from "../../../workspace/live-folders.ts";
import type { Found } from "../../../workspace/walk.ts";
import { type Capture, scannedFiles, useListing } from "./capture.ts";
import { isSameListing, Lister, type Listing } from "./lister.ts";

// Git writes objects before the refs, index and logs that name them, and deletes an object only once nothing names
// it. So those files, with the objects that are there while they stay unchanged, make a sound repository.

/** How long to try for an instant at which no ref changes. */
const PATIENCE_MS = 2_000;
const GIVE_UP_MS = 60_000;
/** `git branch -m` deletes the old name before it writes the new one. */
const RENAMING = /\.tmp-renamed-log$/;
const COLLECTING = /(?:^|\/)(?:gc\.pid|maintenance\.lock)$/;

function unfinishedWorktrees({ dir }: Pick<Capture, "dir">, files: Listing): string[] {
  return halfMadeWorktrees(files.keys(), (path) => {
    const found = files.get(path);
    return found && textOf(found.source ?? `${dir}/${path}`);
  });
}

function isRenaming({ temporary }: Lister): boolean {
  return temporary.some(({ path, ctimeMs }) => RENAMING.test(path) && Date.now() - ctimeMs < PATIENCE_MS);
}

/** Whether the repository is still as the scan saw it, and git was not halfway through something that shows. */
export function isRepositoryAtRest(capture: Pick<Capture, "dir" | "folder" | "scan">): boolean {
  const { folder, scan } = capture;
  const lister = new Lister(folder, scan);
  const now = lister.objects(lister.mutable());
  const mayHaveStaleCaches =
    lister.temporary.some(({ path }) => COLLECTING.test(path)) && [...now.keys()].some(isObjectCache);
  return (
    isSameListing(scannedFiles(scan, folder), now) &&
    !mayHaveStaleCaches &&
    !isRenaming(lister) &&
    unfinishedWorktrees(capture, now).length === 0
  );
}

/** Puts one sound state of a repository into the scan, while git goes on working in it. It takes no lock. */
export async function captureRepository(capture: Capture): Promise<void> {
  const { folder, scan, copies, signal } = capture;
  const lister = new Lister(folder, { ...scan, found: scannedFiles(scan, folder) });
  const started = performance.now();
  // Slow only the first time, which is why that is not while the refs must stay as they are.
  lister.mutable();
  lister.objects();
  for (let waited = 0; waited < GIVE_UP_MS; waited = performance.now() - started) {
    const state = waited < PATIENCE_MS ? readAtOneInstant(capture, lister) : readInSafeOrder(capture, lister);
    if (state) {
      const { listed, copied, objects } = state;
      const unfinished = unfinishedWorktrees(capture, copied);
      const isKept = (path: string): boolean =>
        !isObjectCache(path) && !unfinished.some((one) => `${path}/`.startsWith(one));
      // Capturing another folder can add any of these to what is packed, and by then the one on disk is too new.
      const atCopies = [...listed].map(([path, one]) => [path, { ...one, source: copied.get(path)?.source }] as const);
      const listing = new Map([...atCopies, ...objects].filter(([path]) => isKept(path)));
      dropDeadPointers(capture, listing);
      const copy = (found: Found): Found | undefined => copied.get(found.path) ?? copies.any(found);
      if (useListing(capture, listing, copy)) return;
    }
    await sleep(1, undefined, { signal });
  }
  throw new BentoError("CONFLICT", `Nothing was saved, because git never stops deleting objects in ${folder.path}`, {
    hint: "Let `git gc` finish, and save again.",
  });
}

/** The walk may have seen a worktree that git has removed since, or had not finished adding. */
function dropDeadPointers({ dir, folder, scan }: Capture, listing: Listing): void {
  for (const worktree of scan.repositories) {
    const pointer = posix.join(worktree, ".git");
    if (scan.found.get(pointer)?.type !== "file") continue;
    const target = inside(dir, pointerTarget(join(dir, worktree)));
    const head = `${target}/HEAD`;
    const isDead = target === undefined ? !statOf(join(dir, pointer))?.size : holds(folder, head) && !listing.has(head);
    if (isDead) scan.found.delete(pointer);
  }
}

interface State {
  /** Refs, index, logs and the like. */
  listed: Listing;
  copied: Listing;
  objects: Listing;
}

/** Twice, because `git gc` also moves objects the other way: out of a pack. */
function listObjects(lister: Lister): Listing {
  const first = lister.objects();
  const second = lister.objects();
  return isSameNames(first, second) ? second : lister.objects(second);
}

function isSameNames(a: Listing, b: Listing): boolean {
  return a.size === b.size && [...a.keys()].every((path) => b.has(path));
}

function readAtOneInstant({ copies }: Capture, lister: Lister): State | undefined {
  const listed = lister.mutable();
  const copied: Listing = new Map();
  for (const found of listed.values()) {
    const copy = copies.exact(found);
    if (copy) copied.set(found.path, copy);
  }
  if (copied.size < listed.size || isRenaming(lister)) return undefined;
  const objects = listObjects(lister);
  return !lister.missedOne && isSameListing(listed, lister.mutable()) ? { listed, copied, objects } : undefined;
}

/** For refs that change faster than they can be listed. It is enough that no object is deleted meanwhile. */
function readInSafeOrder({ copies }: Capture, lister: Lister): State | undefined {
  const before = lister.objects();
  const copied: Listing = new Map();
  // `git pack-refs` writes its file before it deletes the loose refs, so that is listed and read after them.
  for (const wantsPacked of [false, true]) {
    for (const found of lister.mutable().values()) {
      const copy = found.path.endsWith("packed-refs") === wantsPacked ? copies.current(found) : undefined;
      if (copy) copied.set(found.path, copy);
    }
  }
  lister.missedOne = false;
  const objects = listObjects(lister);
  const lostOne = lister.missedOne || [...before.keys()].some((path) => !objects.has(path));
  return lostOne || isRenaming(lister) ? undefined : { listed: copied, copied, objects };
}
