// Adds received checkpoints to a workspace's index without overwriting its own history.

import type { Checkpoint } from "../format/manifest.ts";
import { withAttachments } from "../history/attachments.ts";
import { LATEST, withTags } from "../history/tags.ts";
import { tagOf } from "../oci/layout.ts";
import type { Descriptor } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import { type Lineage, lineageOf } from "./lineage.ts";
import { type RemoteMemory, rememberTag } from "./memory.ts";
import { aliasOf, type Divergence, isNumberTag, withoutAlias } from "./tag-names.ts";

export interface PulledTag {
  checkpoint: Pick<Checkpoint, "digest" | "size" | "manifest">;
  /** Its tags where it came from. */
  tags: string[];
  /** Tags that it gets only if they are free or can move forward. */
  optionalTags?: string[];
  attached: Descriptor[];
}

export interface TagAdoption {
  /** The tags that were written. */
  pulled: { tag: string; digest: string }[];
  /** Names, such as `latest`, that stayed as they were because the remote's has another history. */
  diverged: Divergence[];
  /** Numbers that this workspace had given to other checkpoints. */
  renumbered: Divergence[];
  /** Names whose local checkpoint descends from the remote's. */
  ahead: string[];
  attachments: number;
}

interface Adoption extends Operation {
  store: Store;
  workspaceId: string;
  lineage: Lineage;
  memory?: RemoteMemory | undefined;
}

type Verdict = "move" | "ahead" | "diverged";

async function judge({ lineage, memory }: Adoption, tag: string, ours: string, theirs: string): Promise<Verdict> {
  const agreed = memory?.tags.get(tag);
  if (agreed?.digest === theirs && agreed.ours) return "ahead";
  if ((await lineage.descends(theirs, ours)) === "yes") return "move";
  const descends = await lineage.descends(ours, theirs);
  if (descends === "yes" || (descends === "unknown" && agreed?.digest === theirs)) return "ahead";
  // We have added nothing since both sides agreed, and what the tag named keeps its place in the index.
  return agreed?.digest === ours ? "move" : "diverged";
}

function tagMap(entries: Descriptor[]): Map<string, string> {
  return new Map(entries.map((entry) => [tagOf(entry) ?? "", entry.digest]));
}

function rememberArrivals(memory: RemoteMemory, pulledTags: PulledTag[], localTags: Map<string, string>): void {
  for (const { checkpoint, tags, attached } of pulledTags) {
    const agreed = tags.filter((tag) => isNumberTag(tag) || localTags.get(tag) === checkpoint.digest);
    for (const tag of agreed) rememberTag(memory, tag, checkpoint.digest);
    for (const { digest } of attached) memory.referrers.add(digest);
  }
}

/** One atomic change of the index. The caller holds `keepingBlobs`, and every blob is in the store. */
export async function adoptPulledTags(adoption: Adoption, pulledTags: PulledTag[]): Promise<TagAdoption> {
  const layout = adoption.store.layout(adoption.workspaceId);
  const outcomes: TagAdoption = { pulled: [], diverged: [], renumbered: [], ahead: [], attachments: 0 };

  // Judged before the index is locked, because that may take requests.
  const before = tagMap(layout.read());
  const verdicts = new Map<string, Verdict>();
  for (const { checkpoint, tags, optionalTags = [] } of pulledTags) {
    for (const tag of [...tags, ...optionalTags]) {
      const ours = before.get(tag);
      if (!ours || ours === checkpoint.digest || isNumberTag(tag)) continue;
      verdicts.set(tag, await judge(adoption, tag, ours, checkpoint.digest));
    }
  }

  let current = before;
  await layout.update((stored) => {
    let entries = stored;
    current = tagMap(stored);
    const indexed = new Set(stored.map(({ digest }) => digest));
    const numbered = new Set([...current].flatMap(([tag, digest]) => (isNumberTag(tag) ? digest : [])));

    function localTag(tag: string, digest: string, optional: boolean): string | undefined {
      const ours = current.get(tag);
      if (current.get(withoutAlias(tag, digest)) === digest || ours === digest) return undefined;
      if (isNumberTag(tag) && numbered.has(digest)) return undefined;
      if (isNumberTag(tag)) numbered.add(digest);
      if (ours === undefined) return tag;
      const verdict = ours === before.get(tag) ? verdicts.get(tag) : undefined;
      if (verdict === "move") return tag;
      if (optional && !isNumberTag(tag)) return undefined;
      if (verdict === "ahead") return void outcomes.ahead.push(tag);
      const keptAs = aliasOf(tag, digest);
      (isNumberTag(tag) ? outcomes.renumbered : outcomes.diverged).push({ tag, local: ours, remote: digest, keptAs });
      return current.has(keptAs) ? undefined : keptAs;
    }

    for (const { checkpoint, tags, optionalTags = [] } of pulledTags) {
      const { digest } = checkpoint;
      const added = [...new Set([...tags, ...optionalTags])].flatMap(
        (tag) => localTag(tag, digest, !tags.includes(tag)) ?? [],
      );
      if (added.length > 0 || !indexed.has(digest)) entries = withTags(entries, checkpoint, added);
      for (const tag of added) current.set(tag, digest);
      outcomes.pulled.push(...added.map((tag) => ({ tag, digest })));
    }
    const complete = withAttachments(
      entries,
      pulledTags.flatMap(({ attached }) => attached),
    );
    outcomes.attachments = complete.length - entries.length;
    return complete;
  }, adoption);

  if (adoption.memory) rememberArrivals(adoption.memory, pulledTags, current);
  return outcomes;
}

export function impliedTags({ label }: Pick<Checkpoint, "label">): string[] {
  return [...(label.checkpoint && label.checkpoint > 0 ? [`cp-${label.checkpoint}`] : []), LATEST];
}

/**
 * Enters a checkpoint that came by another route than a remote: under its number or that number's alias, and as
 * `latest` if it continues that. `ancestors` fills in for parents that did not come with it.
 */
export async function recordCheckpoint(
  store: Store,
  workspaceId: string,
  checkpoint: Checkpoint,
  options: Operation & { ancestors?: string[] | undefined },
): Promise<void> {
  const known = lineageOf(store, workspaceId);
  const lineage: Lineage = {
    ...known,
    descends: async (digest, ancestor) =>
      digest === checkpoint.digest && options.ancestors?.includes(ancestor) ? "yes" : known.descends(digest, ancestor),
  };
  const pulledTag = { checkpoint, tags: [], optionalTags: impliedTags(checkpoint), attached: [] };
  await adoptPulledTags({ ...options, store, workspaceId, lineage }, [pulledTag]);
}
