// Pruning cuts the chain of parent links. The links of pruned checkpoints are kept here, so that
// history can still be told from divergence.
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import { parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { type CheckpointSummary, listCheckpoints } from "./tags.ts";

/** Beyond this, the oldest links are joined up, which keeps every surviving checkpoint connected. */
export const MAX_PRUNED_LINKS = 2_000;

const schema = z.object({ version: z.literal(1), links: z.array(z.tuple([z.string(), z.string()])) });

function linksPath(store: Store, workspaceId: string): string {
  return store.statePath("ancestry", `${workspaceId}.json`);
}

/** Each pruned checkpoint's parent, oldest first. */
export function prunedParents(store: Store, workspaceId: string): Map<string, string> {
  const path = linksPath(store, workspaceId);
  const bytes = readIfPresent(path);
  return new Map(bytes && parseJson(bytes, schema, path).links);
}

/** Every checkpoint that `digest` is known to descend from, nearest first, pruned ones included. */
export function ancestorsOf(store: Store, workspaceId: string, digest: string): Set<string> {
  const parents = prunedParents(store, workspaceId);
  for (const checkpoint of listCheckpoints(store, workspaceId)) {
    if (checkpoint.parent) parents.set(checkpoint.digest, checkpoint.parent);
  }
  const ancestors = new Set<string>();
  for (let at = parents.get(digest); at && !ancestors.has(at); at = parents.get(at)) ancestors.add(at);
  return ancestors;
}

type Link = Pick<CheckpointSummary, "digest" | "parent">;

export function rememberPruned(store: Store, workspaceId: string, pruned: Link[], kept: Link[]): void {
  const links = prunedParents(store, workspaceId);
  for (const { digest, parent } of pruned) if (parent) links.set(digest, parent);
  const needed = new Set(kept.map(({ parent }) => parent));
  const forgotten = new Map<string, string>();
  for (const [digest, parent] of links) {
    const nearest = forgotten.get(parent) ?? parent;
    if (links.size > MAX_PRUNED_LINKS && !needed.has(digest)) {
      forgotten.set(digest, nearest);
      links.delete(digest);
    } else {
      links.set(digest, nearest);
    }
  }
  writeFileAtomic(linksPath(store, workspaceId), JSON.stringify({ version: 1, links: [...links] }));
}
