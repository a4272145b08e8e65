import { SETTINGS_FILE } from "../../config/settings.ts";
import { sameMetadata } from "../../format/entry.ts";
import type { SealedFile } from "../../format/label.ts";
import { type Checkpoint, contentKey, type Shard } from "../../format/manifest.ts";
import type { Store } from "../../oci/store.ts";
import type { Operation } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { hashFiles, listShards } from "../read/contents.ts";
import { openSealed } from "../read/unseal.ts";
import { type Pair, pathsByShard, type Version, withoutImpliedFolders } from "./change.ts";
import { compareSettings } from "./settings.ts";

type Versions = Map<string, Version & { layer: string }>;

/** The shards of `checkpoint` that `other` does not have, however they were compressed. */
export function ownShards(checkpoint: Checkpoint, other: Checkpoint): Shard[] {
  const shared = new Set(other.shards.map(contentKey));
  return checkpoint.shards.filter((shard) => !shared.has(contentKey(shard)));
}

async function versionsIn(store: Store, shards: Shard[], operation: Operation): Promise<Versions> {
  const versions: Versions = new Map();
  for (const shard of await listShards(store, shards, operation)) {
    for (const entry of shard.entries) versions.set(entry.path, { entry, shard, layer: shard.layer });
  }
  return versions;
}

async function hashesOf(
  store: Store,
  versions: (Version | undefined)[],
  operation: Operation,
): Promise<Map<string, string>> {
  const hashes = new Map<string, string>();
  for (const [shard, paths] of pathsByShard(versions)) {
    for (const [path, hash] of await hashFiles(store, shard, paths, operation)) hashes.set(path, hash);
  }
  return hashes;
}

function sealsOf({ label }: Checkpoint): Map<string, SealedFile> {
  return new Map(label.sealed?.flatMap((seal) => (seal.path === SETTINGS_FILE ? [] : [[seal.path, seal]])));
}

/** Compares two checkpoints. It reads only the shards that they do not share. */
export async function compareStored(
  { store, env }: Workspace,
  from: Checkpoint,
  to: Checkpoint,
  operation: Operation,
): Promise<Pair[]> {
  const before = await versionsIn(store, ownShards(from, to), operation);
  const after = await versionsIn(store, ownShards(to, from), operation);
  const [oldSeals, newSeals] = [sealsOf(from), sealsOf(to)];
  const sealPaths = [...oldSeals.keys(), ...newSeals.keys()];
  const resealed = new Set(sealPaths.filter((path) => oldSeals.get(path)?.id !== newSeals.get(path)?.id));

  const vault = openVault(store, env);
  for (const path of resealed) {
    const inSharedShard = !before.has(path) && !after.has(path);
    for (const [versions, seal] of [[before, oldSeals.get(path)] as const, [after, newSeals.get(path)] as const]) {
      if (!seal || (seal.kind === "values" && !inSharedShard)) continue;
      const opened = seal.kind === "file" ? await openSealed(vault, seal) : undefined;
      const entry = opened?.entry ?? { path, type: "file", mode: 0o600, size: 0, mtimeUs: 0 };
      versions.set(path, { entry, layer: seal.layer, text: opened?.content.toString("base64") });
    }
  }

  const pairs = [...new Set([...before.keys(), ...after.keys()])].map((path): Pair => {
    const [old, now] = [before.get(path), after.get(path)];
    const isAlike =
      old?.entry.type === now?.entry.type &&
      old?.entry.size === now?.entry.size &&
      old?.entry.target === now?.entry.target;
    const sameSecrets = !resealed.has(path) || (old?.text !== undefined && old.text === now?.text);
    const sealed = [old, now].some((version) => version && !version.shard);
    return {
      path,
      layer: (now ?? old)?.layer ?? "",
      before: old,
      after: now,
      sameContent: isAlike && sameSecrets,
      sealed,
    };
  });

  // Equal sizes and times prove nothing: an edit can keep both, and Go bento stores no times.
  const doubtful = pairs.filter(
    ({ sameContent, sealed, after }) => sameContent && !sealed && after?.entry.type === "file",
  );
  const [oldHashes, newHashes] = await Promise.all([
    hashesOf(
      store,
      doubtful.map(({ before }) => before),
      operation,
    ),
    hashesOf(
      store,
      doubtful.map(({ after }) => after),
      operation,
    ),
  ]);
  for (const pair of doubtful) pair.sameContent = oldHashes.get(pair.path) === newHashes.get(pair.path);

  const differing = pairs.filter(
    ({ before, after, sameContent }) => !(sameContent && before && after && sameMetadata(before.entry, after.entry)),
  );
  return [
    ...withoutImpliedFolders(differing, [...before.keys(), ...after.keys()]),
    ...compareSettings(from.label.settings, to.label.settings),
  ];
}
