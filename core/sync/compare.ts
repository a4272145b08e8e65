import { withBentoErrors } from "../errors.ts";
import { parseRemote } from "../oci/reference.ts";
import { type RemoteOperation, withRepository } from "../oci/repository.ts";
import type { Store } from "../oci/store.ts";
import { newestManifest } from "./fetch.ts";
import { lineageOf } from "./lineage.ts";

export interface CompareOptions extends RemoteOperation {
  store: Store;
  workspaceId: string;
  remote: string;
  head: string | undefined;
}

export interface RemoteComparison {
  remote: string;
  /** The remote's newest checkpoint. Undefined when it has none yet. */
  digest: string | undefined;
  /** How many checkpoints lead to the head and not to the remote's newest. */
  ahead: number;
  /** The reverse. With both above zero, the histories have diverged. */
  behind: number;
  /** Whether the remote holds the head, on whichever line. */
  hasHead: boolean;
}

/** Compares a head with the remote's newest checkpoint. It reads manifests only, and stores nothing. */
export function compareWithRemote(options: CompareOptions): Promise<RemoteComparison> {
  const { store, workspaceId, head } = options;
  return withBentoErrors(() =>
    withRepository(parseRemote(options.remote), "pull", options, async (repository) => {
      const digest = (await newestManifest(repository))?.[1].digest;
      const lineage = lineageOf(store, workspaceId, repository);
      // A head that was opened from the remote has ancestors that only the remote knows.
      const reaches = head && digest && (await lineage.descends(head, digest)) === "yes";
      const ours = head ? await lineage.chain(head, reaches ? (at) => at === digest : undefined) : [];
      const known = new Set(ours);
      const theirs = digest ? await lineage.chain(digest, (at) => known.has(at)) : [];
      const shared = ours.indexOf(theirs.at(-1) ?? "");
      const [ahead, behind] = shared < 0 ? [ours.length, theirs.length] : [shared, theirs.length - 1];
      const hasHead = head !== undefined && (ahead === 0 || (await repository.getManifest(head)) !== undefined);
      return { remote: repository.name, digest, ahead, behind, hasHead };
    }),
  );
}
