import { existsSync, readdirSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { BentoError, toBentoError } from "../errors.ts";
import { compactSources } from "../oci/compact.ts";
import { tagOf } from "../oci/layout.ts";
import { type Descriptor, isDigest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { type Operation, operationOf } from "../operation.ts";
import { openVault } from "../secrets/seal/vault.ts";
import { listDirectoryRecords } from "../workspace/directory-record.ts";
import { HOPS_KEPT, readHops } from "../workspace/hops.ts";
import { loadWorkspace, type Workspace } from "../workspace/workspace.ts";
import { rememberPruned } from "./ancestry.ts";
import { readManifest } from "./attachments.ts";
import { type References, readIndexes, referenceReader } from "./gc-references.ts";
import { manualPolicy, pinnedCheckpoints, type RetentionPolicy, retainedCheckpoints } from "./retention.ts";
import { type CheckpointSummary, listCheckpoints } from "./tags.ts";

export interface GcOptions extends Operation {
  dir: string;
  /** Default: `retention` in bento.yaml, else the last 10. */
  keepLast?: number | undefined;
  /** Default: `retention` in bento.yaml, else true. */
  keepTagged?: boolean | undefined;
  dryRun?: boolean | undefined;
}

export interface GcResult {
  /** With `dryRun`, what would go. Oldest first. */
  removed: Pick<CheckpointSummary, "digest" | "tags" | "created">[];
  kept: number;
  blobsRemoved: number;
  bytesFreed: number;
  /** The size of the blobs that stay, of all workspaces in the store. */
  bytesKept: number;
}

export interface PruneOptions extends Operation {
  policy: RetentionPolicy;
  /** Milliseconds since 1970. */
  now: number;
  /** Also removes the oldest checkpoints until this workspace's blobs fit. */
  maxBytes?: number | undefined;
  /** Checkpoints that stay whatever the policy says. */
  keep?: Iterable<string> | undefined;
  /** Checkpoints that go whatever the policy says, unless a directory uses them. */
  discard?: Iterable<string> | undefined;
  dryRun?: boolean | undefined;
  /** How long to wait for running saves and pulls. */
  timeoutMs?: number;
}

interface Plan {
  removed: CheckpointSummary[];
  kept: CheckpointSummary[];
  /** The digests whose index entries go: removed checkpoints, and what was attached to them. */
  dropped: Set<string>;
  live: References[];
  /** The manifests and configs of `dropped`. */
  descriptions: Set<string>;
}

/** Removes this workspace's old checkpoints, and whatever nothing in the store refers to any more. */
export async function gc(options: GcOptions): Promise<GcResult> {
  const workspace = loadWorkspace(options.dir, options);
  const policy = manualPolicy(workspace.settings, options);
  const result = await prune(workspace, { ...options, policy, now: Date.now() });
  // Corrupt blobs that `verify` moved aside may still be useful, so only the `gc` command removes them.
  const quarantine = workspace.store.statePath("corrupt");
  for (const name of existsSync(quarantine) ? readdirSync(quarantine) : []) {
    result.blobsRemoved++;
    result.bytesFreed += statSync(join(quarantine, name)).size;
    if (!options.dryRun) rmSync(join(quarantine, name), { force: true });
  }
  return result;
}

export async function prune(workspace: Workspace, options: PruneOptions): Promise<GcResult> {
  const { store } = workspace;
  if (!existsSync(store.root)) return { removed: [], kept: 0, blobsRemoved: 0, bytesFreed: 0, bytesKept: 0 };
  // Caches go last, because the next save reads every file without them. They also free the inodes that a lock needs.
  const dropCaches = (): void => rmSync(store.statePath("cache"), { recursive: true, force: true });
  const attempt = (): Promise<GcResult> =>
    store.collectingBlobs(options, () => collect(workspace, options, dropCaches));
  return despiteFullDisk(attempt, options.dryRun ? [] : [dropCaches]);
}

async function collect(workspace: Workspace, options: PruneOptions, dropCaches: () => void): Promise<GcResult> {
  const { store, id, env } = workspace;
  const sizes = store.diskUsage();
  const { removed, kept, dropped, live, descriptions } = planOrRefuse(workspace, options, sizes);
  const liveBlobs = new Set(live.flatMap(({ blobs }) => blobs));
  const dead = [...sizes.keys()].filter((digest) => !liveBlobs.has(digest));
  let compacted = 0;
  if (!options.dryRun) {
    store.reclaimTemporaries();
    sweepListings(store, liveBlobs);
    const updateIndex = async (): Promise<void> => {
      if (removed.length > 0) rememberPruned(store, id, removed, kept);
      if (dropped.size === 0) return;
      const without = (entries: Descriptor[]): Descriptor[] => entries.filter(({ digest }) => !dropped.has(digest));
      await store.layout(id).update(without, operationOf(options));
    };
    // The index goes first, so that a crash leaves no name without its blobs. Where it cannot be written, the content
    // goes first, and the descriptions stay so that the next run can finish.
    const removeContent = (): void => store.removeBlobs(dead.filter((digest) => !descriptions.has(digest)));
    await despiteFullDisk(updateIndex, [removeContent, dropCaches]);
    store.removeBlobs(dead);
    compacted = await compactSources(store, new Set(live.flatMap(({ named }) => named)));
    openVault(store, env).sweep(new Set(live.flatMap(({ sealed }) => sealed)));
  }
  return {
    removed: removed.map(({ digest, tags, created }) => ({ digest, tags, created })),
    kept: kept.length,
    blobsRemoved: dead.length,
    bytesFreed: totalSize(dead, sizes) + compacted,
    bytesKept: totalSize(liveBlobs, sizes) - compacted,
  };
}

/** Repeats `work` after each way of making room, for as long as the disk is full. */
async function despiteFullDisk<T>(work: () => Promise<T>, [makeRoom, ...others]: (() => void)[]): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    const { code, message } = toBentoError(cause);
    if (code !== "DISK_FULL") throw cause;
    if (!makeRoom) throw new BentoError(code, message, { hint: "Free a little space by other means first.", cause });
  }
  makeRoom();
  return despiteFullDisk(work, others);
}

