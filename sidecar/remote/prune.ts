import { mapConcurrently } from "../../core/concurrency.ts";
import { ancestorsOf, prunedParents } from "../../core/history/ancestry.ts";
import { automaticPolicy, pinnedCheckpoints, retainedCheckpoints } from "../../core/history/retention.ts";
import { type CheckpointSummary, listCheckpoints } from "../../core/history/tags.ts";
import { PARALLEL_LOOKUPS } from "../../core/oci/copy.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import type { Repository } from "../../core/oci/repository.ts";
import { annotations, parseManifest } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { withRemote } from "../../core/sync/carriers.ts";
import { rememberTag, withMemory } from "../../core/sync/memory.ts";
import { pruneRemote } from "../../core/sync/sync.ts";
import { isNumberTag } from "../../core/sync/tag-names.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import { type Log, logFailure } from "../log.ts";

const PRUNE_INTERVAL_MS = 10 * 60_000;

export interface RemotePruning {
  dir: string;
  env: Env;
  log: Log;
  remote: string;
  /** Checkpoints with another message were saved by hand, and stay. */
  message: string;
}

/** A function that applies retention to the remote when that is due. It never throws. */
export function remotePruner({
  dir,
  env,
  log,
  remote,
  message,
}: RemotePruning): (signal: AbortSignal) => Promise<void> {
  /** By tag. A number never moves, so each manifest is read once. */
  const known = new Map<string, CheckpointSummary>();
  let nextRun = 0;
  return async (signal) => {
    if (Date.now() < nextRun) return;
    try {
      const workspace = loadWorkspace(dir, { env });
      const { store, id, head, settings, record } = workspace;
      await withRemote(parseRemote(remote), "push", { env, signal }, (repository) => survey(repository, known));
      const all = [...known.values()].sort((a, b) => Date.parse(a.created) - Date.parse(b.created));
      const local = listCheckpoints(store, id);
      const own = ownLine(workspace, all, local).filter((checkpoint) => checkpoint.message === message);
      const policy = automaticPolicy(settings);
      const retained = retainedCheckpoints(own, policy, Date.now());
      // A name may not have reached the remote yet, and an undo point has none there.
      const staying = new Set([...pinnedCheckpoints(local, policy), head, record?.undo?.digest]);
      const old = own.filter(({ digest }) => !staying.has(digest) && !retained.has(digest));
      // What the sandboxes before this one pushed is this sidecar's to prune too.
      await withMemory(store, id, remote, async (memory) => {
        for (const { digest, tags } of old) for (const tag of tags) rememberTag(memory, tag, digest, true);
      });
      const keep = new Set([...all, ...listCheckpoints(store, id)].map(({ digest }) => digest));
      for (const { digest } of old) keep.delete(digest);
      const { deleted, allowed } = await pruneRemote({ env, signal, store, workspaceId: id, remote, keep });
      if (deleted.length > 0) log.info({ checkpoints: deleted.length }, "Pruned old checkpoints from the remote");
      if (!allowed) log.warn({ remote }, "The registry does not allow deletion, so --prune-remote does nothing");
      nextRun = allowed ? Date.now() + PRUNE_INTERVAL_MS : Number.POSITIVE_INFINITY;
    } catch (error) {
      if (signal.aborted) return;
      nextRun = Date.now() + PRUNE_INTERVAL_MS;
      logFailure(log, "error", "Could not prune the remote", error);
    }
  };
}

async function survey(repository: Repository, known: Map<string, CheckpointSummary>): Promise<void> {
  const tags = new Set((await repository.listTags()).filter(isNumberTag));
  for (const tag of known.keys()) if (!tags.has(tag)) known.delete(tag);
  const unread = [...tags].filter((tag) => !known.has(tag));
  await mapConcurrently(unread, PARALLEL_LOOKUPS, async (tag) => {
    const manifest = await repository.getManifest(tag);
    if (!manifest) return;
    const facts = parseManifest(manifest.bytes, tag).annotations ?? {};
    known.set(tag, {
      digest: manifest.digest,
      tags: [tag],
      sequence: Number(facts[annotations.sequence] ?? 0),
      created: facts[annotations.created] ?? "",
      message: facts[annotations.message] ?? "",
      parent: facts[annotations.parent],
      origin: facts[annotations.origin],
    });
  });
}

/**
 * The remote's checkpoints that the head descends from. Pruning leaves gaps in the parent links, so for each
 * sandbox that saved an ancestor, its checkpoints with a lower number count too, unless they are seen to branch off.
 */
function ownLine(
  { store, id, head }: Workspace,
  remote: CheckpointSummary[],
  local: CheckpointSummary[],
): CheckpointSummary[] {
  const byDigest = new Map([...remote, ...local].map((checkpoint) => [checkpoint.digest, checkpoint]));
  const line = new Set(head ? [head, ...ancestorsOf(store, id, head)] : []);
  const lastOfOrigin = new Map<string | undefined, number>();
  for (const digest of line) {
    const { parent, origin, sequence = 0 } = byDigest.get(digest) ?? {};
    if (parent) line.add(parent);
    if (origin) lastOfOrigin.set(origin, Math.max(sequence, lastOfOrigin.get(origin) ?? 0));
  }
  const pruned = prunedParents(store, id);
  const branchesOff = (digest: string): boolean => {
    const chain = new Set([digest]);
    for (const at of chain) {
      if (line.has(at)) return at !== digest;
      const parent = byDigest.get(at)?.parent ?? pruned.get(at);
      if (parent) chain.add(parent);
    }
    return false;
  };
  return remote.filter(
    ({ digest, origin, sequence }) => sequence <= (lastOfOrigin.get(origin) ?? -1) && !branchesOff(digest),
  );
}
