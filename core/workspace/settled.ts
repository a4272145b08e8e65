import { lstatSync } from "node:fs";
import { joinFolderCounts } from "../archive/folder-counts.ts";
import { listingPath } from "../archive/listing.ts";
import { runEverywhere } from "../archive/pool.ts";
import type { Survey, SurveyJob } from "../archive/survey.ts";
import { parentOf, toNative } from "../fs/names.ts";
import type { FileIndex, IndexedShard } from "./file-index.ts";
import { hasOutsidePatterns, isScannedLayer, type Matcher, matcherFor, type Rules } from "./rules.ts";
import { NO_SHORTCUT, type Shortcut } from "./shortcut.ts";
import { surveyThreads } from "./survey-threads.ts";
import type { Walk } from "./walk.ts";
import type { Workspace } from "./workspace.ts";

// Dependencies are most of a workspace's files, and rarely change. Before walking them, all threads stat what the
// index lists and count the names in each folder. If all is as it was, the walk need not enter those folders.

/** A layer whose own folders match the index. */
interface SettledLayer {
  name: string;
  /** Its own folders, and those that lead to them. */
  folders: ReadonlyMap<string, unknown>;
  /** How many of its files are in other layers' folders. The walk checks that this count has not changed. */
  looseFiles: number;
  ignored: string[];
  repositories: string[];
}

/** The last survey that found no change. Whoever knows that nothing writes to the directory can keep it between scans. */
export interface SurveyMemory {
  last?: { shards: string; surveys: Survey[] };
}

/** Skips the dependency layers that are found to be unchanged. */
export async function settledShortcut(
  workspace: Workspace,
  index: FileIndex,
  rules: Rules,
  maySkip: (layer: string, shards: IndexedShard[]) => boolean,
  memory?: SurveyMemory,
): Promise<Shortcut> {
  const { store, settings } = workspace;
  const isCandidate = (name: string): boolean => {
    const shards = index.shards.filter(({ layer }) => layer === name);
    const isPlain = name !== rules.catchAll && !isScannedLayer(name, settings) && !hasOutsidePatterns(name, settings);
    const isWhole = shards.every((shard) => store.hasBlob(shard)) && !index.sealed.some(({ layer }) => layer === name);
    return isPlain && isWhole && maySkip(name, shards);
  };
  const names = rules.layers.flatMap(({ name, patterns }) => (patterns.length > 0 ? [name] : []));
  const firstOther = names.findIndex((name) => !isCandidate(name));
  const candidates = firstOther < 0 ? names : names.slice(0, firstOther);
  const { surveys, hasChanged } = await survey(workspace, index, candidates, memory);
  if (surveys.length === 0) return NO_SHORTCUT;

  // Stop at the first layer that changed: a later layer's folders may hold files of an earlier one.
  const matcher = matcherFor(rules);
  const settled: SettledLayer[] = [];
  for (const [group, name] of candidates.entries()) {
    const layer = hasChanged(group)
      ? undefined
      : accountFor(workspace.dir, name, group, surveys, index.ignored, matcher);
    if (!layer) break;
    settled.push(layer);
  }
  if (settled.length === 0) return NO_SHORTCUT;
  return {
    skips: (layer) => settled.some(({ name }) => name === layer),
    folders: { has: (path) => settled.some(({ folders }) => folders.has(path)) },
    folderCounts: joinFolderCounts(surveys.map(({ folderCounts }) => folderCounts)),
    holds: (walk) => !settled.some((layer) => hasGrown(layer, walk)),
    unwalked: () => ({
      ignored: settled.flatMap(({ ignored }) => ignored),
      repositories: settled.flatMap(({ repositories }) => repositories),
    }),
  };
}

/** Checks the shards of `candidates` on all threads. A layer's group is its position among them. */
async function survey(
  { dir, store }: Workspace,
  index: FileIndex,
  candidates: string[],
  memory: SurveyMemory | undefined,
): Promise<{ surveys: Survey[]; hasChanged(group: number): boolean }> {
  const shards = index.shards.filter(({ layer }) => candidates.includes(layer)).sort((a, b) => b.files - a.files);
  const key = !memory
    ? ""
    : JSON.stringify([dir, candidates, shards.map(({ digest, times }) => [digest, times]).sort()]);
  if (memory?.last?.shards === key) return { surveys: memory.last.surveys, hasChanged: () => false };
  const progress = new Int32Array(new SharedArrayBuffer(4 * (1 + candidates.length)));
  const describe = ({ digest, stamps, times, layer }: IndexedShard): SurveyJob["shards"][number] => {
    return { listing: listingPath(store, digest), stamps, times, group: candidates.indexOf(layer) };
  };
  const threads = surveyThreads(shards.reduce((sum, { files }) => sum + files, 0));
  const job = { prefix: prefixFor(dir), shards: shards.map(describe), folderCounts: index.folderCounts, progress };
  const surveys = shards.length === 0 ? [] : await runEverywhere("survey", job, threads);
  if (memory) memory.last = progress.subarray(1).includes(1) ? undefined : { shards: key, surveys };
  return { surveys, hasChanged: (group) => progress[1 + group] !== 0 };
}

/** Relative paths resolve faster. If the working directory changes meanwhile, no inode matches and all is walked. */
function prefixFor(dir: string): string {
  try {
    return process.cwd() === dir ? "" : `${dir}/`;
  } catch {
    // It has been deleted.
    return `${dir}/`;
  }
}

/** Every name in the layer's folders must be one of its entries, or still ignored. */
function accountFor(
  dir: string,
  name: string,
  group: number,
  surveys: Survey[],
  wasIgnored: string[],
  matcher: Matcher,
): SettledLayer | undefined {
  /** For the layer's own folders, how many names are not explained yet. */
  const folders = new Map<string, { unexplained: number } | undefined>();
  const layer: SettledLayer = { name, folders, looseFiles: 0, ignored: [], repositories: [] };
  // Each shard lists parents before children, so a folder's parent has been seen.
  for (const survey of surveys) {
    for (const surveyed of survey.folders) {
      if (surveyed.group !== group) continue;
      const { path, files } = surveyed;
      let own = folders.get(path);
      if (!own && !folders.has(path)) {
        const parent = folders.get(parentOf(path));
        if (parent) parent.unexplained--;
        if (parent || (path !== "" && matcher.layerOf(path, true) === name)) own = { unexplained: surveyed.names };
        if (own && surveyed.isRepository) layer.repositories.push(path);
        folders.set(path, own);
      }
      if (own) own.unexplained -= files;
      else layer.looseFiles += files;
    }
  }
  for (const path of wasIgnored) {
    const parent = folders.get(parentOf(path));
    const stat = parent && lstatSync(toNative(`${dir}/${path}`), { throwIfNoEntry: false });
    if (!parent || !stat || !matcher.isIgnored(path, stat.isDirectory())) continue;
    parent.unexplained--;
    layer.ignored.push(path);
  }
  for (const own of folders.values()) if (own && own.unexplained !== 0) return undefined;
  return layer;
}

/** Whether the walk of the rest found anything of this layer that the index lacks. */
function hasGrown({ name, folders, looseFiles }: SettledLayer, { found }: Walk): boolean {
  let files = 0;
  for (const { path, layer, type } of found.values()) {
    if (layer !== name) continue;
    if (type !== "directory") files++;
    else if (!folders.has(path)) return true;
  }
  return files !== looseFiles;
}
