// What `migrate --dry-run` asks of each side. Nothing here saves or sends.
import { commonCheckpoint } from "../../core/checkpoint/open/merge/base.ts";
import { describeSide } from "../../core/checkpoint/open/merge/preview.ts";
import { BentoError } from "../../core/errors.ts";
import { loadCheckpoint } from "../../core/format/manifest.ts";
import { lineageOf } from "../../core/sync/lineage.ts";
import { readHops } from "../../core/workspace/hops.ts";
import { MAX_CHANGES, MAX_LISTED, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { type OwnSide, workspaceOf } from "../side.ts";

export async function ancestry(side: OwnSide): Promise<Replies["ancestry"]> {
  const { store, id, dir, head } = workspaceOf(side);
  const ancestors = head ? await lineageOf(store, id).chain(head) : [];
  return { ancestors: ancestors.slice(0, MAX_LISTED), hops: readHops(store, dir) };
}

export async function targetChanges(
  side: OwnSide,
  { related }: Requests["targetChanges"],
): Promise<Replies["targetChanges"]> {
  const workspace = workspaceOf(side);
  const base = await commonCheckpoint(workspace, related, side);
  return base ? { base: base.digest, side: bounded(await describeSide(workspace, base, undefined, side)) } : {};
}

export async function sourceChanges(
  side: OwnSide,
  { base, paths }: Requests["sourceChanges"],
): Promise<Replies["sourceChanges"]> {
  const workspace = workspaceOf(side);
  return bounded(await describeSide(workspace, loadCheckpoint(workspace.store, base), paths, side));
}

function bounded(description: Replies["sourceChanges"]): Replies["sourceChanges"] {
  if (description.changes.length <= MAX_CHANGES) return description;
  throw new BentoError("LIMIT", `More than ${MAX_CHANGES} paths have changed`);
}
