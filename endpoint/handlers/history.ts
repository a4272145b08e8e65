// A workspace's earlier checkpoints follow it to the target, once the pause is over.
import { listShards } from "../../core/checkpoint/read/contents.ts";
import { BentoError } from "../../core/errors.ts";
import { isOutside } from "../../core/format/entry.ts";
import { type Checkpoint, loadCheckpoint } from "../../core/format/manifest.ts";
import { rememberPruned } from "../../core/history/ancestry.ts";
import { isAutomaticTag, listCheckpoints, withTags } from "../../core/history/tags.ts";
import { tagOf } from "../../core/oci/layout.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { importSealed } from "../../core/secrets/seal/envelope.ts";
import { fetchCheckpoint, recordCheckpoint } from "../../core/sync/sync.ts";
import { addHops, HOPS_KEPT, readHops } from "../../core/workspace/hops.ts";
import { type BlobRef, MAX_LISTED, type Requests } from "../protocol.ts";
import type { Outgoing, Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { asDeltas, removeBundles, unpack } from "./bundle.ts";
import { bundleOf } from "./source.ts";

const MOST_CHECKPOINTS = 50;
/** What history may add to a migration. A hop may add as much as the workspace's own size, if that is more. */
const BUDGET_BYTES = 64 * 1024 * 1024;
/** A shard that goes as a small delta is still read in full on both sides. */
const MOST_READ_BYTES = 1024 ** 3;

/** The leading ancestors that this side's history lacks. Those beyond one that it has were removed here on purpose. */
export function lackedAncestors(side: OwnSide, workspaceId: string, ancestors: readonly string[]): string[] {
  if (ancestors.length === 0) return [];
  const listed = new Set(
    workspaceOf(side)
      .store.layout(workspaceId)
      .read()
      .map(({ digest }) => digest),
  );
  const known = ancestors.findIndex((digest) => listed.has(digest));
  return ancestors.slice(0, known < 0 ? undefined : known);
}

export function sendHistory(
  side: OwnSide,
  { digest, wanted, toSandbox, destination }: Requests["sendHistory"],
): Promise<Replies["sendHistory"]> {
  const { store, dir, id } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    const current = loadCheckpoint(store, digest);
    const leavesThisMachine = toSandbox && !side.sandbox;
    const mayLeave = leavesThisMachine ? await privacyCheck(side, current) : async () => true;
    const bases = current.manifest.layers.map((layer) => layer.digest);
    const known = new Set([...destination.known, ...bases]);
    const hops = readHops(store, dir)
      .slice(0, HOPS_KEPT)
      .filter((hop) => wanted.includes(hop));
    // A pin or a name says that a checkpoint matters, and keeps retention from it. This machine's stay here with it.
    const named = (leavesThisMachine ? [] : listCheckpoints(store, id))
      .filter((earlier) => wanted.includes(earlier.digest))
      .flatMap((earlier) => earlier.tags.flatMap((tag) => (isAutomaticTag(tag) ? [] : { tag, digest: earlier.digest })))
      .reverse();
    const favoured = [...hops, ...named.map((name) => name.digest)];
    const chosen: Checkpoint[] = [];
    const blobs: BlobRef[] = [];
    const deltas: Outgoing["deltas"] = [];
    for (const candidate of new Set([...favoured, ...wanted])) {
      if (chosen.length === MOST_CHECKPOINTS) break;
      const checkpoint = store.hasBlob({ digest: candidate }) ? loadCheckpoint(store, candidate) : undefined;
      if (!checkpoint?.shards.every((shard) => store.hasBlob(shard))) continue;
      const all = [...checkpoint.manifest.layers, checkpoint.manifest.config, checkpoint];
      const added = all.filter((blob) => !known.has(blob.digest));
      const budget = favoured.includes(candidate) ? Math.max(BUDGET_BYTES, sizeOf(current.shards)) : BUDGET_BYTES;
      if (sizeOf(deltas) + sizeOf(added) > Math.max(MOST_READ_BYTES, budget) || !(await mayLeave(checkpoint))) continue;
      const coded = await asDeltas(side, added, all, bases).catch((error: unknown) => {
        if (error instanceof BentoError && error.code === "CORRUPT") return undefined;
        throw error;
      });
      if (!coded || sizeOf(blobs) + sizeOf(coded.blobs) > budget || deltas.length + coded.deltas.length > MAX_LISTED)
        continue;
      for (const blob of added) known.add(blob.digest);
      blobs.push(...coded.blobs);
      deltas.push(...coded.deltas);
      chosen.push(checkpoint);
    }
    // Earlier values of secrets never go from this machine to a sandbox.
    const sealed = leavesThisMachine ? [] : chosen.flatMap(({ label }) => label.sealed ?? []);
    const outgoing = await bundleOf(side, { digest, label: { sealed } }, blobs, destination.recipient);
    const checkpoints = chosen.map((checkpoint) => checkpoint.digest);
    const staying = named.filter((name) => !checkpoints.includes(name.digest)).map(({ tag }) => tag);
    if (staying.length > 0) side.onNote?.(`These checkpoints stay in the source only: ${staying.join(", ")}`);
    const names = named.filter((name) => checkpoints.includes(name.digest)).slice(0, MAX_LISTED);
    return { outgoing: { ...outgoing, deltas }, checkpoints, names };
  });
}

