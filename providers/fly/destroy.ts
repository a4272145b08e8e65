import { withBackoff } from "../../core/backoff.ts";
import type { Operation } from "../../core/operation.ts";
import { metadataKeys } from "../cloud/metadata.ts";
import { anyReply, type FlyApi, statusOf } from "./api.ts";
import { addressOf, type Machine } from "./machine.ts";

/** Deletes a Machine, and the volume that bento made for it. Any other volume is its owner's. */
export async function destroyMachine(api: FlyApi, machine: Machine, operation: Operation): Promise<void> {
  // fly-admin's own call sends kill=true, where the API documents force=true.
  await remove(api, `delete ${addressOf(api, machine)}`, `machines/${machine.id}?force=true`, operation);
  const volume = machine.config?.metadata?.[metadataKeys.volume];
  // A clone of a Machine has its metadata, but a volume of its own.
  if (volume && machine.config?.mounts?.some((mount) => mount.volume === volume)) {
    await destroyVolume(api, volume, operation);
  }
}

export function destroyVolume(api: FlyApi, id: string, operation: Operation): Promise<void> {
  return withBackoff(
    () => remove(api, `delete the volume ${id}`, `volumes/${encodeURIComponent(id)}`, operation),
    // It stays attached for a moment after its Machine has gone.
    (error) => statusOf(error) === 412 || statusOf(error) === 409,
    operation.signal,
  );
}

async function remove(api: FlyApi, doing: string, path: string, operation: Operation): Promise<void> {
  try {
    await api.request({ doing, method: "DELETE", path, reply: anyReply, repeatable: true }, operation);
  } catch (error) {
    if (statusOf(error) !== 404) throw error;
  }
}
