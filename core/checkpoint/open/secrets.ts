import * as fs from "node:fs";
import { decodeSealedValues } from "../../archive/sealed-payload.ts";
import { folderMaker, type Staging, stagedPath } from "../../archive/unpack.ts";
import { SETTINGS_FILE } from "../../config/settings.ts";
import { isOutside, unsafeArchive } from "../../format/entry.ts";
import type { Label } from "../../format/label.ts";
import { hasStamp } from "../../format/stamps.ts";
import { syncFile } from "../../fs/atomic.ts";
import { setFileTime, writeFully } from "../../fs/io.ts";
import { parentOf, toNative } from "../../fs/names.ts";
import { openVault } from "../../secrets/seal/vault.ts";
import { openSealed } from "../read/unseal.ts";
import type { Contents, Existing, OpenRequest } from "./context.ts";
import type { Wanted } from "./goal.ts";
import type { Plan } from "./plan.ts";
import { setStamp } from "./reindex.ts";
import { writeStaged } from "./stage.ts";

export interface Unsealed {
  /** Files that got their secrets back. */
  restored: Wanted[];
  /** Paths whose secrets this machine cannot open. */
  missing: string[];
}

/** Puts the secrets back into staged files. Without the key, a file that is here already is left alone. */
export async function restoreSecrets(
  request: OpenRequest,
  contents: Contents,
  existing: Existing,
  staging: Staging,
  plan: Plan,
): Promise<Unsealed> {
  const { workspace, checkpoint, options } = request;
  const vault = openVault(workspace.store, workspace.env);
  const result: Unsealed = { restored: [], missing: [] };
  const makeFolder = folderMaker(staging);
  for (const seal of checkpoint.label.sealed ?? []) {
    const wanted = contents.goal.get(seal.path);
    if (wanted?.entry.type !== "file" || !plan.writes.has(wanted)) continue;
    if (seal.kind === "file") {
      const file = await openSealed(vault, seal);
      if (!file) {
        plan.writes.delete(wanted);
        result.missing.push(seal.path);
        continue;
      }
      wanted.entry = file.entry;
      wanted.sealedMtimeUs = file.entry.mtimeUs;
      if (options.dryRun) continue;
      if (!isOutside(seal.path)) makeFolder(parentOf(seal.path));
      writeStaged(staging, file.entry, file.content);
      // No shard has its size, so a power cut that emptied it would go unnoticed.
      if (file.entry.mode & 0o200) await syncFile(toNative(stagedPath(staging, seal.path)));
    } else {
      const payload = await vault.get(seal.id);
      if (!payload) {
        lacksValues(contents, existing, plan, wanted, result);
        continue;
      }
      if (options.dryRun) continue;
      patch(staging, wanted, decodeSealedValues(seal.path, payload));
    }
    result.restored.push(wanted);
  }
  await restoreGoSecrets(request, contents, existing, staging, plan, result);
  return result;
}

function lacksValues(
  contents: Contents,
  { scan, index }: Existing,
  plan: Plan,
  wanted: Wanted,
  result: Unsealed,
): void {
  const { path } = wanted.entry;
  const now = scan.found.get(path);
  result.missing.push(path);
  if (now?.type !== "file") return;
  // A masked copy from an earlier open holds no secret, so it may be replaced.
  const isMaskedCopy =
    index.sealed.some((seal) => seal.path === path && seal.withheld) &&
    index.shards.some((shard) =>
      hasStamp(
        shard.stamps,
        shard.entries().findIndex((entry) => entry.path === path),
        now,
      ),
    );
  if (isMaskedCopy) return;
  plan.writes.delete(wanted);
  setStamp(contents, wanted);
}

function rewriteStaged(staging: Staging, { entry }: Wanted, change: (fd: number) => void): void {
  const path = toNative(stagedPath(staging, entry.path));
  fs.chmodSync(path, 0o600);
  const fd = fs.openSync(path, "r+");
  try {
    change(fd);
    fs.fchmodSync(fd, entry.mode);
    if (staging.keepTimes) setFileTime(fd, entry.mtimeUs);
  } finally {
    fs.closeSync(fd);
  }
}

function patch(staging: Staging, wanted: Wanted, values: { offset: number; value: Buffer }[]): void {
  const { path, size } = wanted.entry;
  if (values.some(({ offset, value }) => offset + value.length > size))
    throw unsafeArchive(path, "has values past its end");
  rewriteStaged(staging, wanted, (fd) => {
    for (const { offset, value } of values) writeFully(fd, value, offset);
  });
}

/** Go bento replaces secrets by placeholders of another length, and keeps their values in a layer. */
async function restoreGoSecrets(
  { workspace, checkpoint, options }: OpenRequest,
  contents: Contents,
  existing: Existing,
  staging: Staging,
  plan: Plan,
  result: Unsealed,
): Promise<void> {
  const records = checkpoint.label.scrubRecords ?? [];
  if (records.length === 0) return;
  const { goSecretValues } = await import("../../secrets/seal/go-envelope.ts");
  const source = { env: workspace.env, privateKeyFile: options.privateKeyFile };
  const values = await goSecretValues(workspace.store, checkpoint, source);
  for (const { path, replacements } of records) {
    const wanted = contents.goal.get(path);
    if (wanted?.entry.type !== "file" || !plan.writes.has(wanted)) continue;
    if (!replacements.every(({ placeholder }) => values?.has(placeholder))) {
      lacksValues(contents, existing, plan, wanted, result);
    } else if (!options.dryRun) {
      rewriteStaged(staging, wanted, (fd) => {
        let text = fs.readFileSync(fd, "latin1");
        for (const { placeholder } of replacements) {
          text = text.replaceAll(placeholder, () => Buffer.from(values?.get(placeholder) ?? "").toString("latin1"));
        }
        fs.ftruncateSync(fd, 0);
        writeFully(fd, Buffer.from(text, "latin1"), 0);
        wanted.entry = { ...wanted.entry, size: text.length };
      });
      result.restored.push(wanted);
    }
  }
}

/** The label with the secrets of bento.yaml back in its settings. Without the key, the directory's own settings stay. */
export async function withUnsealedSettings({
  workspace,
  checkpoint,
}: OpenRequest): Promise<{ label: Label; missing: boolean }> {
  const { label } = checkpoint;
  const seal = label.sealed?.find(({ path }) => path === SETTINGS_FILE);
  if (!seal) return { label, missing: false };
  const file = await openSealed(openVault(workspace.store, workspace.env), seal);
  const own = workspace.id === label.workspaceId ? workspace.settingsText : undefined;
  return { label: { ...label, settings: file?.content.toString() ?? own ?? label.settings }, missing: !file };
}
