import { INFLATION, withListings } from "../../archive/listing.ts";
import { runJobs } from "../../archive/pool.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { byPath, type Entry, sameMetadata, sameStamp } from "../../format/entry.ts";
import { type Checkpoint, contentKey, isFromGoBento } from "../../format/manifest.ts";
import { hasStamp } from "../../format/stamps.ts";
import { readIfPresent } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import { digestOf, hexOf } from "../../oci/spec.ts";
import type { Operation } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import type { FileIndex } from "../../workspace/file-index.ts";
import { type Scan, scanWorkspace } from "../../workspace/scan.ts";
import type { Found } from "../../workspace/walk.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { ListedShard } from "../read/contents.ts";
import { openSealed, sameAsSealed } from "../read/unseal.ts";
import { isSharedWith, loadHead, loadIndex } from "../save/baseline.ts";
import { settingsDigest } from "../save/record.ts";
import { secretPolicy } from "../save/secret-policy.ts";
import { planSnapshot } from "../save/snapshot-plan.ts";

export interface WorkingChange {
  path: string;
  layer: string;
  /** In the checkpoint. Absent for an added path. */
  before?: Entry | undefined;
  /** The shard that holds `before`; none for a file that is sealed whole. */
  shard?: ListedShard | undefined;
  /** On disk. Absent for a deleted path. Its content is at `source`, else at `path` in the workspace. */
  after?: Found | undefined;
  /** Only the mode, time or hard links differ. */
  sameContent: boolean;
  /** The checkpoint seals this file or values in it, so its content must not be shown. */
  sealed: boolean;
}

/** How the files on disk differ from a checkpoint, in path order. It reads only shards whose files look changed. */
export async function workingChanges(
  workspace: Workspace,
  checkpoint: Checkpoint | undefined,
  operation: Operation = {},
): Promise<{ changes: WorkingChange[]; unreadable: string[] }> {
  const index = await loadIndex(workspace, undefined, operation);
  const scan = await scanWorkspace(workspace, index, { ...operation, maySkip: isSharedWith(checkpoint) });
  return {
    changes: await changesInScan(workspace, checkpoint, { scan, index }, operation),
    unreadable: scan.unreadable,
  };
}

