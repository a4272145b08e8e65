import { statSync } from "node:fs";
import { join } from "node:path";
import { HEAD_FILE } from "../../core/config/head-file.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { TEMP_PREFIX } from "../../core/fs/atomic.ts";
import { dataDir, keysDir } from "../../core/fs/locations.ts";
import { type Matcher, matcherFor, rulesFingerprint } from "../../core/workspace/rules.ts";
import { currentRules } from "../../core/workspace/scan.ts";
import { realDir, type Workspace } from "../../core/workspace/workspace.ts";

export type WatchMode = "realtime" | "periodic" | "off";

const PERIODIC_BY_DEFAULT = new Set(["deps", "agent"]);
/** Not watched: it has hundreds of folders, and git also writes a ref or its index whenever it writes there. */
const GIT_OBJECTS = /(^|\/)\.git\/(.+\/)?objects(\/|$)/;
/** A matcher caches every path that it tests, so it is replaced after this many. */
const MATCHER_USES = 5_000;

/** How each part of a workspace is watched, under its present settings and extensions. */
export interface WatchedLayers {
  /** Changes with the rules and the watch modes, and when the folder is replaced. */
  fingerprint: string;
  /** The names of the layers that have one of these modes. */
  with(...modes: WatchMode[]): string[];
  /** Whether a change to this path is expected to come as an event. */
  isRealtime(path: string, isDirectory: boolean): boolean;
}

export function watchedLayers(workspace: Workspace): WatchedLayers {
  const { dir, store, env, settings } = workspace;
  const { rules } = currentRules(workspace);
  const names = [...new Set([...rules.layers.map(({ name }) => name), rules.catchAll, "agent"])];
  const modeOf = (layer: string): WatchMode =>
    settings.layers?.find(({ name }) => name === layer)?.watch ??
    (PERIODIC_BY_DEFAULT.has(layer) ? "periodic" : "realtime");
  const ownDirs = new Set([store.root, dataDir(env), keysDir(env)].map(realDir));
  let matcher: Matcher = matcherFor(rules);
  let uses = 0;
  return {
    fingerprint: `${rulesFingerprint(rules)} ${names.map(modeOf)} ${statSync(dir).ino}`,
    with: (...modes) => names.filter((name) => modes.includes(modeOf(name))),
    isRealtime(path, isDirectory) {
      if (path === "" || path.startsWith("/") || path.startsWith("../") || path === SETTINGS_FILE) return false;
      if (path === HEAD_FILE) return false;
      if (path.includes(TEMP_PREFIX) || GIT_OBJECTS.test(path) || ownDirs.has(join(dir, path))) return false;
      if (++uses % MATCHER_USES === 0) matcher = matcherFor(rules);
      return !matcher.isIgnored(path, isDirectory) && modeOf(matcher.layerOf(path, isDirectory)) === "realtime";
    },
  };
}
