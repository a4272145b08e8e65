import { BentoError, withBentoErrors } from "../errors.ts";
import { checkRemote } from "../oci/login.ts";
import { parseRemote } from "../oci/reference.ts";
import type { RemoteOperation } from "../oci/repository.ts";
import type { Store } from "../oci/store.ts";
import { withRemote } from "./carriers.ts";
import { newestManifest } from "./fetch.ts";
import { lineageOf } from "./lineage.ts";

export interface CompareOptions extends RemoteOperation {
  store: Store;
  workspaceId: string;
  remote: string;
  head: string | undefined;
  /** The caller will push there, so the repository may be made. */
  willPush?: boolean | undefined;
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
  return compare(options, "pull").catch(async (error: unknown) => {
    if (!options.willPush || !(error instanceof BentoError && error.code === "AUTH")) throw error;
    // Docker Hub and Quay refuse a reader a repository that does not exist, and tell a writer that it is empty.
    await checkRemote(options.remote, { ...options, access: "push" });
    return compare(options, "push");
  });
}

function compare(options: CompareOptions, access: "pull" | "push"): Promise<RemoteComparison> {
  const { store, workspaceId, head } = options;
  return withBentoErrors(() =>
    withRemote(parseRemote(options.remote), access, options, async (repository) => {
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
