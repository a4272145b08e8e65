import { statSync } from "node:fs";
import { basename, join } from "node:path";
import type { FolderCounts } from "../archive/folder-counts.ts";
import { MAX_SHARDS } from "../archive/plan.ts";
import { isMissing, messageOf } from "../errors.ts";
import type { ExtensionContext } from "../extensions/extension.ts";
import { filesUnder, linkStatOf } from "../extensions/files.ts";
import { isTemporary } from "../extensions/git/layout.ts";
import { detectExtensions } from "../extensions/index.ts";
import { collectOutside } from "../extensions/outside/collect.ts";
import { assertEntryCount, type Entry, sameTime } from "../format/entry.ts";
import type { Label } from "../format/label.ts";
import { dataDir, keysDir } from "../fs/locations.ts";
import { toNative } from "../fs/names.ts";
import { type Operation, operationOf } from "../operation.ts";
import { directoryKey } from "./directory-record.ts";
import type { FileIndex, IndexedShard } from "./file-index.ts";
import { findLiveFolders, type LiveFolder } from "./live-folders.ts";
import { isLockFile } from "./lock-files.ts";
import { isOwnRemote } from "./own-remote.ts";
import { buildRules, matcherFor, type Rules, rulesFingerprint } from "./rules.ts";
import { type SurveyMemory, settledShortcut } from "./settled.ts";
import { lastSeenShortcut, NO_SHORTCUT, prunableLayers, type Shortcut } from "./shortcut.ts";
import { describe, isReserved, isTooLong, type Walk, walk } from "./walk.ts";
import { keepUnixMetadata } from "./windows.ts";
import { realDir, type Workspace } from "./workspace.ts";

const SPARE_SHARDS = 4;

/** Everything that a save would hold, as it is on disk now, inside the workspace and outside. */
export interface Scan extends Walk {
  rules: Rules;
  /** The fingerprint of `rules`. Undefined when `found` also has ignored paths. */
  fingerprint: string | undefined;
  extensions: string[];
  /** Undefined when agent state was not looked at. */
  sessions: Label["sessions"];
  /** Shards of the layers that are unchanged, or were not asked for. `found` has none of their files. */
  unseen: IndexedShard[];
  unseenFolders: Shortcut["folders"];
  folderCounts: FolderCounts;
  liveFolders: LiveFolder[];
  looksAt(layer: string): boolean;
  /** The layer of a path that has appeared since the walk. Undefined if the walk would have left it out. */
  layerFor(path: string, isDirectory: boolean): string | undefined;
}

export interface ScanOptions extends Operation {
  /** Walks only these layers, if the index has the others. */
  only?: string[] | undefined;
  surveys?: SurveyMemory | undefined;
  /** Whether an unchanged layer may be left to `unseen`. Default: yes. */
  maySkip?(layer: string, shards: IndexedShard[], rules: Rules): boolean;
  /**
   * Paths to report even if they are ignored. Asked before each walk, with the shards that it would leave out.
   * Undefined asks for a walk that leaves out none.
   */
  forced?(unseen: IndexedShard[]): Promise<{ has(path: string): boolean } | undefined>;
}

export function extensionContext({ dir, env, settings }: Workspace, operation: Operation): ExtensionContext {
  // Not in the store, which gets copied and cached: what agents export is not scrubbed yet.
  const stagingDir = join(dataDir(env), "exports", directoryKey(dir));
  return { ...operationOf(operation), dir, env, settings, stagingDir };
}

/** The ignore rules and layers that apply to a workspace now. */
export function currentRules(workspace: Workspace, operation: Operation = {}): { rules: Rules; extensions: string[] } {
  const detected = detectExtensions(extensionContext(workspace, operation));
  return { rules: buildRules(workspace.dir, workspace.settings, detected), extensions: detected.names };
}

export async function scanWorkspace(workspace: Workspace, index: FileIndex, options: ScanOptions): Promise<Scan> {
  const { rules, extensions } = currentRules(workspace, options);
  const usable = index.rules === rulesFingerprint(rules) ? index : { ...index, shards: [] };
  const maySkip = (layer: string, shards: IndexedShard[]): boolean => options.maySkip?.(layer, shards, rules) ?? true;
  const shortcut =
    options.only && usable.shards.length > 0
      ? lastSeenShortcut(usable, rules, options.only)
      : await settledShortcut(workspace, usable, rules, maySkip, options.surveys);
  const walkWith = (way: Shortcut): Promise<InsideScan | undefined> =>
    scanInside(workspace, usable, rules, way, options);
  const inside = (await walkWith(shortcut)) ?? ((await walkWith(NO_SHORTCUT)) as InsideScan);

  const note = (text: string): void => options.onNote?.(text);
  const liveFolders = findLiveFolders(inside, { dir: workspace.dir, note }, inside.looksAt);
  const scan: Scan = { ...inside, rules, extensions, liveFolders, sessions: undefined };
  for (const folder of liveFolders) addOutsideSources(scan, folder, note);
  if (["agent", rules.catchAll, ...(workspace.settings.layers ?? []).map(({ name }) => name)].some(scan.looksAt)) {
    const outside = await collectOutside(extensionContext(workspace, options), extensions);
    scan.sessions = outside.sessions.map((session) => ({ ...session }));
    for (const file of outside.files) if (scan.looksAt(file.layer)) addOutside(scan, file);
  }
  assertEntryCount(scan.found.size);
  keepUnixMetadata(workspace.dir, scan.found.values(), index.shards, process.platform);
  return scan;
}

