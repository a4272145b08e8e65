import { readManifest } from "../../core/history/attachments.ts";
import { mediaTypes } from "../../core/oci/spec.ts";
import { writeDirectoryRecord } from "../../core/workspace/directory-record.ts";
import type { Workspace } from "../../core/workspace/workspace.ts";

/** The head's description in memory, so that the history goes on when a workload deletes the store. */
export class HeadCopy {
  private copy: { workspaceId: string; digest: string; manifest: Buffer; config: Buffer } | undefined;

  remember({ store, id, head }: Workspace): void {
    if (!head || head === this.copy?.digest) return;
    try {
      const config = store.readBlob(readManifest(store, head).config.digest);
      this.copy = { workspaceId: id, digest: head, manifest: store.readBlob(head), config };
    } catch {
      // The next save reports a damaged head.
    }
  }

  /** Makes it the head again if the store has lost it. Resolves to whether it had. The next save packs every file. */
  async putBack({ dir, store, head, settings }: Workspace): Promise<boolean> {
    if (head || !this.copy) return false;
    const { workspaceId, digest, manifest, config } = this.copy;
    if ((settings.id ?? workspaceId) !== workspaceId) return false;
    await store.putBlob(config, mediaTypes.config);
    await store.putBlob(manifest, mediaTypes.manifest);
    writeDirectoryRecord(store, { version: 1, dir, workspaceId, head: digest });
    return true;
  }
}
