import { SETTINGS_FILE } from "../../config/settings.ts";
import { portableSettings } from "../../config/trust.ts";
import type { Checkpoint } from "../../format/manifest.ts";
import { digestOf } from "../../oci/spec.ts";
import type { Operation } from "../../operation.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import { openSealed } from "../read/unseal.ts";
import { type Pair, withoutImpliedFolders } from "./change.ts";
import { compareSettings } from "./settings.ts";
import { workingChanges } from "./working-changes.ts";

/** Compares a checkpoint, or nothing, with the files on disk. */
export async function compareWithWorking(
  workspace: Workspace,
  checkpoint: Checkpoint | undefined,
  operation: Operation,
): Promise<{ pairs: Pair[]; unreadable: string[] }> {
  const { changes, unreadable } = await workingChanges(workspace, checkpoint, operation);
  const pairs = changes.map(({ path, layer, before, shard, after, sameContent, sealed }) => ({
    path,
    layer: after?.layer ?? layer,
    before: before && { entry: before, shard },
    after: after && { entry: after, source: after.source ?? `${workspace.dir}/${path}` },
    sameContent,
    sealed: sealed && !shard,
  }));
  const settings = checkpoint ? await settingsChange(workspace, checkpoint) : [];
  return { pairs: [...withoutImpliedFolders(pairs), ...settings], unreadable };
}

export async function settingsChange(workspace: Workspace, { digest, label }: Checkpoint): Promise<Pair[]> {
  const { settingsText, id, env, store, record, known } = workspace;
  if (!known) return [];
  const current = portableSettings(settingsText, id, env);
  // What an open withheld or kept is not a change of the user's.
  if (record?.head === digest && record.openedSettings === digestOf(current)) return [];
  const seal = label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  const original = seal && (await openSealed(openVault(store, env), seal));
  return compareSettings(original?.content.toString() ?? label.settings, current);
}
