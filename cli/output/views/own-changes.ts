import { type Change, summarizeLayers } from "../../../core/checkpoint/diff/change.ts";
import { isOutside } from "../../../core/format/entry.ts";
import { formatBytes } from "../format.ts";
import { type Line, styled } from "../styled.ts";
import { countsOf } from "./changes.ts";

/** Undefined for a file of the project's. */
function groupOf({ path, layer }: Change): string | undefined {
  if (layer === "deps" || layer === "build-cache") return layer;
  if (/(?:^|\/)\.git(?:\/|$)|^\/__BENTO_GIT/.test(path)) return "git's own files";
  if (!isOutside(path)) return undefined;
  return layer === "agent" ? "agents' sessions and settings" : "files outside the workspace";
}

/** The changes that a person reviews, and one line for each group of the others. */
export function splitChanges(changes: Change[]): { own: Change[]; rest: Line[] } {
  const groups = new Map<string | undefined, Change[]>();
  for (const change of changes) {
    const group = groupOf(change);
    if (!groups.get(group)?.push(change)) groups.set(group, [change]);
  }
  const rest = [...groups].flatMap(([layer, members]) => {
    if (layer === undefined) return [];
    const bytes = members.reduce((sum, { before, after }) => sum + ((after ?? before)?.size ?? 0), 0);
    return summarizeLayers(members.map((change) => ({ ...change, layer }))).map((summary): Line => {
      return [styled("dim", `Also in ${layer}: ${countsOf(summary)} (${formatBytes(bytes)})`)];
    });
  });
  return { own: groups.get(undefined) ?? [], rest };
}
