// This machine's agent settings may follow a workspace from sandbox to sandbox for as long as they are unchanged.
// They are approved by their content, like the sensitive settings of bento.yaml.

import { hashFiles, listShards } from "../../core/checkpoint/read/contents.ts";
import { isApproved, recordApprovals } from "../../core/config/approvals.ts";
import type { Guarded } from "../../core/config/guarded.ts";
import { locateOutside } from "../../core/extensions/outside/collect.ts";
import { isOutside } from "../../core/format/entry.ts";
import type { Checkpoint } from "../../core/format/manifest.ts";
import { extensionContext } from "../../core/workspace/scan.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

async function outsideFiles(side: OwnSide, { shards, label }: Checkpoint): Promise<Guarded[]> {
  const workspace = workspaceOf(side);
  const context = extensionContext(workspace, side);
  const needsApproval = (path: string): boolean => isOutside(path) && locateOutside(context, label, path).needsApproval;
  const sealed = (label.sealed ?? []).filter(({ path }) => needsApproval(path));
  const contents = sealed.map(({ path, id }): [string, string] => [path, id]);
  for (const shard of await listShards(workspace.store, shards, side)) {
    const paths = shard.entries
      .filter(({ path, type }) => type === "file" && needsApproval(path))
      .map(({ path }) => path);
    if (paths.length > 0) contents.push(...(await hashFiles(workspace.store, shard, paths, side)));
  }
  return contents.map(([path, value]) => ({ key: `file.${path}`, value, fragment: {} }));
}

/** For a checkpoint that was just made of this machine's files. */
export async function approveOwnFiles(side: OwnSide, checkpoint: Checkpoint): Promise<void> {
  recordApprovals(workspaceOf(side).id, await outsideFiles(side, checkpoint), side.env);
}

export async function hasOnlyApprovedFiles(
  side: OwnSide,
  checkpoint: Checkpoint,
  workspaceId: string,
): Promise<boolean> {
  const files = await outsideFiles(side, checkpoint);
  return files.length > 0 && files.every((file) => isApproved(workspaceId, file, side.env));
}
