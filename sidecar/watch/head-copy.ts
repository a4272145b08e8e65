import { metadataOf } from "../../core/format/manifest.ts";
import { readManifest } from "../../core/history/attachments.ts";
import { mediaTypes } from "../../core/oci/spec.ts";
import { writeDirectoryRecord } from "../../core/workspace/directory-record.ts";
import type { Workspace } from "../../core/workspace/workspace.ts";

/** The head's description in memory, so that the history goes on when a workload deletes the store. */
export class HeadCopy {
  private copy: { workspaceId: string; digest: string; manifest: Buffer; metadata: Buffer[] } | undefined;

  remember({ store, id, head }: Workspace): void {
    if (!head || head === this.copy?.digest) return;
    try {
      const metadata = metadataOf(readManifest(store, head)).map(({ digest }) => store.readBlob(digest));
      this.copy = { workspaceId: id, digest: head, manifest: store.readBlob(head), metadata };
    } catch {
      // The next save reports a damaged head.
    }
  }

  /** Makes it the head again if the store has lost it. Resolves to whether it had. The next save packs every file. */
  async putBack({ dir, store, head, settings }: Workspace): Promise<boolean> {
    if (head || !this.copy) return false;
    const { workspaceId, digest, manifest, metadata } = this.copy;
    if ((settings.id ?? workspaceId) !== workspaceId) return false;
    for (const bytes of metadata) await store.putBlob(bytes, mediaTypes.config);
    await store.putBlob(manifest, mediaTypes.manifest);
    writeDirectoryRecord(store, { version: 1, dir, workspaceId, head: digest });
    return true;
  }
}
