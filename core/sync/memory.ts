import { existsSync, readdirSync } from "node:fs";
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import { withLock } from "../fs/lock.ts";
import { readManifest } from "../history/attachments.ts";
import { blobsOf } from "../oci/copy.ts";
import type { Reference } from "../oci/reference.ts";
import { type Descriptor, digestOf, digestSchema, hexOf } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { isNumberTag } from "./tag-names.ts";

/** Forgetting the oldest costs a lookup, or leaves a checkpoint on the remote unpruned. */
const MAX_REMEMBERED = 10_000;

export interface RememberedTag {
  digest: string;
  /** This store put it there. */
  ours: boolean;
}

/** What one workspace last knew of one remote, like git's remote-tracking branches. Losing it loses no work. */
export interface RemoteMemory {
  /** Tags as they were when both sides last agreed on them. */
  tags: Map<string, RememberedTag>;
  /** Attachments and envelopes that the remote has. */
  referrers: Set<string>;
  /** The checkpoint that was last transferred. */
  recent: string | undefined;
}

const schema = z.object({
  version: z.literal(1),
  remote: z.string(),
  tags: z.array(z.tuple([z.string(), digestSchema, z.boolean()])),
  referrers: z.array(z.string()),
  recent: z.optional(digestSchema),
});

function readFile(path: string): z.infer<typeof schema> | undefined {
  const bytes = readIfPresent(path);
  try {
    return bytes && schema.parse(JSON.parse(bytes.toString()));
  } catch {
    return undefined;
  }
}

function readMemory(path: string): RemoteMemory {
  const stored = readFile(path);
  return {
    tags: new Map(stored?.tags.map(([tag, digest, ours]) => [tag, { digest, ours }])),
    referrers: new Set(stored?.referrers),
    recent: stored?.recent,
  };
}

/** Applies our changes to what another process may have written meanwhile. */
function merge(before: RemoteMemory, after: RemoteMemory, into: RemoteMemory): boolean {
  const changed = [...after.tags].filter(([tag, value]) => before.tags.get(tag) !== value);
  const dropped = [...before.tags.keys()].filter((tag) => !after.tags.has(tag));
  const added = [...after.referrers].filter((key) => !before.referrers.has(key));
  for (const [tag, value] of changed) into.tags.set(tag, value);
  for (const tag of dropped) into.tags.delete(tag);
  for (const key of added) into.referrers.add(key);
  if (after.recent !== before.recent) into.recent = after.recent;
  return changed.length + dropped.length + added.length > 0 || after.recent !== before.recent;
}

/** Runs `work` with the memory of a remote, and keeps what it learnt even if it fails. */
export async function withMemory<T>(
  store: Store,
  workspaceId: string,
  remote: string,
  work: (memory: RemoteMemory) => Promise<T>,
): Promise<T> {
  const path = store.statePath("remotes", `${hexOf(digestOf(`${workspaceId} ${remote}`)).slice(0, 32)}.json`);
  const before = readMemory(path);
  const memory = { ...before, tags: new Map(before.tags), referrers: new Set(before.referrers) };
  try {
    return await work(memory);
  } finally {
    await withLock(store.statePath("locks", "remotes"), {}, () => {
      const merged = readMemory(path);
      if (!merge(before, memory, merged)) return;
      const tags = [...merged.tags]
        .filter(([tag], position) => !isNumberTag(tag) || position >= merged.tags.size - MAX_REMEMBERED)
        .map(([tag, { digest, ours }]) => [tag, digest, ours]);
      const referrers = [...merged.referrers].slice(-MAX_REMEMBERED);
      writeFileAtomic(path, JSON.stringify({ version: 1, remote, tags, referrers, recent: merged.recent }), {
        durable: false,
      });
      // A full disk must not turn a finished transfer into a failure, or hide why one failed.
    }).catch(() => {});
  }
}

/** Notes that both sides agree on a tag. One that we wrote stays ours. */
export function rememberTag(memory: RemoteMemory, tag: string, digest: string, ours = false): void {
  const known = memory.tags.get(tag);
  if (known?.digest !== digest || (ours && !known.ours)) memory.tags.set(tag, { digest, ours });
}

/** The blobs of a checkpoint whose manifest is here and readable, else none. */
export function knownBlobs(store: Store, digest: string | undefined): string[] {
  try {
    return digest ? blobsOf(readManifest(store, digest)).map((blob) => blob.digest) : [];
  } catch {
    return [];
  }
}

/** Finds, for a blob, another repository of the same registry that this store last saw it in. */
export function mountSources(store: Store, target: Reference): (blob: Descriptor) => string | undefined {
  let sources: Map<string, string> | undefined;
  function find(host: string, own: string): Map<string, string> {
    const folder = store.statePath("remotes");
    const found = new Map<string, string>();
    for (const name of existsSync(folder) ? readdirSync(folder) : []) {
      const other = readFile(store.statePath("remotes", name));
      const [otherHost, ...path] = other?.remote.replace(/^oci:\/\//, "").split("/") ?? [];
      if (otherHost !== host || path.join("/") === own) continue;
      for (const digest of knownBlobs(store, other?.recent)) found.set(digest, path.join("/"));
    }
    return found;
  }
  return ({ digest }) => {
    if (target.kind !== "registry") return undefined;
    sources ??= find(target.host, target.repository);
    return sources.get(digest);
  };
}
