import { mapConcurrently } from "../concurrency.ts";
import { BentoError, withBentoErrors } from "../errors.ts";
import { LATEST } from "../history/tags.ts";
import { PARALLEL_LOOKUPS } from "../oci/copy.ts";
import { parseRemote } from "../oci/reference.ts";
import { deleteReferrers, isFallbackTag } from "../oci/referrers.ts";
import type { RemoteOperation } from "../oci/repository.ts";
import type { Store } from "../oci/store.ts";
import { type CarriedView, withRemote } from "./carriers.ts";
import { type RemoteMemory, withMemory } from "./memory.ts";
import { isNumberTag } from "./tag-names.ts";

export interface PruneRemoteOptions extends RemoteOperation {
  store: Store;
  workspaceId: string;
  remote: string;
  /** The digests of the checkpoints that stay. */
  keep: Set<string>;
}

export interface PruneRemoteResult {
  deleted: { tag: string; digest: string }[];
  /** False when the remote does not let us delete. */
  allowed: boolean;
}

async function prune(repository: CarriedView, memory: RemoteMemory, keep: Set<string>): Promise<PruneRemoteResult> {
  const doomed = [...memory.tags].filter(([tag, { digest, ours }]) => ours && isNumberTag(tag) && !keep.has(digest));
  const deleted: PruneRemoteResult["deleted"] = [];
  if (doomed.length === 0) return { deleted, allowed: true };
  // Deleting a manifest deletes all of its tags, so one that anybody has named must stay.
  const names = (await repository.listTags()).filter((tag) => !isNumberTag(tag) && !isFallbackTag(tag));
  const named = new Set(await mapConcurrently(names, PARALLEL_LOOKUPS, (tag) => repository.resolve(tag)));
  named.add(await repository.whole.resolve(LATEST));
  for (const [tag, { digest }] of doomed) {
    if (named.has(digest)) continue;
    if ((await repository.resolve(tag)) === digest) {
      const allowed = await repository.deleteManifest(digest).catch((error: unknown) => {
        if (error instanceof BentoError && error.code === "AUTH") return false;
        throw error;
      });
      if (!allowed) return { deleted, allowed };
      deleted.push({ tag, digest });
      await deleteReferrers(repository, digest);
    }
    memory.tags.delete(tag);
  }
  return { deleted, allowed: true };
}

/** Deletes from a remote the checkpoints that this store pushed, unless they are kept or have a name there. */
export function pruneRemote(options: PruneRemoteOptions): Promise<PruneRemoteResult> {
  const { store, workspaceId, keep } = options;
  return withBentoErrors(() =>
    withRemote(parseRemote(options.remote), "push", options, (repository) =>
      withMemory(store, workspaceId, repository.name, (memory) => prune(repository, memory, keep)),
    ),
  );
}