type InsideScan = Omit<Scan, "rules" | "extensions" | "liveFolders" | "sessions">;

/** Undefined if the skipped layers turn out to need walking after all. */
async function scanInside(
  workspace: Workspace,
  index: FileIndex,
  rules: Rules,
  shortcut: Shortcut,
  options: ScanOptions,
): Promise<InsideScan | undefined> {
  const { dir, store, env } = workspace;
  const { skips, folders } = shortcut;
  const unseen = index.shards.filter(({ layer }) => skips(layer));
  const layers = new Map<string, string>();
  const firstNames: string[] = [];
  for (const shard of index.shards.filter(({ layer }) => !skips(layer))) {
    for (const { path, type, hardLinkTo } of shard.entries()) {
      if (type !== "directory") layers.set(path, shard.layer);
      if (hardLinkTo !== undefined) firstNames.push(hardLinkTo);
    }
  }
  // Unseen shards cannot be merged to make room, and a hard link is only recognised when both names are walked.
  const isCrowded = unseen.length + rules.layers.length + SPARE_SHARDS > MAX_SHARDS;
  if (unseen.length > 0 && (isCrowded || !firstNames.every((path) => layers.has(path)))) return undefined;
  const forced = await options.forced?.(unseen);
  if (options.forced && !forced) return undefined;

  const pruned = prunableLayers(rules, skips);
  const ownPaths = new Set([store.root, dataDir(env), keysDir(env)].map(realDir));
  const matcher = matcherFor(rules);
  const walked = await walk({
    dir,
    matcher,
    knownLayer: (path) => layers.get(path),
    forced,
    pruned,
    ownPaths,
    isOwnRemote: (folder, names) => isOwnRemote(workspace, folder, names),
  });
  const linksToWalked = ({ hardLinkTo }: Entry): boolean => hardLinkTo !== undefined && layers.has(hardLinkTo);
  const splitsLink = walked.holdsLinked && unseen.some((shard) => shard.entries().some(linksToWalked));
  // Refs of today with the objects of an earlier save would be a broken repository.
  const splitsRepository = walked.splitsRepository && shortcut !== NO_SHORTCUT;
  if (splitsLink || splitsRepository || !shortcut.holds(walked)) return undefined;
  const unwalked = shortcut.unwalked(walked);
  for (const { path, layer, type } of shortcut === NO_SHORTCUT ? [] : walked.found.values()) {
    const isNeededAsFolder = type === "directory" && (folders.has(path) || !pruned.has(layer));
    if (skips(layer) && !isNeededAsFolder) walked.found.delete(path);
  }
  return {
    ...walked,
    ignored: walked.ignored.concat(unwalked.ignored),
    repositories: walked.repositories.concat(unwalked.repositories),
    fingerprint: walked.holdsIgnored ? undefined : rulesFingerprint(rules),
    unseen,
    unseenFolders: folders,
    folderCounts: shortcut.folderCounts ?? index.folderCounts,
    looksAt: (layer) => !skips(layer),
    layerFor(path, isDirectory) {
      const isOurs = isReserved(path, basename(path)) || ownPaths.has(join(dir, path)) || walked.remotes.includes(path);
      if (isOurs || isTooLong(path) || isLockFile(path) || matcher.isIgnored(path, isDirectory)) return undefined;
      const layer = matcher.layerOf(path, isDirectory);
      return skips(layer) ? undefined : layer;
    },
  };
}

function addOutsideSources(scan: Scan, { path, sources }: LiveFolder, note: (text: string) => void): void {
  const onUnreadable = (error: unknown): void =>
    note(`Part of the repository ${path} is not saved: ${messageOf(error)}`);
  for (const { dir, stored, layer, skip } of sources) {
    if (layer === undefined) continue;
    for (const file of filesUnder(dir, { skip: (one) => skip(one) || isTemporary(one), onUnreadable })) {
      addOutside(scan, { path: stored + file, source: join(dir, file), layer });
    }
  }
}

export function addOutside(
  scan: Pick<Walk, "found" | "unreadable">,
  { path, source, layer }: { path: string; source: string; layer: string },
): void {
  try {
    const stat = statSync(toNative(source));
    if (stat.isFile()) scan.found.set(path, { ...describe(path, layer, stat), source });
  } catch (error) {
    if (!isMissing(error)) scan.unreadable.push(path);
  }
}

export function hasChangedSince({ found }: Scan, dir: string, path: string): boolean {
  const [then, now] = [found.get(path), linkStatOf(join(dir, path))];
  if (!then || !now) return Boolean(then) !== Boolean(now);
  return then.type === "file" && !(then.ino === now.ino && sameTime(then.ctimeUs, now.ctimeMs * 1000));
}
