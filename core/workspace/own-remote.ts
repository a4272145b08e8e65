import { readIfPresent } from "../fs/atomic.ts";
import { toNative } from "../fs/names.ts";
import { parseIndex } from "../oci/image-index.ts";
import { annotations } from "../oci/spec.ts";
import type { Workspace } from "./workspace.ts";

/**
 * Whether a folder with these names is a `file://` remote that this workspace is pushed to. Saving it would double
 * it with every push. Another workspace's layout is data like any other.
 */
export function isOwnRemote({ dir, store, id }: Workspace, folder: string, names: string[]): boolean {
  if (!names.includes("oci-layout") || !names.includes(".bento")) return false;
  try {
    const bytes = readIfPresent(toNative(`${dir}/${folder}/index.json`));
    // The first push writes the index last.
    if (!bytes) return true;
    const history = store.layout(id).read();
    const ours = new Set(history.map(({ digest }) => digest));
    return parseIndex(bytes, folder).some(
      (entry) => ours.has(entry.digest) || entry.annotations?.[annotations.origin]?.endsWith(`:${dir}`),
    );
  } catch {
    // No push could use it.
    return false;
  }
}
