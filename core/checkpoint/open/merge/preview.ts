// What a merge would do, from a description of each side. Nothing is saved or sent for it.
import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { pipeline } from "node:stream/promises";
import { SETTINGS_FILE } from "../../../config/settings.ts";
import { gitFoldersAmong, isRefFile, parseRefs, type Refs, repositoryOf } from "../../../extensions/git/refs.ts";
import type { Checkpoint } from "../../../format/manifest.ts";
import { toNative } from "../../../fs/names.ts";
import { isWithin } from "../../../fs/paths.ts";
import type { Operation } from "../../../operation.ts";
import { scanWorkspace } from "../../../workspace/scan.ts";
import type { Found } from "../../../workspace/walk.ts";
import type { Workspace } from "../../../workspace/workspace.ts";
import { settingsChange } from "../../diff/working.ts";
import { changesInScan } from "../../diff/working-changes.ts";
import { listShards } from "../../read/contents.ts";
import { isSharedWith, loadIndex } from "../../save/baseline.ts";
import { filesInShards, filesOnDisk, pathIn } from "../git/files.ts";
import { meansItsDeletions, sideChanges } from "./changes.ts";
import { divide, listKept, type SideChange } from "./divide.ts";
import type { MergeReport } from "./merge.ts";
import { divideRefs, hasMoved, mayKeepCheckout } from "./refs.ts";
import { isRepositoryState } from "./repository.ts";
import { mergeSettingsText } from "./settings.ts";

interface PlainRefs extends Omit<Refs, "ids" | "branch" | "head"> {
  ids: [string, string][];
  branch?: string | undefined;
  head?: string | undefined;
}

/** How a directory differs from the common checkpoint. It survives JSON. */
export interface SideDescription {
  changes: (SideChange & { fingerprint?: string | undefined })[];
  databases: string[];
  /** `base` is absent for a repository that is newer than the checkpoint. */
  repositories: { folder: string; now: PlainRefs; base?: PlainRefs | undefined }[];
  settings?: { before: string; after: string } | undefined;
}

/** The source is given the target's changed paths, and reads only those. The target reads all that it has changed. */
export async function describeSide(
  workspace: Workspace,
  base: Checkpoint,
  targetPaths: string[] | undefined,
  operation: Operation,
): Promise<SideDescription> {
  const { dir, store } = workspace;
  const index = await loadIndex(workspace, undefined, operation);
  const scan = await scanWorkspace(workspace, index, { ...operation, maySkip: isSharedWith(base) });
  const folders = gitFoldersAmong(scan.found.keys());
  const isGitState = (path: string): boolean => folders.some((folder) => isRepositoryState(pathIn(folder, path) ?? ""));
  const countsDeletions = targetPaths !== undefined || meansItsDeletions(workspace, scan);
  const all = sideChanges(scan, await changesInScan(workspace, base, { scan, index }, operation));
  const toRead = targetPaths && new Set(targetPaths);
  const changes: SideDescription["changes"] = [];
  for (const change of all.filter(({ path, type }) => !isGitState(path) && (countsDeletions || type !== undefined))) {
    const found = toRead?.has(change.path) === false ? undefined : scan.found.get(change.path);
    changes.push({ ...change, fingerprint: found && (await fingerprintOf(dir, found)) });
  }

  const repositories: SideDescription["repositories"] = [];
  for (const folder of folders) {
    const shards = await listShards(
      store,
      base.shards.filter(({ layer }) => layer === scan.found.get(`${folder}/HEAD`)?.layer),
      operation,
    );
    const saved = await filesInShards(store, shards, folder, isRefFile, operation);
    const now = toPlain(parseRefs(filesOnDisk({ dir, scan }, folder, isRefFile)));
    repositories.push({ folder, now, base: saved.has("HEAD") ? toPlain(parseRefs(saved)) : undefined });
  }
  const [edit] = workspace.settingsText === undefined ? [] : await settingsChange(workspace, base);
  const settings = edit && { before: edit.before?.text ?? "", after: edit.after?.text ?? "" };
  return { changes, databases: scan.servers.map(({ path }) => path), repositories, settings };
}

async function fingerprintOf(dir: string, { path, type, mode, target }: Found): Promise<string> {
  const hash = createHash("sha256").update(`${type} ${mode} ${target ?? ""}\0`);
  // One that cannot be read is reported as a conflict, which is the cautious answer.
  if (type === "file")
    await pipeline(createReadStream(toNative(`${dir}/${path}`)), hash, { end: false }).catch(() => hash.update(dir));
  return hash.digest("hex").slice(0, 24);
}

function toPlain(refs: Refs): PlainRefs {
  return { ...refs, ids: [...refs.ids].filter(([name]) => !name.startsWith("refs/remotes/")) };
}

function fromPlain(refs: PlainRefs | undefined): Refs {
  return { ids: new Map(refs?.ids), branch: refs?.branch, head: refs?.head, stashes: refs?.stashes ?? [] };
}

/** `keptRefs` may list commits that turn out to be in the source's history, and then need no name. */
export function previewMerge(ours: SideDescription, theirs: SideDescription): MergeReport {
  const report: MergeReport = { kept: [], conflicts: [], keptRefs: [] };
  let plain = ours.changes;
  for (const { folder, now, base: saved } of ours.repositories) {
    const other = theirs.repositories.find((repository) => repository.folder === folder);
    const [base, own, arriving] = [fromPlain(saved), fromPlain(now), fromPlain(other?.now)];
    if (!other) {
      if (JSON.stringify(now) !== JSON.stringify(saved)) report.kept.push(`${folder}/`);
      plain = plain.filter(({ path }) => !isWithin(path, folder));
      continue;
    }
    const keepsCheckout = hasMoved(base, own) && mayKeepCheckout(base, own, arriving);
    const { kept, displaced } = divideRefs(base, own, arriving, keepsCheckout);
    if (keepsCheckout && (own.branch !== base.branch || !kept.includes(own.branch ?? ""))) kept.push("HEAD");
    report.kept.push(...kept.map((name) => `${folder}/${name}`));
    for (const { name, id, keptAs } of displaced)
      report.keptRefs.push({ repository: repositoryOf(folder), was: name, ref: keptAs, id });
  }

  const theirChange = new Map(theirs.changes.map((change) => [change.path, change]));
  const own = new Map(plain.map((change) => [change.path, change]));
  const isSameOnBoth = ({ path }: SideChange): boolean =>
    theirChange.has(path) && theirChange.get(path)?.fingerprint === own.get(path)?.fingerprint;
  const { kept, overruled } = divide(
    plain.filter((change) => change.type !== undefined || !isSameOnBoth(change)),
    theirs.changes,
    new Set(ours.databases),
  );
  const settings =
    ours.settings &&
    mergeSettingsText(ours.settings.before, ours.settings.after, theirs.settings?.after ?? ours.settings.before);
  const conflicts = overruled.flatMap(({ change, listedAs }) => (isSameOnBoth(change) ? [] : listedAs));
  report.kept = [...report.kept, ...listKept(kept), ...(settings?.keepsAny ? [SETTINGS_FILE] : [])].sort();
  report.conflicts = [...new Set(conflicts), ...(settings?.hasConflict ? [SETTINGS_FILE] : [])].sort();
  return report;
}
