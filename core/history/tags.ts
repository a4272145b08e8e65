import { BentoError } from "../errors.ts";
import { nearest } from "../nearest.ts";
import { type Layout, tagOf } from "../oci/layout.ts";
import {
  annotations,
  type Descriptor,
  isDigest,
  isTag,
  type Manifest,
  mediaTypes,
  parseManifest,
} from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

export const LATEST = "latest";
/** The newest backup that `open` made; each backup also has a `backup-N` tag of its own. */
export const PRE_OPEN = "pre-open";

export interface CheckpointSummary {
  digest: string;
  tags: string[];
  sequence: number;
  /** RFC 3339. */
  created: string;
  message: string;
  parent?: string | undefined;
  /** From `list`, where the parent is not in the history: the nearest ancestor that is. */
  ancestor?: string | undefined;
  /** `host:directory` */
  origin?: string | undefined;
}

const SUMMARY_KEYS: string[] = [
  annotations.created,
  annotations.sequence,
  annotations.parent,
  annotations.message,
  annotations.origin,
];

/** A tag that bento gave, as opposed to a name that a user chose. */
export function isAutomaticTag(tag: string): boolean {
  return tag === LATEST || tag === PRE_OPEN || /^(cp-\d+(-[0-9a-f]{8})?|backup-\d+)$/.test(tag);
}

function assertTag(tag: string): void {
  if (isTag(tag) && tag !== "undo") return;
  throw new BentoError("USAGE", `${JSON.stringify(tag)} cannot be a tag`, {
    hint: "A tag has up to 128 letters, digits, dots, dashes and underscores, starts with no dot or dash, and is not `undo`.",
  });
}

/** A tag that a user may give. */
export function assertOwnTag(tag: string): void {
  assertTag(tag);
  if (tag === LATEST || !isAutomaticTag(tag)) return;
  throw new BentoError("USAGE", `bento gives tags like ${tag} by itself`, { hint: "Choose another name." });
}

/** The highest N among the tags `<prefix>-N`, or 0. */
export function highestNumber(entries: Descriptor[], prefix: "cp" | "backup"): number {
  const pattern = new RegExp(`^${prefix}-(\\d{1,15})$`);
  return entries.reduce((highest, entry) => Math.max(highest, Number(pattern.exec(tagOf(entry) ?? "")?.[1] ?? 0)), 0);
}

/**
 * The entries with `tags` pointing at a checkpoint. An entry repeats the manifest's summary, so that listing
 * opens no blob. A checkpoint that loses its last tag stays in the index without one.
 */
export function withTags(
  entries: Descriptor[],
  checkpoint: { digest: string; size: number; manifest: Manifest },
  tags: string[],
): Descriptor[] {
  const { digest, size, manifest } = checkpoint;
  const moves = (entry: Descriptor): boolean => tags.includes(tagOf(entry) ?? "");
  const kept = entries.filter((entry) => !moves(entry) && !(entry.digest === digest && tagOf(entry) === undefined));
  for (const entry of entries.filter(moves)) {
    if (entry.digest === digest || kept.some((other) => other.digest === entry.digest)) continue;
    const { [annotations.refName]: _, ...rest } = entry.annotations ?? {};
    kept.push({ ...entry, annotations: rest });
  }
  const summary = Object.fromEntries(
    Object.entries(manifest.annotations ?? {}).filter(([k]) => SUMMARY_KEYS.includes(k)),
  );
  const entry = { mediaType: mediaTypes.manifest, artifactType: mediaTypes.workspace, digest, size };
  if (tags.length === 0 && !kept.some((other) => other.digest === digest))
    kept.push({ ...entry, annotations: summary });
  for (const tag of new Set(tags)) kept.push({ ...entry, annotations: { ...summary, [annotations.refName]: tag } });
  return kept;
}

/** Attachments share the index, under their own artifact type or a referrers tag. */
export function isCheckpointEntry(entry: Descriptor): boolean {
  return entry.mediaType !== mediaTypes.index && (entry.artifactType ?? mediaTypes.workspace) === mediaTypes.workspace;
}

/** A workspace's checkpoints, oldest first. */
export function listCheckpoints(store: Store, workspaceId: string): CheckpointSummary[] {
  const byDigest = new Map<string, CheckpointSummary>();
  for (const entry of store.layout(workspaceId).read()) {
    if (!isCheckpointEntry(entry)) continue;
    const summary = byDigest.get(entry.digest) ?? summarize(store, entry);
    byDigest.set(entry.digest, summary);
    const tag = tagOf(entry);
    if (tag !== undefined) summary.tags.push(tag);
  }
  return [...byDigest.values()]
    .map((summary) => ({ summary, time: Date.parse(summary.created) || 0 }))
    .sort((a, b) => a.time - b.time || a.summary.sequence - b.summary.sequence)
    .map(({ summary }) => summary);
}

function summarize(store: Store, entry: Descriptor): CheckpointSummary {
  let known = entry.annotations ?? {};
  if (known[annotations.sequence] === undefined && store.hasBlob(entry)) {
    known = parseManifest(store.readBlob(entry.digest), `Manifest ${entry.digest}`).annotations ?? {};
  }
  return {
    digest: entry.digest,
    tags: [],
    sequence: Number(known[annotations.sequence] ?? 0),
    created: known[annotations.created] ?? "",
    message: known[annotations.message] ?? "",
    parent: known[annotations.parent] || undefined,
    origin: known[annotations.origin],
  };
}

/** The tag to show for a checkpoint: a user's name for it or its number, before `latest`. */
export function bestTag(entries: Descriptor[], digest: string): string | undefined {
  const tags = entries.flatMap((entry) => (entry.digest === digest ? (tagOf(entry) ?? []) : []));
  return tags.find((tag) => tag !== LATEST && tag !== PRE_OPEN) ?? tags[0];
}

/** The digest that a tag, a digest or the start of a digest names in a workspace, if any. */
export function findCheckpoint(store: Store, layout: Layout, ref: string): string | undefined {
  const entries = layout.read().filter(isCheckpointEntry);
  const tagged = entries.find((entry) => tagOf(entry) === ref);
  if (tagged) return tagged.digest;
  if (isDigest(ref)) return store.hasBlob({ digest: ref }) ? ref : undefined;
  const start = /^(?:sha256:)?([0-9a-f]{7,64})$/.exec(ref)?.[1];
  if (start === undefined) return undefined;
  const matches = new Set(
    entries.map((entry) => entry.digest).filter((digest) => digest.startsWith(`sha256:${start}`)),
  );
  if (matches.size > 1) {
    throw new BentoError("USAGE", `${ref} starts ${matches.size} digests`, { hint: "Give more of the digest." });
  }
  return [...matches][0];
}

/** The error for a reference that names nothing, with the nearest tags. */
export function unknownReference(layout: Layout, ref: string): BentoError {
  const tags = layout.read().flatMap((entry) => (isCheckpointEntry(entry) ? (tagOf(entry) ?? []) : []));
  const near = nearest(ref, tags.reverse(), { always: true });
  return new BentoError("NOT_FOUND", `No checkpoint is named ${JSON.stringify(ref)}`, {
    hint:
      near.length > 0
        ? `Nearest: ${near.join(", ")}. \`bento list\` shows them all.`
        : "This workspace has no checkpoints yet. Make one with `bento save`, or fetch some with `bento pull`.",
  });
}
