import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { commitShard } from "../../archive/commit-shard.ts";
import { writeListing } from "../../archive/listing.ts";
import { memberSizesFor } from "../../archive/member-cuts.ts";
import type { PackedShard } from "../../archive/pack.ts";
import { bytesOf } from "../../archive/plan.ts";
import { INLINE_BYTES, runJobs } from "../../archive/pool.ts";
import { encodeSealedFile, encodeSealedValues } from "../../archive/sealed-payload.ts";
import { THREADS } from "../../archive/workers.ts";
import { type Entry, sameMetadata } from "../../format/entry.ts";
import { putStamp } from "../../format/stamps.ts";
import { syncFile } from "../../fs/atomic.ts";
import type { Operation } from "../../operation.ts";
import { openVault, type Vault } from "../../secrets/seal/vault.ts";
import { type FileIndex, type IndexedSeal, type IndexedShard, indexShard } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { baseFinder, scanFinder } from "./bases.ts";
import { databasesAmong, isAsScanned, snapshotDatabases } from "./databases.ts";
import { withNewTimes } from "./retime.ts";
import { refuseFindings, type SecretPolicy } from "./secret-policy.ts";
import { SecretsInGit } from "./secrets-in-git.ts";
import { planSnapshot, type Repack, type SnapshotPlan } from "./snapshot-plan.ts";
import type { OwnSaveOptions } from "./types.ts";

/** The workspace's files as shards in the store, which no manifest names yet. */
export interface Snapshot {
  index: FileIndex;
  unreadable: string[];
  restless: string[];
  shardsPacked: number;
  /** Whether the index has new stamps for shards that were not packed. */
  restamped: boolean;
  bytesAdded: number;
}

type SnapshotOperation = Operation & Pick<OwnSaveOptions, "onShard" | "frozen">;

/** `bytesAdded` is set if it is in the store already. */
type Packed = PackedShard & Repack & { output: string; bytesAdded: number | undefined };

/** Packs what differs from `baseline`. Without `onShard`, nothing is added to the store unless all of it succeeds. */
export async function takeSnapshot(
  workspace: Workspace,
  scan: Scan,
  baseline: FileIndex,
  policy: SecretPolicy,
  operation: SnapshotOperation,
): Promise<Snapshot> {
  const index = await withNewTimes(workspace, scan, baseline, operation);
  const { store, dir, env } = workspace;
  const vault = openVault(store, env);
  const tempDir = store.tempPath();
  mkdirSync(tempDir, { mode: 0o700 });
  try {
    const inGit = new SecretsInGit(dir, scan, index, policy);
    const input = { store, scan, index, policy, isSealed: (id: string): boolean => vault.has(id), stale: inGit.stale };
    let plan = planSnapshot(input);
    if (inGit.reconsiderSealed(plan.repacks)) plan = planSnapshot(input);
    const packing = plan.repacks.flatMap(({ items }) => items);
    const databases = databasesAmong(packing, scan);
    if (!operation.frozen && snapshotDatabases(dir, scan, databases, tempDir, operation)) plan = planSnapshot(input);

    const packAll = (repacks: Repack[]): Promise<Packed[]> =>
      pack(workspace, repacks, scan, index, policy, inGit, mkdtempSync(join(tempDir, "shards-")), operation);
    const firstTry = await packAll(plan.repacks);
    // Git is asked only about what the scan found, so a shard is packed twice when its secrets are first seen in git.
    const again = inGit.review(firstTry);
    const everyPacked = firstTry.filter((shard) => !again.includes(shard));
    if (again.length > 0)
      everyPacked.push(...(await packAll(again.map(({ layer, items, base }) => ({ layer, items, base })))));
    // A freeze does not reach a writer on the other side of a mount.
    if (operation.frozen && !databases.every((database) => isAsScanned(database, dir, scan)))
      return await takeSnapshot(workspace, scan, baseline, policy, { ...operation, frozen: false });
    if (policy.blocks) refuseFindings(dir, everyPacked, policy);
    const sealed = await sealSecrets(vault, scan, index, plan, everyPacked);

    const packed = withoutRedundant(everyPacked, plan.reused);
    let bytesAdded = 0;
    const fresh = await Promise.all(
      packed.map(async ({ base, layer, entries, stamps, diffId, digest, size, ...written }): Promise<IndexedShard> => {
        const scannedWith = policy.guards(layer) ? policy.rules?.fingerprint : undefined;
        // Another build's zlib may give other bytes for the same tar.
        if (base?.diffId === diffId && base.digest !== digest && store.hasBlob(base)) {
          return { ...base, times: undefined, entries: () => entries, stamps, scannedWith };
        }
        const added = written.bytesAdded ?? (await commitShard(store, { digest, size }, written));
        bytesAdded += added;
        writeListing(store, digest, entries);
        return indexShard({ digest, size, layer, diffId, sparse: written.sparse, entries }, stamps, scannedWith);
      }),
    );

    const note = inGit.note();
    if (note) operation.onNote?.(note);

    const shards = [...plan.reused, ...fresh];
    const rescanned = new Map(everyPacked.flatMap(({ scans }) => scans));
    const keptScans = index.scans.filter(([path]) => scan.found.has(path) || !scan.looksAt("agent"));
    return {
      index: {
        rules: scan.fingerprint,
        shards,
        sealed,
        inGit: inGit.result(),
        ignored: scan.ignored,
        folderCounts: scan.folderCounts,
        scans: [...new Map([...keptScans, ...rescanned])],
      },
      unreadable: [...scan.unreadable, ...everyPacked.flatMap(({ unreadable }) => unreadable)].sort(),
      restless: everyPacked.flatMap(({ restless }) => restless),
      shardsPacked: packed.length,
      restamped: index !== baseline,
      bytesAdded,
    };
  } finally {
    rmSync(tempDir, { recursive: true, force: true });
  }
}

