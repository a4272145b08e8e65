// The target takes in blobs ahead of their checkpoint, and unpacks them while the next ones come.
import { EarlyStaging } from "../../core/checkpoint/open/early-staging.ts";
import { downloadBlobs } from "../../core/oci/copy.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { withRepository } from "../../core/oci/repository.ts";
import { mediaTypes } from "../../core/oci/spec.ts";
import { withWorkspaceLock } from "../../core/workspace/workspace.ts";
import type { BlobRef, Requests } from "../protocol.ts";
import { type OwnSide, workspaceOf } from "../side.ts";
import { bundleFile, readParts } from "./bundle.ts";

/** Lasts from one request to the next, until an `open` has used it. */
let early: EarlyStaging | undefined;

export function earlyStagingOf(side: OwnSide): EarlyStaging {
  if (early) return early;
  const workspace = workspaceOf(side);
  // Without the signal, which has aborted by the time that a lost controller's files are removed.
  early = new EarlyStaging(workspace, side, (work) => withWorkspaceLock(workspace, {}, work));
  return early;
}

export async function endEarlyStaging(): Promise<void> {
  const ending = early;
  early = undefined;
  await ending?.abandon();
}

export function prefetch(side: OwnSide, { repository, blobs }: Requests["prefetch"]): Promise<void> {
  const { store } = workspaceOf(side);
  const layers = blobs.map((blob) => ({ ...blob, mediaType: mediaTypes.layer }));
  const onDownloaded = (blob: BlobRef): void => {
    if (blobs.some(({ digest, isShard }) => isShard && digest === blob.digest)) earlyStagingOf(side).add(blob);
  };
  return store.keepingBlobs(side, () =>
    withRepository(parseRemote(repository), "pull", side, (from) =>
      downloadBlobs(from, store, layers, { ...side, onDownloaded }),
    ),
  );
}

export function takeShards(side: OwnSide, { shards, partBytes }: Requests["takeShards"]): Promise<void> {
  const { store } = workspaceOf(side);
  return store.keepingBlobs(side, async () => {
    for (const { start, ...shard } of shards) {
      side.signal?.throwIfAborted();
      await store.ingest(shard, readParts(bundleFile(side, "target"), partBytes, start, shard.size));
      earlyStagingOf(side).add(shard);
    }
  });
}
