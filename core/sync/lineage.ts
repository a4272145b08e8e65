import { prunedParents } from "../history/ancestry.ts";
import type { Repository } from "../oci/repository.ts";
import { annotations, isDigest, parseManifest } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

/** How many manifests one operation fetches to follow parent links. */
const MAX_REMOTE_LOOKUPS = 2_000;

interface Link {
  parent: string | undefined;
  sequence: number | undefined;
}

export interface Lineage {
  /** "unknown" when the chain of parents has a gap where the answer would be. */
  descends(digest: string, ancestor: string): Promise<"yes" | "no" | "unknown">;
  /** A checkpoint and its ancestors, nearest first, as far as they are known or up to one that `until` accepts. */
  chain(digest: string, until?: (digest: string) => boolean): Promise<string[]>;
}

function linkOf(known: Record<string, string> | undefined): Link {
  const parent = known?.[annotations.parent];
  return {
    parent: parent && isDigest(parent) ? parent : undefined,
    sequence: Number(known?.[annotations.sequence]) || undefined,
  };
}

/** Follows parent links through the index, pruned history, stored manifests and, last, the remote's. */
export function lineageOf(store: Store, workspaceId: string, repository?: Repository): Lineage {
  let links: Map<string, Link | undefined> | undefined;
  let lookups = 0;

  function localLinks(): Map<string, Link | undefined> {
    const found = new Map<string, Link>();
    for (const [digest, parent] of prunedParents(store, workspaceId))
      found.set(digest, { parent, sequence: undefined });
    for (const entry of store.layout(workspaceId).read()) {
      if (entry.annotations?.[annotations.sequence]) found.set(entry.digest, linkOf(entry.annotations));
    }
    return found;
  }

  function parse(bytes: () => Buffer): Link | undefined {
    try {
      return linkOf(parseManifest(bytes(), "A manifest").annotations);
    } catch {
      return undefined;
    }
  }

  async function lookUp(digest: string, remotely: boolean): Promise<Link | undefined> {
    links ??= localLinks();
    if (links.has(digest)) return links.get(digest);
    let link = parse(() => store.readBlob(digest));
    if (!link && remotely && repository && lookups++ < MAX_REMOTE_LOOKUPS) {
      const manifest = await repository.getManifest(digest);
      link = manifest && parse(() => manifest.bytes);
    }
    if (link || remotely) links.set(digest, link);
    return link;
  }

  return {
    async descends(digest, ancestor) {
      const seen = new Set<string>();
      let lowest = Infinity;
      for (let at: string | undefined = digest; at && !seen.has(at); ) {
        if (at === ancestor) return "yes";
        seen.add(at);
        let link = await lookUp(at, false);
        if (!link) {
          // Numbers rise along a line, so nothing below the ancestor's number leads to it.
          if (lowest <= ((await lookUp(ancestor, true))?.sequence ?? 0)) return "no";
          link = await lookUp(at, true);
          if (!link) return "unknown";
        }
        lowest = Math.min(lowest, link.sequence ?? Infinity);
        at = link.parent;
      }
      return "no";
    },
    async chain(digest, until) {
      const found = new Set<string>();
      for (let at: string | undefined = digest; at && !found.has(at); ) {
        found.add(at);
        at = until?.(at) ? undefined : (await lookUp(at, until !== undefined))?.parent;
      }
      return [...found];
    },
  };
}