function sizeOf(blobs: BlobRef[]): number {
  return blobs.reduce((total, { size }) => total + size, 0);
}

/** A file may have been deleted or ignored to keep it from the sandbox, so a checkpoint that has one stays here. */
async function privacyCheck(side: OwnSide, current: Checkpoint): Promise<(earlier: Checkpoint) => Promise<boolean>> {
  const filesIn = async (shards: Checkpoint["shards"]): Promise<string[]> =>
    (await listShards(workspaceOf(side).store, shards, side)).flatMap(({ entries }) =>
      entries.flatMap(({ path, type }) => (type === "directory" && !isOutside(path) ? [] : path)),
    );
  const notIn = (other: Checkpoint, { shards }: Checkpoint): Checkpoint["shards"] =>
    shards.filter(({ digest }) => !other.shards.some((shard) => shard.digest === digest));
  return async (earlier) => {
    if (earlier.label.scannedWith !== current.label.scannedWith) return false;
    const now = new Set(await filesIn(notIn(earlier, current)));
    return (await filesIn(notIn(current, earlier))).every((path) => now.has(path));
  };
}

export function receiveHistory(
  side: OwnSide,
  { lines, checkpoints, names = [], incoming, repository }: Requests["receiveHistory"],
): Promise<void> {
  const { store, id, env } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    // Also for the checkpoints that stay behind, so that the history has no gap.
    const links = lines.flatMap((line) => line.slice(1).map((parent, at) => ({ digest: line[at] as string, parent })));
    rememberPruned(store, id, links.reverse(), listCheckpoints(store, id));
    if (incoming) {
      const envelope = await unpack(side, store, checkpoints, incoming);
      if (envelope) await importSealed(store, envelope, { env });
      removeBundles(side);
    }
    for (const digest of checkpoints.slice(0, MOST_CHECKPOINTS).reverse()) {
      if (repository === undefined) await recordCheckpoint(store, id, loadCheckpoint(store, digest), side);
      else {
        await fetchCheckpoint(store, { ...parseRemote(repository), digest }, { ...side, workspaceId: id }).catch(
          (error) => {
            if (!(error instanceof BentoError && error.code === "NOT_FOUND")) throw error;
          },
        );
      }
    }
    for (const { tag, digest } of names) {
      if (isAutomaticTag(tag) || !checkpoints.slice(0, MOST_CHECKPOINTS).includes(digest)) continue;
      const checkpoint = loadCheckpoint(store, digest);
      await store.layout(id).update((entries) => {
        // A name that this side has given stays where it is.
        const isTaken = entries.some((entry) => tagOf(entry) === tag && entry.digest !== digest);
        return withTags(entries, checkpoint, [isTaken ? `${tag.slice(0, 100)}-${digest.slice(7, 15)}` : tag]);
      }, side);
    }
  });
}

export async function recordHop(side: OwnSide, { hops }: Requests["recordHop"]): Promise<void> {
  const { store, dir } = workspaceOf(side);
  addHops(store, dir, hops);
}
