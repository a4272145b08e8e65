import { lstatSync } from "node:fs";
import { basename, dirname, join, resolve, sep } from "node:path";
import { isSeq } from "yaml";
import { type LayerSettings, updateSettings } from "../config/settings.ts";
import { BentoError } from "../errors.ts";
import { literalPattern } from "../extensions/files.ts";
import { expandHome, homeDir } from "../fs/locations.ts";
import { inside } from "../fs/paths.ts";
import type { Operation } from "../operation.ts";
import { matcherFor } from "./rules.ts";
import { currentRules } from "./scan.ts";
import { loadWorkspace, realDir, type Workspace, withWorkspaceLock } from "./workspace.ts";

export interface AddResult {
  layer: string;
  pattern: string;
  /** False when the path was in the layer already. */
  added: boolean;
}

/** Puts a file or folder in a layer, by a pattern in bento.yaml. The layers that extensions give stay as they are. */
export function addToLayer(dir: string, layer: string, path: string, operation: Operation = {}): Promise<AddResult> {
  return withWorkspaceLock(loadWorkspace(dir, operation), operation, async (workspace) => {
    const { settings, env } = workspace;
    const typed = resolve(workspace.dir, expandHome(path, env));
    const stats = lstatSync(typed, { throwIfNoEntry: false });
    if (!stats) throw new BentoError("NOT_FOUND", `${typed} does not exist`);
    // A symlink is added itself, but the way to it may lead through one.
    const within = inside(workspace.dir, join(realDir(dirname(typed)), basename(typed)));
    if (within === "")
      throw new BentoError("USAGE", "Name a file or folder in the workspace, not the workspace itself");
    const pattern = patternFor(within, typed, homeDir(env)) + (stats.isDirectory() ? "/" : "");
    const layerOf = (layers: LayerSettings[]): string =>
      layerWith({ ...workspace, settings: { ...settings, layers } }, within ?? "", stats.isDirectory());

    const layers = settings.layers ?? [];
    const index = layers.findIndex(({ name }) => name === layer);
    const { patterns = [] } = layers[index] ?? {};
    if (within ? layerOf(layers) === layer : patterns.includes(pattern)) return { layer, pattern, added: false };

    const extended = { ...layers[index], name: layer, patterns: [...patterns, pattern] };
    // The first match wins, so a new layer goes first.
    const taker = within ? layerOf(index < 0 ? [extended, ...layers] : layers.with(index, extended)) : layer;
    if (taker !== layer) {
      throw new BentoError("CONFLICT", `The layer "${taker}" comes before "${layer}" and matches ${within}`, {
        hint: `In bento.yaml, narrow its patterns or move "${layer}" above it.`,
      });
    }
    updateSettings(workspace.dir, (document) => {
      const list = document.getIn(index < 0 ? ["layers"] : ["layers", index, "patterns"]);
      if (index < 0 && isSeq(list)) list.items.unshift(document.createNode(extended));
      else if (index < 0) document.set("layers", [extended, ...layers]);
      else if (isSeq(list)) list.add(pattern);
      else document.setIn(["layers", index, "patterns"], extended.patterns);
    });
    return { layer, pattern, added: true };
  });
}

function patternFor(within: string | undefined, absolute: string, home: string): string {
  // Without a slash, a pattern would match that name in every folder.
  if (within) return (/^\w.*\//.test(within) ? "" : "./") + literalPattern(within);
  const underHome = inside(home, absolute);
  return underHome === undefined
    ? absolute.replaceAll(sep, "/").replace(/^[a-z]:/i, "")
    : `~/${underHome}`.replace(/\/$/, "");
}

function layerWith(workspace: Workspace, path: string, isDirectory: boolean): string {
  const matcher = matcherFor(currentRules(workspace).rules);
  if (!matcher.isIgnored(path, isDirectory)) return matcher.layerOf(path, isDirectory);
  throw new BentoError("CONFLICT", `${path} is ignored, so no layer can hold it`, {
    hint: `Add the line !${path} to .bentoignore first.`,
  });
}
