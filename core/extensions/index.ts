import { posix } from "node:path";
import { inside } from "../fs/paths.ts";
import { extensions, privatePaths } from "./catalog.ts";
import type { Extension, ExtensionContext, LayerName } from "./extension.ts";
import { literalPattern, realPath } from "./files.ts";
import { type FolderLimits, listFolders, markedFolders } from "./folders.ts";
import { type Host, openHost } from "./host.ts";
import { cacheDir } from "./outside/exports.ts";

const LAYER_ORDER: LayerName[] = ["deps", "build-cache", "agent"];
/** Deep enough for `services/api/.venv`, and small enough to run on every save. */
const DETECTION_LIMITS: FolderLimits = { depth: 2, folders: 96, entries: 1500 };

export interface Detection {
  names: string[];
  /** In gitignore syntax, where a leading `/` anchors a pattern to the workspace. The first match wins. */
  layers: { name: string; patterns: string[] }[];
  ignore: string[];
}

/** The extensions that `extensions` in bento.yaml names, else those that the workspace shows signs of. */
export function detectExtensions(context: ExtensionContext): Detection {
  const host = openHost({ ...context, onNote: undefined });
  const chosen = context.settings.extensions ?? [];
  for (const name of chosen) {
    if (extensions.some((extension) => extension.name === name)) continue;
    const known = extensions.map((extension) => extension.name).join(", ");
    context.onNote?.(`bento.yaml names the extension "${name}", which does not exist. There are: ${known}`);
  }
  const folders = listFolders(context.dir, DETECTION_LIMITS);
  const names: string[] = [];
  const patterns = new Map(LAYER_ORDER.map((name) => [name, new Set<string>()]));
  const ignore = new Set(loginsInWorkspace(host));
  for (const extension of extensions) {
    const marked = markedFolders(extension, folders);
    const active =
      chosen.length > 0 ? chosen.includes(extension.name) : marked.length > 0 || showsSigns(host, extension);
    // The agent that `--agent` names needs its settings before it has a session.
    if (!active && !(extension.agent?.program && extension.agent.program.name === host.env.BENTO_AGENT)) continue;
    names.push(extension.name);
    for (const pattern of extension.ignore ?? []) ignore.add(pattern);
    for (const folder of marked.length > 0 ? marked : folders.slice(0, 1)) {
      const anchor = folder.path && `/${literalPattern(folder.path)}`;
      const layers = extension.layers(folder, host);
      for (const [layer, set] of patterns) {
        for (const pattern of layers[layer] ?? []) set.add(pattern.startsWith("/") ? anchor + pattern : pattern);
      }
    }
  }
  host.flush();
  const layers = [...patterns].map(([name, set]) => ({ name, patterns: [...set] }));
  return { names, layers: layers.filter((layer) => layer.patterns.length > 0), ignore: [...ignore] };
}

function showsSigns(host: Host, { agent, detect }: Extension): boolean {
  try {
    return detect?.(host) || (agent !== undefined && agent.find(host).length > 0);
  } catch {
    // Collecting will try again, and say what is wrong.
    return true;
  }
}

/** A sandbox often keeps its home, or an agent's, on the workspace volume. */
function loginsInWorkspace(host: Host): string[] {
  const real = new Map<string, string | undefined>();
  return [...privatePaths(host), { dir: cacheDir(host), name: "exports" }].flatMap(({ dir, name }) => {
    if (!real.has(dir)) real.set(dir, inside(host.dir, dir) ?? inside(host.dir, realPath(dir)));
    const folder = real.get(dir);
    return folder === undefined ? [] : posix.join("/", literalPattern(folder), name);
  });
}