async function pack(
  { dir, store }: Workspace,
  repacks: Repack[],
  scan: Scan,
  index: FileIndex,
  policy: SecretPolicy,
  inGit: SecretsInGit,
  tempDir: string,
  operation: SnapshotOperation,
): Promise<Packed[]> {
  const totalBytes = repacks.reduce((sum, { items }) => sum + bytesOf(items), 0);
  const sameRules = index.shards.every(({ scannedWith }) => !scannedWith || scannedWith === policy.rules?.fingerprint);
  const scansOf = scanFinder(sameRules ? index.scans : [], scan);
  const basesOf = baseFinder(index.shards, scan);
  const bytesAdded: number[] = [];
  const jobs = repacks.map(({ layer, items, base }, position) => {
    const bytes = bytesOf(items);
    const job = {
      dir,
      items: items.map((item) => {
        const { path, type, mode, source, hardLinkTo } = item;
        const described = item.described ? item : undefined;
        const known = { scans: scansOf(item), inGit: inGit.digestsOf(path) };
        return { path, type, mode, source, hardLinkTo, described, ...known };
      }),
      output: join(tempDir, String(position)),
      // A shard that is more than one thread's share would leave the other cores idle.
      threads: bytes > Math.max(INLINE_BYTES, totalBytes / THREADS) ? THREADS : 1,
      memberSizes: memberSizesFor(layer),
      bases: basesOf(items).map((digest) => store.blob(digest)),
      sealCredentials: policy.guards(layer),
      scanRules: policy.guards(layer) ? policy.rules : undefined,
    };
    async function onDone(shard: PackedShard): Promise<void> {
      // Flushing starts while other shards are still being packed.
      await syncFile(job.output);
      // A finding elsewhere may refuse the whole save, and one here may have this shard packed again.
      const isFinal = !policy.blocks && !base && shard.credentials.length + shard.scrubbed.length === 0;
      if (!operation.onShard || !isFinal || shard.shared) return;
      bytesAdded[position] = await commitShard(store, shard, job);
      operation.onShard({ digest: shard.digest, size: shard.size });
    }
    return { job, bytes, onDone };
  });
  const results = await runJobs("pack", jobs, operation);
  return results.map((result, position) => {
    const repack = repacks[position] as Repack;
    if (repack.items.some(({ copied }) => copied)) restoreOriginalStamps(result, repack);
    return { ...result, ...repack, output: join(tempDir, String(position)), bytesAdded: bytesAdded[position] };
  });
}

