import { join, resolve, sep } from "node:path";
import { messageOf, toBentoError } from "../../errors.ts";
import type { Label } from "../../format/label.ts";
import { inside } from "../../fs/paths.ts";
import { extensions } from "../catalog.ts";
import type { Agent, Delivery, ExtensionContext, StagedFile, Target } from "../extension.ts";
import { below, isPlainPath, realPath, statOf } from "../files.ts";
import { BORROWED_OBJECTS, placeBorrowed } from "../git/alternates.ts";
import { placeRepositories, STORED_REPOSITORIES } from "../git/linked.ts";
import { type Host, openHost } from "../host.ts";
import { findQuietly } from "../transcripts/sessions.ts";
import { comparableCopy, isSideFile } from "./exports.ts";
import { compareFiles, placeFile } from "./merge.ts";
import { privacyTest } from "./privacy.ts";
import { renewSessionTimes } from "./session-times.ts";
import { WORKSPACE } from "./stored-paths.ts";
import { checkedPath, refusal } from "./target.ts";

export interface PlaceOptions {
  allowExternal?: boolean | undefined;
  keepLiveSessions?: boolean | undefined;
  /** The checkpoint is the backup of an earlier `open`, so its memory files replace newer ones. */
  undo?: boolean | undefined;
}

interface Placement {
  target: Target;
  /** The agent whose session or memory this is, for this workspace. Anything else needs approval. */
  agent?: Agent;
}

/** These go into the workspace, whatever their stored path says. */
function isGitFile(path: string): boolean {
  return [STORED_REPOSITORIES, BORROWED_OBJECTS].some((root) => below(root, path) !== undefined);
}

const ownSources = new WeakMap<ExtensionContext, Map<Agent, Map<string, string>>>();

/**
 * Whether a stored outside path needs approval, and the file that stands for it on this machine, which a backup
 * should hold. That is never a login, a shared database or another project's session. Make one context per `open`.
 */
export function locateOutside(
  context: ExtensionContext,
  _label: Label,
  path: string,
): { destination?: string | undefined; needsApproval: boolean } {
  if (isGitFile(path)) return { needsApproval: false };
  const host = openHost({ ...context, onNote: undefined });
  try {
    const { target, agent } = placementOf(host, path);
    if (!agent) {
      const file = checkedPath(host, target);
      return { destination: privacyTest(host)(file) ? undefined : comparableCopy(host, file), needsApproval: true };
    }
    const byAgent = ownSources.get(context) ?? new Map<Agent, Map<string, string>>();
    const sources = byAgent.get(agent) ?? new Map(findQuietly(host, agent).map((file) => [file.path, file.source]));
    ownSources.set(context, byAgent.set(agent, sources));
    return { destination: sources.get(path), needsApproval: false };
  } catch {
    return { needsApproval: true };
  }
}

/**
 * Merges a checkpoint's outside files into this machine, after the workspace's own files are in place.
 * Returns stored paths: those written, and those that differ here and were not. The staged files are left.
 */
export async function placeOutside(
  context: ExtensionContext,
  label: Label,
  files: StagedFile[],
  { allowExternal = false, keepLiveSessions = false, undo = false }: PlaceOptions = {},
): Promise<{ placed: string[]; withheld: string[] }> {
  const host = openHost(context);
  const delivery: Delivery = { host, origin: label.origin?.dir, allowExternal, keepLiveSessions, undo };
  const under = (root: string): StagedFile[] => files.filter(({ path }) => below(root, path) !== undefined);
  const placed: string[] = [];
  const withheld = placeRepositories(host, under(STORED_REPOSITORIES), label.origin?.host);
  withheld.push(...placeBorrowed(host, under(BORROWED_OBJECTS)));
  const isPrivate = privacyTest(host);
  for (const incoming of files.filter(({ path }) => !isGitFile(path)).sort((a, b) => (a.path < b.path ? -1 : 1))) {
    context.signal?.throwIfAborted();
    try {
      const outcome = place(delivery, incoming, isPrivate);
      if (outcome === "withheld") withheld.push(incoming.path);
      else if (outcome) placed.push(incoming.path);
    } catch (error) {
      if (toBentoError(error).code === "DISK_FULL") throw error;
      host.note(`${incoming.path.replace(/^\/~/, "~")} was not restored: ${messageOf(error)}`);
      withheld.push(incoming.path);
    }
  }
  const restored = new Set(files.map(({ path }) => path));
  for (const { agent } of extensions) {
    try {
      if (agent) renewSessionTimes(host, agent, restored);
    } catch (error) {
      host.note(`Old sessions keep their times, so their agent may soon delete them: ${messageOf(error)}`);
    }
  }
  host.flush();
  return { placed, withheld };
}

function place(delivery: Delivery, incoming: StagedFile, isPrivate: (file: string) => boolean): boolean | "withheld" {
  const { host } = delivery;
  const { target, agent } = placementOf(host, incoming.path);
  if (agent) return agent.place?.(delivery, incoming, target) ?? placeFile(delivery, incoming.staged, target);

  const file = join(target.root, target.path);
  const local = statOf(file);
  if (local?.isFile() && compareFiles(incoming.staged, comparableCopy(host, file)) === "same") return false;
  if (!delivery.allowExternal) return "withheld";
  // Go bento saved these whole. Replacing one would log the user out, or erase their other projects' sessions.
  if ((local || isSideFile(file)) && isPrivate(file))
    throw refusal("it would replace a login, or a store that other projects share");
  const inAgentHome = homeOf(host, incoming.path) !== undefined;
  const isLog = inAgentHome && file.endsWith(".jsonl");
  return placeFile(delivery, incoming.staged, isLog ? target : { ...target, policy: "replace" });
}

function placementOf(host: Host, path: string): Placement {
  if (!path.startsWith("/") || !isPlainPath(path.slice(1))) throw refusal("its path leads out of its folder");
  for (const { agent } of extensions) {
    const target = agent?.locate(host, path);
    if (!agent || !target) continue;
    if (!isPlainPath(target.path)) throw refusal("its path leads out of its folder");
    return { target, agent };
  }
  if (path.split("/").includes(WORKSPACE)) throw refusal("no extension knows where it belongs");
  const target = homeOf(host, path) ?? plainTarget(host, path);
  const intoWorkspace = inside(host.dir, join(target.root, target.path)) !== undefined;
  if (intoWorkspace && inside(host.dir, target.root) === undefined) throw refusal("it would land in the workspace");
  return { target };
}

function homeOf(host: Host, path: string): Target | undefined {
  for (const home of extensions.flatMap(({ agent }) => agent?.homes(host) ?? [])) {
    const rest = home.stored === "/~" ? undefined : below(home.stored, path);
    if (rest !== undefined) return { root: home.dir, path: rest };
  }
  return undefined;
}

function plainTarget(host: Host, path: string): Target {
  const underHome = below("/~", path);
  if (underHome !== undefined) return { root: host.home, path: underHome };
  // The system's own top-level links, such as /tmp on macOS, are no checkpoint's doing.
  const [, top = "", ...rest] = path.split("/");
  return rest.length > 0 ? { root: realPath(resolve(sep, top)), path: rest.join("/") } : { root: sep, path: top };
}