/** The same for a scan that has been made, in the layers that it looked at. */
export async function changesInScan(
  { store, dir, env }: Workspace,
  checkpoint: Checkpoint | undefined,
  { scan, index }: { scan: Scan; index: FileIndex },
  operation: Operation,
): Promise<WorkingChange[]> {
  const shards = await withListings(
    store,
    checkpoint?.shards.filter(({ layer }) => scan.looksAt(layer)) ?? [],
    operation,
  );
  const seals = new Map(checkpoint?.label.sealed?.map((seal) => [seal.path, seal]));
  const indexedSeals = new Map(index.sealed.map((seal) => [seal.path, seal]));
  const hasTimes = !checkpoint || !isFromGoBento(checkpoint);
  const vault = openVault(store, env);
  const onDisk = (found: Found): string => found.source ?? `${dir}/${found.path}`;

  const changes: WorkingChange[] = [];
  const seen = new Set<Found>();
  const deleted = new Set<string>(scan.unreadable);
  const toCompare: { shard: ListedShard; changes: WorkingChange[] }[] = [];
  for (const shard of shards) {
    const indexed = index.shards.find(({ digest }) => digest === shard.digest);
    const lookAlike: WorkingChange[] = [];
    shard.entries.forEach((before, position) => {
      const { path, type } = before;
      const after = scan.found.get(path);
      if (after ? seen.has(after) : deleted.has(path)) return;
      if (after) seen.add(after);
      else deleted.add(path);
      const trusted = (): boolean =>
        indexed !== undefined &&
        hasStamp(indexed.stamps, position, after as Found) &&
        seals.get(path)?.id === indexedSeals.get(path)?.id;
      // A file that an open gave the current time still has its stamp.
      const expected = after && type === "file" ? { ...before, mtimeUs: after.mtimeUs } : before;
      if (after && sameMetadata(expected, after) && (type !== "file" || trusted())) return;
      const alike = after?.type === type && after.size === before.size && after.target === before.target;
      const change = { path, layer: shard.layer, before, shard, after, sameContent: alike, sealed: seals.has(path) };
      (alike && type === "file" ? lookAlike : changes).push(change);
    });
    if (lookAlike.length > 0) toCompare.push({ shard, changes: lookAlike });
  }

  const jobs = toCompare.map(({ shard, changes: lookAlike }) => {
    const compare = new Map(lookAlike.map(({ path, after }) => [path, onDisk(after as Found)]));
    return { job: { blob: store.blob(shard.digest), compare }, bytes: shard.size * INFLATION };
  });
  const differing = new Set((await runJobs("unpack", jobs, operation)).flatMap((result) => result.differing));
  for (const change of toCompare.flatMap((group) => group.changes)) {
    const { path, before, after, shard } = change;
    const seal = seals.get(path);
    change.sameContent = !differing.has(path) && !differing.has(before?.hardLinkTo ?? "");
    if (seal && shard && after && !change.sameContent) {
      change.sameContent = await sameAsSealed(store, vault, shard, seal, onDisk(after));
    }
    changes.push(change);
  }

  for (const seal of seals.values()) {
    const { path, layer } = seal;
    if (seal.kind !== "file" || path === SETTINGS_FILE) continue;
    const after = scan.found.get(path);
    const known = indexedSeals.get(path);
    if (after) seen.add(after);
    if (known?.id === seal.id && (after ? known.seen && sameStamp(known.seen, after) : known.withheld)) continue;
    const before = (await openSealed(vault, seal))?.entry ?? { path, type: "file", mode: 0o600, size: 0, mtimeUs: 0 };
    const sameContent = after?.type === "file" && (await sameAsSealed(store, vault, undefined, seal, onDisk(after)));
    changes.push({ path, layer, before, after, sameContent, sealed: true });
  }

  // Go bento's placeholders change a file's length, so it records the digest of the original.
  const originals = new Map(checkpoint?.label.scrubRecords?.map(({ path, contentHash }) => [path, contentHash]));
  for (const change of changes.filter(({ path }) => originals.has(path))) {
    const { path, before, after } = change;
    const content = after?.type === "file" ? readIfPresent(toNative(onDisk(after))) : undefined;
    if (!before || !content || hexOf(digestOf(content)) !== originals.get(path)) continue;
    Object.assign(change, { before: { ...before, size: content.length }, sameContent: true });
  }

  for (const after of scan.found.values()) {
    if (seen.has(after) || (after.type === "directory" && (!hasTimes || scan.unseenFolders.has(after.path)))) continue;
    changes.push({ path: after.path, layer: after.layer, after, sameContent: false, sealed: false });
  }
  const isReal = ({ before, after, sameContent }: WorkingChange): boolean =>
    !(sameContent && before && after && sameMetadata(hasTimes ? before : { ...before, mtimeUs: after.mtimeUs }, after));
  return changes.filter(isReal).sort(byPath);
}

/** Whether a save could make a checkpoint now. It only stats, so a file that was merely touched counts. */
export async function mayHaveChanged(
  workspace: Workspace,
  options: Operation & { only?: string[] | undefined; skipSecretScan?: boolean | undefined } = {},
): Promise<boolean> {
  const { store, env, record } = workspace;
  const head = loadHead(workspace, options);
  if (!head || ![digestOf(head.label.settings ?? ""), record?.openedSettings].includes(settingsDigest(workspace))) {
    if (!head?.label.sealed?.some(({ path }) => path === SETTINGS_FILE)) return true;
  }
  const index = await loadIndex(workspace, head, options);
  const scan = await scanWorkspace(workspace, index, options);
  const policy = await secretPolicy(workspace, { ...options, unattended: true });
  const vault = openVault(store, env);
  const plan = planSnapshot({ store, scan, index, policy, isSealed: (id) => vault.has(id) });
  const reused = new Set(plan.reused.map(contentKey));
  const headSeals = new Set(head.label.sealed?.map(({ id }) => id));
  const looked = index.sealed.filter(
    ({ kind, layer, withheld }) => kind === "file" && !withheld && scan.looksAt(layer),
  );
  return (
    plan.repacks.length > 0 ||
    plan.stillSealed.length !== looked.length ||
    index.sealed.some(({ id }) => !headSeals.has(id)) ||
    reused.size !== head.shards.length ||
    head.shards.some((shard) => !reused.has(contentKey(shard)))
  );
}
