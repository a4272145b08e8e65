// Settings that a person wrote, and that would otherwise be passed over in silence.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { SETTINGS_FILE } from "../config/settings.ts";
import { IGNORE_FILE } from "./rules.ts";
import type { Scan } from "./scan.ts";
import type { Workspace } from "./workspace.ts";

const LOOK_ALIKES: [name: RegExp, meant: string][] = [
  [/^\.?bento\.(?:ya?ml|json|toml)(?:\.txt|\.ya?ml)?\s*$/i, SETTINGS_FILE],
  [/^\.?bento[-_.]?ignore(?:\.txt)?\s*$/i, IGNORE_FILE],
];

/** Why a pattern will not match what its writer probably meant. */
function problemWith(pattern: string, dir: string): string | undefined {
  if (/^!?\s/.test(pattern)) return "the space at its start is part of the name";
  if (/\S\s+#/.test(pattern)) return "a comment needs a line of its own";
  if (/^(["']).*\1$/.test(pattern)) return "its quotes are part of the name";
  if (/[\w.*]\\[\w.]|[^\\]\\$/.test(pattern)) return "folders are separated by /, and \\ escapes the next character";
  if (dir.length > 1 && pattern.startsWith(`${dir}/`))
    return "a pattern starts at the workspace, not at the disk's root";
  return undefined;
}

function enclosingWorkspace(dir: string): string | undefined {
  const parent = dirname(dir);
  if (parent === dir) return undefined;
  return existsSync(join(parent, SETTINGS_FILE)) ? parent : enclosingWorkspace(parent);
}

export function* likelyMistakes({ dir, known, settingsText }: Workspace, scan: Scan): Iterable<string> {
  const outer = known || settingsText !== undefined ? undefined : enclosingWorkspace(dir);
  if (outer) {
    yield `${dir} is inside the workspace ${outer}, and is now a separate one, without that one's settings. ` +
      `To save the whole, run bento there or pass --dir.`;
  }
  for (const pattern of scan.rules.ignore) {
    const problem = problemWith(pattern, dir);
    if (problem) yield `The ignore pattern ${JSON.stringify(pattern)} may match nothing: ${problem}`;
  }
  for (const { path, type, layer } of scan.found.values()) {
    if (type === "directory") continue;
    if (path.endsWith(`/${IGNORE_FILE}`)) {
      const isOwnWorkspace = scan.found.has(path.slice(0, -IGNORE_FILE.length) + SETTINGS_FILE);
      if (layer === scan.rules.catchAll && !isOwnWorkspace) yield `${path} is not read: only the one at the top is`;
    } else if (!path.includes("/") && path !== IGNORE_FILE) {
      const meant = LOOK_ALIKES.find(([name]) => name.test(path))?.[1];
      if (meant) yield `${path} is not read. If it is meant for bento, its content belongs in ${meant}`;
    }
  }
}
