import { isUtf8 } from "node:buffer";
import { structuredPatch } from "diff";
import { readIfPresent } from "../../fs/atomic.ts";
import { toNative } from "../../fs/names.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";
import { isCredentialContent, isCredentialFile } from "../../secrets/scan/credential-files.ts";
import { mask } from "../../secrets/scan/mask.ts";
import { createScanner } from "../../secrets/scan/scanner.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { readFiles } from "../read/contents.ts";
import { secretPolicy } from "../save/secret-policy.ts";
import { type Change, type Pair, pathsByShard, toChange, type Version } from "./change.ts";

const MAX_FILE_BYTES = 8 * 1024 * 1024;
const BATCH_BYTES = 32 * 1024 * 1024;
/** The search takes quadratic time in the number of edits. Past this many, a file is shown as rewritten. */
const MAX_EDITS = 2000;
const CONTEXT_LINES = 3;

export interface Patch extends Change {
  /** Why changed content has no hunks. */
  omitted?: "binary" | "too large" | "secret" | undefined;
  insertions: number;
  deletions: number;
  /** Unified diff lines, from the first `@@`. */
  hunks: string[];
}

function sizeOf({ before, after }: Pair): number {
  return Math.max(before?.entry.size ?? 0, after?.entry.size ?? 0);
}

function* inBatches(pairs: Pair[]): Generator<Pair[]> {
  let start = 0;
  let bytes = 0;
  for (const [index, pair] of pairs.entries()) {
    bytes += Math.min(sizeOf(pair), MAX_FILE_BYTES);
    if (bytes < BATCH_BYTES && index < pairs.length - 1) continue;
    yield pairs.slice(start, index + 1);
    [start, bytes] = [index + 1, 0];
  }
}

/** Reads each shard once. Returns a function from one of `versions` to its bytes. */
async function loadContents(
  store: Store,
  versions: (Version | undefined)[],
  operation: Operation,
): Promise<(version: Version | undefined) => Buffer> {
  const stored = new Map<unknown, Map<string, Buffer>>();
  for (const [shard, paths] of pathsByShard(versions.filter((version) => version?.entry.type === "file"))) {
    stored.set(shard, await readFiles(store, shard, paths, operation));
  }
  return (version) => {
    if (version?.entry.type !== "file") return Buffer.from(version?.entry.target ?? "");
    const { source, shard, entry, text = "" } = version;
    return (source ? readIfPresent(toNative(source)) : stored.get(shard)?.get(entry.path)) ?? Buffer.from(text);
  };
}

export function isText(bytes: Buffer): boolean {
  return !bytes.includes(0) && isUtf8(bytes);
}

function range(start: number, length: number): string {
  return length === 1 ? `${start}` : `${length === 0 ? start - 1 : start},${length}`;
}

function prefixLines(sign: string, text: string): { count: number; lines: string[] } {
  const lines = text.split("\n").map((line) => sign + line);
  if (lines.at(-1) !== sign) return { count: lines.length, lines: [...lines, "\\ No newline at end of file"] };
  return { count: lines.length - 1, lines: lines.slice(0, -1) };
}

export function unifiedHunks(before: string, after: string): string[] {
  const options = { context: CONTEXT_LINES, maxEditLength: MAX_EDITS };
  const found = before && after ? structuredPatch("", "", before, after, "", "", options) : undefined;
  if (found) {
    return found.hunks.flatMap(({ oldStart, oldLines, newStart, newLines, lines }) => [
      `@@ -${range(oldStart, oldLines)} +${range(newStart, newLines)} @@`,
      ...lines,
    ]);
  }
  if (before === after) return [];
  const [old, now] = [prefixLines("-", before), prefixLines("+", after)];
  return [`@@ -${range(1, old.count)} +${range(1, now.count)} @@`, ...old.lines, ...now.lines];
}

/** Patches in bounded memory. Secrets are masked on both sides, since a patch is made to be passed on. */
export async function* patchesOf(workspace: Workspace, pairs: Pair[], operation: Operation): AsyncGenerator<Patch> {
  const policy = await secretPolicy(workspace, { unattended: true });
  const scanner = policy.rules && (await createScanner(policy.rules));
  function masked(bytes: Buffer, { path, layer }: Pair): string {
    const findings = scanner && policy.guards(layer) ? scanner.scan(bytes, path) : [];
    for (const { start, end } of findings) mask(bytes, start, end);
    return bytes.toString();
  }
  function whyUnread(pair: Pair): Patch["omitted"] {
    if (pair.sealed || (policy.guards(pair.layer) && isCredentialFile(pair.path))) return "secret";
    return sizeOf(pair) > MAX_FILE_BYTES ? "too large" : undefined;
  }

  for (const batch of inBatches(pairs)) {
    const readable = batch.filter((pair) => !pair.sameContent && !whyUnread(pair));
    const versions = readable.flatMap(({ before, after }) => [before, after]);
    const contentOf = await loadContents(workspace.store, versions, operation);
    for (const pair of batch) {
      operation.signal?.throwIfAborted();
      let omitted = pair.sameContent ? undefined : whyUnread(pair);
      let hunks: string[] = [];
      if (!pair.sameContent && !omitted) {
        const [before, after] = [contentOf(pair.before), contentOf(pair.after)];
        if (policy.guards(pair.layer) && [before, after].some(isCredentialContent)) omitted = "secret";
        else if (isText(before) && isText(after)) hunks = unifiedHunks(masked(before, pair), masked(after, pair));
        else omitted = "binary";
        if (!omitted && hunks.length === 0 && before.length > 0) omitted = "secret";
      }
      const count = (sign: string): number => hunks.reduce((sum, line) => sum + Number(line[0] === sign), 0);
      yield { ...toChange(pair), omitted, insertions: count("+"), deletions: count("-"), hunks };
    }
  }
}
