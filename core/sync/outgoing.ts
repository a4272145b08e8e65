import { readManifest, subjectOf } from "../history/attachments.ts";
import { findCheckpoint, LATEST, listCheckpoints, unknownReference } from "../history/tags.ts";
import type { Layout } from "../oci/layout.ts";
import { tagOf } from "../oci/layout.ts";
import { annotations, type Descriptor } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { isBackupTag, isNumberTag, withoutAlias } from "./tag-names.ts";

/** A checkpoint to push, with the tags that it should have on the remote. */
export interface Outgoing {
  digest: string;
  number: string | undefined;
  /** Tags that can move: `latest`, which comes last, and users' names. */
  names: string[];
  attached: Descriptor[];
}

export interface Selection {
  /** Only the checkpoint with this tag or digest, and of its names only this one. */
  tag?: string | undefined;
  /** Only these checkpoints, in this order. */
  digests?: string[] | undefined;
  /** Of `digests`, the one that goes as `latest`, or null for none. Default: the one that is `latest` here. */
  latest?: string | null | undefined;
}

/** What a push sends. By default every tagged checkpoint but backups, `latest` first and then newest first. */
export async function selectOutgoing(store: Store, layout: Layout, selection: Selection): Promise<Outgoing[]> {
  const tagsOf = new Map<string, string[]>();
  const attachedTo = new Map<string, Descriptor[]>();
  for (const entry of layout.read()) {
    const [tag, subject] = [tagOf(entry), subjectOf(entry)];
    if (subject) attachedTo.set(subject, [...(attachedTo.get(subject) ?? []), entry]);
    else if (tag) tagsOf.set(entry.digest, [...(tagsOf.get(entry.digest) ?? []), tag]);
  }
  // An alias such as latest-1a2b3c4d stands in for a tag that the remote has already.
  const travels = (tag: string, digest: string): boolean => !isBackupTag(tag) && withoutAlias(tag, digest) === tag;

  function outgoing(digest: string, only?: string): Outgoing {
    const { latest } = selection;
    const own = (tagsOf.get(digest) ?? []).filter((tag) => latest === undefined || tag !== LATEST);
    const tags = digest === latest ? [...own, LATEST] : own;
    const names = tags
      .filter((tag) => !isNumberTag(tag) && (only === undefined ? travels(tag, digest) : tag === only))
      .sort((a, b) => Number(a === LATEST) - Number(b === LATEST));
    let number = tags.find((tag) => tag === only && isNumberTag(tag)) ?? tags.find(isNumberTag);
    if (!number && names.every((tag) => tag === LATEST)) {
      number = `cp-${Number.parseInt(readManifest(store, digest).annotations?.[annotations.sequence] ?? "", 10) || 0}`;
    }
    return { digest, number, names, attached: attachedTo.get(digest) ?? [] };
  }

  if (selection.tag !== undefined) {
    const digest = findCheckpoint(store, layout, selection.tag);
    if (!digest) throw unknownReference(layout, selection.tag);
    return [outgoing(digest, selection.tag)];
  }
  if (selection.digests) return selection.digests.map((digest) => outgoing(digest));
  return listCheckpoints(store, layout.workspaceId)
    .filter(({ digest, tags }) => tags.some((tag) => isNumberTag(tag) || travels(tag, digest)))
    .reverse()
    .sort((a, b) => Number(b.tags.includes(LATEST)) - Number(a.tags.includes(LATEST)))
    .map(({ digest }) => outgoing(digest));
}
