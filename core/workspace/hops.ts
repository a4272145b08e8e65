// A hop is a checkpoint at which a directory's work was migrated, to or from it. The other side may come back long
// after retention has thinned the history in between, and a merge then starts from the hop.
import * as z from "zod/mini";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import { digestSchema, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";
import { directoryKey } from "./directory-record.ts";

const MOST_REMEMBERED = 100;
/** Retention keeps the checkpoints of this many. */
export const HOPS_KEPT = 3;

const schema = z.object({ version: z.literal(1), hops: z.array(digestSchema) });

function hopsPath(store: Store, dir: string): string {
  return store.statePath("hops", `${directoryKey(dir)}.json`);
}

/** Newest first. */
export function readHops(store: Store, dir: string): string[] {
  const path = hopsPath(store, dir);
  const bytes = readIfPresent(path);
  return bytes ? parseJson(bytes, schema, path).hops : [];
}

export function addHops(store: Store, dir: string, newestFirst: readonly string[]): void {
  const hops = [...new Set([...newestFirst, ...readHops(store, dir)])].slice(0, MOST_REMEMBERED);
  writeFileAtomic(hopsPath(store, dir), JSON.stringify({ version: 1, hops }));
}