/** Indexes a copied file under its original's stamp, so that the next save compares it with the original. */
function restoreOriginalStamps({ entries, stamps }: PackedShard, { items }: Repack): void {
  for (const item of items.filter(({ copied }) => copied)) {
    const position = entries.findIndex(({ path }) => path === item.path);
    const entry = entries[position];
    if (entry && sameMetadata(entry, item)) putStamp(stamps, position, item);
  }
}

/** Drops shards that lost all their files to sealing or deletion, unless a folder of theirs is in no other. */
function withoutRedundant(packed: Packed[], reused: IndexedShard[]): Packed[] {
  const isFolder = ({ type }: Entry): boolean => type === "directory";
  const hollow = packed.filter(({ entries, base, diffId }) => entries.every(isFolder) && diffId !== base?.diffId);
  if (hollow.length === 0) return packed;
  const kept = packed.filter((shard) => !hollow.includes(shard));
  const elsewhere = [...reused.flatMap((shard) => shard.entries()), ...kept.flatMap(({ entries }) => entries)];
  const folders = new Set(elsewhere.filter(isFolder).map(({ path }) => path));
  return [...kept, ...hollow.filter(({ entries }) => entries.some(({ path }) => !folders.has(path)))];
}

async function sealSecrets(
  vault: Vault,
  scan: Scan,
  index: FileIndex,
  plan: SnapshotPlan,
  packed: Packed[],
): Promise<IndexedSeal[]> {
  const earlier = new Map(index.sealed.map((seal) => [seal.path, seal]));
  const sealed = new Map(plan.stillSealed.map((seal) => [seal.path, seal]));
  for (const { layer, credentials, scrubbed, entries } of packed) {
    for (const { entry, stamp, content } of credentials) {
      const id = await vault.put(encodeSealedFile(entry, content), earlier.get(entry.path)?.id);
      sealed.set(entry.path, { path: entry.path, layer, kind: "file", id, seen: { ...entry, ...stamp } });
    }
    const secretsOf = new Map(scrubbed.map(({ path, secrets }) => [path, secrets]));
    for (const { path, hardLinkTo } of scrubbed.length > 0 ? entries : []) {
      const secrets = secretsOf.get(path) ?? secretsOf.get(hardLinkTo ?? "");
      if (!secrets) continue;
      const id = await vault.put(encodeSealedValues(secrets), earlier.get(path)?.id);
      sealed.set(path, { path, layer, kind: "values", id });
    }
  }

  const others = index.sealed.filter(({ path }) => !sealed.has(path));
  const layers = new Set(others.filter(({ kind }) => kind === "values").map(({ layer }) => layer));
  const paths = new Set(others.map(({ path }) => path));
  const byPath = (entries: Entry[]): Map<string, Entry> =>
    new Map(entries.filter(({ path }) => paths.has(path)).map((entry) => [entry.path, entry]));
  const before = byPath(index.shards.flatMap((shard) => (layers.has(shard.layer) ? shard.entries() : [])));
  const repacked = byPath(packed.flatMap(({ layer, entries }) => (layers.has(layer) ? entries : [])));
  for (const seal of others) {
    const [was, is] = [before.get(seal.path), repacked.get(seal.path)];
    const wasLookedAt = scan.looksAt(seal.layer);
    // Keep the seals that this machine cannot open: another machine has the key.
    const carried =
      seal.kind === "file"
        ? seal.withheld && !scan.found.has(seal.path)
        : was && scan.found.has(seal.path) && (!is || (seal.withheld && sameMetadata(was, is)));
    if (carried || !wasLookedAt) sealed.set(seal.path, seal);
  }
  return [...sealed.values()];
}
