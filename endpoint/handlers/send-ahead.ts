// The source sends each shard as soon as it is packed, while the save goes on.
import { Queue } from "../../core/concurrency.ts";
import { PARALLEL_TRANSFERS, uploadBlobs } from "../../core/oci/copy.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { withRepository } from "../../core/oci/repository.ts";
import { mediaTypes } from "../../core/oci/spec.ts";
import { mountSources } from "../../core/sync/memory.ts";
import type { BlobRef } from "../protocol.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

/** Runs a save, and gives its result with the bytes that were pushed meanwhile. The controller relays by itself. */
export async function sendingAhead<T>(
  side: OwnSide,
  repository: string | undefined,
  save: (onShard: (shard: BlobRef) => void) => Promise<T>,
): Promise<[saved: T, bytesSent: number]> {
  const report = (shard: BlobRef): void => side.onReady?.({ ...shard, isShard: true });
  if (repository === undefined) return [await save(report), 0];

  const { store } = workspaceOf(side);
  const queue = new Queue<BlobRef>();
  const failed = new AbortController();
  const signal = AbortSignal.any([failed.signal, ...(side.signal ? [side.signal] : [])]);
  const reference = parseRemote(repository);
  const push = (): Promise<number> =>
    withRepository(reference, "push", { ...side, signal }, async (remote) => {
      const plan = { signal, onUploaded: report, mountSource: mountSources(store, reference) };
      const lane = async (): Promise<void> => {
        for await (const shard of queue)
          await uploadBlobs(store, remote, [{ ...shard, mediaType: mediaTypes.layer }], plan);
      };
      await Promise.allSettled(Array.from({ length: PARALLEL_TRANSFERS }, lane));
      return remote.traffic.sent;
    });
  let pushing: Promise<number> | undefined;
  try {
    const saved = await save((shard) => {
      queue.push(shard);
      // Whatever fails here is tried again, and reported, when the checkpoint is pushed.
      pushing ??= push().catch(() => 0);
    });
    queue.end();
    return [saved, (await pushing) ?? 0];
  } finally {
    failed.abort();
    queue.end();
    await pushing;
  }
}