function planOrRefuse(workspace: Workspace, options: PruneOptions, sizes: Map<string, number>): Plan {
  try {
    return plan(workspace, options, sizes);
  } catch (cause) {
    const { code, message, hint } = toBentoError(cause);
    throw new BentoError(code, `Nothing was deleted. ${message}`, { ...(hint && { hint }), cause });
  }
}

function plan({ store, id, head }: Workspace, options: PruneOptions, sizes: Map<string, number>): Plan {
  const indexes = readIndexes(store);
  const references = referenceReader(store);
  const inUse = listDirectoryRecords(store)
    .flatMap((record) => [record.head, record.undo?.digest, record.opening?.digest])
    .concat(head, [...(options.keep ?? [])])
    .filter((digest): digest is string => digest !== undefined && sizes.has(digest));
  const history = listCheckpoints(store, id);
  const hops = listDirectoryRecords(store).flatMap(({ dir }) => readHops(store, dir).slice(0, HOPS_KEPT));
  const staying = new Set([...retainedCheckpoints(history, options.policy, options.now), ...hops, ...inUse]);
  for (const digest of options.discard ?? []) if (!inUse.includes(digest)) staying.delete(digest);
  if (options.maxBytes !== undefined) {
    const pinned = new Set([...pinnedCheckpoints(history, options.policy), ...inUse]);
    const blobs = new Set([...pinned].flatMap((digest) => references(digest).blobs));
    let bytes = totalSize(blobs, sizes);
    for (const { digest } of history.toReversed()) {
      if (pinned.has(digest) || !staying.has(digest)) continue;
      const added = references(digest).blobs.filter((blob) => !blobs.has(blob));
      for (const blob of added) blobs.add(blob);
      bytes += totalSize(added, sizes);
      if (bytes > options.maxBytes) staying.delete(digest);
    }
  }
  const removed = history.filter(({ digest }) => !staying.has(digest));
  const dropped = new Set(removed.map(({ digest }) => digest));
  const entries = indexes.get(id) ?? [];
  const present = new Set([...inUse, ...entries.map(({ digest }) => digest)]);
  const subjectOf = (entry: Descriptor): string | undefined =>
    /^sha256-[0-9a-f]{64}$/.exec(tagOf(entry) ?? "")?.[0].replace("-", ":") ?? references(entry.digest).subject;
  // An attachment can have attachments of its own, so this goes on until nothing more drops.
  for (let before = -1; before !== dropped.size; ) {
    before = dropped.size;
    for (const entry of entries) {
      const subject = dropped.has(entry.digest) || staying.has(entry.digest) ? undefined : subjectOf(entry);
      if (subject && (dropped.has(subject) || !present.has(subject))) dropped.add(entry.digest);
    }
  }
  const indexed = [...indexes].flatMap(([owner, all]) => all.filter((e) => owner !== id || !dropped.has(e.digest)));
  const live = [...new Set([...inUse, ...indexed.map(({ digest }) => digest)])].map((digest) => references(digest));
  const descriptions = new Set([...dropped].flatMap((digest) => [digest, ...configOf(store, digest)]));
  return { removed, kept: history.filter(({ digest }) => staying.has(digest)), dropped, live, descriptions };
}

/** A damaged checkpoint can be removed too. */
function configOf(store: Store, digest: string): string[] {
  try {
    return [readManifest(store, digest).config.digest];
  } catch {
    return [];
  }
}

function totalSize(digests: Iterable<string>, sizes: Map<string, number>): number {
  return [...digests].reduce((sum, digest) => sum + (sizes.get(digest) ?? 0), 0);
}

function sweepListings(store: Store, liveBlobs: Set<string>): void {
  const dir = store.statePath("cache", "listings");
  for (const name of existsSync(dir) ? readdirSync(dir) : []) {
    if (isDigest(`sha256:${name}`) && !liveBlobs.has(`sha256:${name}`)) rmSync(join(dir, name), { force: true });
  }
}
