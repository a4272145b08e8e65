// The system changes that this sandbox last saved or was given, which spares the next save or apply most of its work.
import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { withListings } from "../archive/listing.ts";
import { type Entry, sameMetadata } from "../format/entry.ts";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import type { Store } from "../oci/store.ts";
import type { Operation } from "../operation.ts";
import type { Workspace } from "../workspace/workspace.ts";
import { completeRecord, type SystemRecord } from "./record.ts";
import type { Root } from "./root.ts";

export interface SystemState {
  /** Tells this root from the one before it, where the store is on a volume. */
  createdMs: number;
  /** The record's. Absent after a rollback. */
  digest?: string | undefined;
  /** A file whose change time is earlier than this is as the record has it. */
  checkedMs: number;
}

export type ListedShard = SystemRecord["shards"][number] & { entries: Entry[] };

export interface Baseline {
  record: SystemRecord | undefined;
  shards: ListedShard[];
  /** The shard that holds a path. */
  shardOf(path: string): ListedShard | undefined;
  /** Whether a file on disk is still what the record holds. */
  holds(file: Entry & { ctimeMs: number }): boolean;
}

/** Of the sandbox, and not of a workspace: a target has no workspace yet when the changes are first applied. */
const stateFile = ({ store }: Workspace): string => store.statePath("system", "state.json");

export function readSystemState(workspace: Workspace, root: Root): SystemState | undefined {
  try {
    const state: SystemState = JSON.parse(readIfPresent(stateFile(workspace))?.toString() ?? "{}");
    return state.createdMs === root.createdMs ? state : undefined;
  } catch {
    return undefined;
  }
}

export function writeSystemState(workspace: Workspace, state: SystemState): void {
  mkdirSync(dirname(stateFile(workspace)), { recursive: true, mode: 0o700 });
  writeFileAtomic(stateFile(workspace), JSON.stringify(state), { durable: false });
}

export function listSystemShards(store: Store, record: SystemRecord, operation: Operation): Promise<ListedShard[]> {
  return withListings(store, record.shards, operation);
}

export async function loadBaseline(workspace: Workspace, root: Root, operation: Operation): Promise<Baseline> {
  const { digest, checkedMs = 0 } = readSystemState(workspace, root) ?? {};
  const record = completeRecord(workspace.store, digest === undefined ? undefined : { digest });
  const shards = record ? await listSystemShards(workspace.store, record, operation) : [];
  const byPath = new Map(
    shards.flatMap((shard) => shard.entries.map((entry) => [entry.path, { entry, shard }] as const)),
  );
  const sealedWhole = new Set(record?.sealed.flatMap(({ path, kind }) => (kind === "file" ? path : [])));
  return {
    record,
    shards,
    shardOf: (path) => byPath.get(path)?.shard,
    holds(file) {
      const entry = byPath.get(file.path)?.entry;
      if (file.ctimeMs >= checkedMs) return false;
      return (
        sealedWhole.has(file.path) ||
        (entry !== undefined && sameMetadata({ ...file, hardLinkTo: entry.hardLinkTo }, entry))
      );
    },
  };
}
