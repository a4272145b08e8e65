// What the store's indexes refer to. Anything that cannot be read is an error, never "nothing".

import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { parseConfig, sealedIds } from "../format/label.ts";
import { BASES_LAYOUT } from "../oci/recipe-bases.ts";
import { annotations, type Descriptor, descriptorSchema, mediaTypes, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

/** What one manifest or image index needs to stay whole. */
export interface References {
  /** Itself included, and the sources of those that are recipes. */
  blobs: string[];
  /** The same without those sources. */
  named: string[];
  /** Ids in the vault. */
  sealed: string[];
  /** The manifest that it is attached to. */
  subject?: string | undefined;
}

const nodeSchema = z.object({
  artifactType: z.optional(z.string()),
  config: z.optional(descriptorSchema),
  layers: z.nullish(z.array(descriptorSchema)),
  manifests: z.nullish(z.array(descriptorSchema)),
  subject: z.optional(descriptorSchema),
  annotations: z.optional(z.record(z.string(), z.string())),
});

/** Every workspace's index entries. */
export function readIndexes(store: Store): Map<string, Descriptor[]> {
  const indexes = new Map<string, Descriptor[]>();
  for (const id of readdirSync(store.root)) {
    const dir = join(store.root, id);
    if (id.startsWith(".") || id === "blobs" || id === BASES_LAYOUT || !statSync(dir).isDirectory()) continue;
    const names = readdirSync(dir);
    if (names.includes("index.json")) {
      indexes.set(id, store.layout(id).read());
    } else if (names.includes("oci-layout")) {
      throw new BentoError("CORRUPT", `The store's index ${join(dir, "index.json")} is missing`, {
        hint: `Put it back, or remove ${dir} to give up that workspace's checkpoints.`,
      });
    }
  }
  return indexes;
}

/** A reader of references that reads each manifest once. */
export function referenceReader(store: Store): (digest: string) => References {
  const known = new Map<string, References>();
  const sources = new Map<string, string[]>();
  const sourcesOf = (digest: string): string[] => {
    if (!sources.has(digest)) sources.set(digest, store.sourcesOf(digest));
    return sources.get(digest) as string[];
  };
  return function read(digest: string): References {
    const cached = known.get(digest);
    if (cached) return cached;
    const node = parseJson(store.readBlob(digest), nodeSchema, `Manifest ${digest}`);
    const children = (node.manifests ?? []).filter((child) => store.hasBlob(child)).map((child) => read(child.digest));
    const own = [node.config ?? [], node.layers ?? []].flat().map((blob) => blob.digest);
    const isCheckpoint = node.artifactType === mediaTypes.workspace || node.annotations?.[annotations.formatVersion];
    const config = isCheckpoint && node.config && store.readBlob(node.config.digest);
    const sealed = config ? sealedIds(parseConfig(config, `The config of ${digest}`).label) : [];
    const named = [digest, ...own, ...children.flatMap((child) => child.named)];
    const references = {
      named,
      blobs: [...new Set([...named, ...named.flatMap(sourcesOf)])],
      sealed: [...sealed, ...children.flatMap((child) => child.sealed)],
      subject: node.subject?.digest,
    };
    known.set(digest, references);
    return references;
  };
}
