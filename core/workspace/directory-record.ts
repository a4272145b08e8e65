import { existsSync, readdirSync, statSync } from "node:fs";
import * as z from "zod/mini";
import type { MountId } from "../format/label.ts";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import { digestOf, digestSchema, hexOf, parseJson } from "../oci/spec.ts";
import type { Store } from "../oci/store.ts";

export interface CheckpointPointer {
  workspaceId: string;
  digest: string;
}

/** What the store remembers about one working directory. It outlives the directory's bento.yaml. */
export interface DirectoryRecord {
  version: 1;
  dir: string;
  workspaceId: string;
  head?: string | undefined;
  /** A digest of the settings as `open` left them, which can differ from the head's own. */
  openedSettings?: string | undefined;
  /** What `open undo` goes back to. */
  undo?: CheckpointPointer | undefined;
  /** Set while an open changes files, so that the next command knows if it was interrupted. */
  opening?: CheckpointPointer | undefined;
  /** Whether that open gives files their saved times, so that the one that finishes it does too. */
  openingKeepsTimes?: boolean | undefined;
  /** The common checkpoint, if that open is a merge. The one that finishes it keeps the same changes. */
  openingBase?: string | undefined;
  /** The first and last of the times, in microseconds, that opening the head gave to changed files. */
  freshTimes?: [number, number] | undefined;
  /** Mounts that an open has put this workspace's files in, and that later opens may therefore change. */
  filledMounts?: MountId[] | undefined;
  /** The owners of paths that an open deleted, for when one brings them back. */
  deletedOwners?: { path: string; uid: number; gid: number }[] | undefined;
}

const pointer = z.optional(z.object({ workspaceId: z.string(), digest: digestSchema }));
const recordSchema = z.looseObject({
  version: z.literal(1),
  dir: z.string(),
  workspaceId: z.string(),
  head: z.optional(digestSchema),
  openedSettings: z.optional(z.string()),
  undo: pointer,
  opening: pointer,
  openingKeepsTimes: z.optional(z.boolean()),
  openingBase: z.optional(digestSchema),
  freshTimes: z.optional(z.tuple([z.number(), z.number()])),
  filledMounts: z.optional(z.array(z.object({ path: z.string(), id: z.string() }))),
  deletedOwners: z.optional(z.array(z.object({ path: z.string(), uid: z.int(), gid: z.int() }))),
});

/** Names a directory's record, lock and caches in the store. */
export function directoryKey(dir: string): string {
  return hexOf(digestOf(dir)).slice(0, 32);
}

function recordPath(store: Store, dir: string): string {
  return store.statePath("directories", `${directoryKey(dir)}.json`);
}

function readRecordFile(path: string): DirectoryRecord | undefined {
  const bytes = readIfPresent(path);
  return bytes && parseJson(bytes, recordSchema, path);
}

export function readDirectoryRecord(store: Store, dir: string): DirectoryRecord | undefined {
  return readRecordFile(recordPath(store, dir));
}

/** When the record was last written, in milliseconds since 1970. */
export function recordWrittenAt(store: Store, dir: string): number | undefined {
  return statSync(recordPath(store, dir), { throwIfNoEntry: false })?.mtimeMs;
}

export function writeDirectoryRecord(store: Store, record: DirectoryRecord): void {
  writeFileAtomic(recordPath(store, record.dir), JSON.stringify(record));
}

export function listDirectoryRecords(store: Store): DirectoryRecord[] {
  const folder = store.statePath("directories");
  const names = existsSync(folder) ? readdirSync(folder).filter((name) => name.endsWith(".json")) : [];
  return names.flatMap((name) => readRecordFile(store.statePath("directories", name)) ?? []);
}

/** Where a directory's file index is cached. */
export function indexPath(store: Store, dir: string): string {
  return store.statePath("cache", "indexes", directoryKey(dir));
}
