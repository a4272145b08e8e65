import type { FileState } from "../../../core/checkpoint/diff/change.ts";
import type { Patch } from "../../../core/checkpoint/diff/diff.ts";
import { encodeName } from "../../../core/fs/names.ts";
import { displayPath, oneLine, plural } from "../format.ts";
import { type Line, type Style, styled, table } from "../styled.ts";
import { detailOf, pathOf, sizesOf } from "./changes.ts";

const TYPE_BITS = { file: 0o100000, symlink: 0o120000, directory: 0o040000 };
const LINE_STYLES: Record<string, Style> = { "+": "green", "-": "red", "@": "cyan" };
const BAR_CELLS = 40;

function gitMode({ type, mode }: FileState): string {
  return (TYPE_BITS[type] | (type === "symlink" ? 0 : mode)).toString(8).padStart(6, "0");
}

/** Quoted as git does, so that `git apply` reads any name back. */
function gitName(side: "a" | "b", path: string): string {
  const name = `${side}/${displayPath(path).replace(/^\//, "")}`;
  if (oneLine(name) === name && !/["\\\t]/.test(name)) return name;
  const bytes = encodeName(name).toString("latin1");
  return `"${bytes.replace(/[^ -~]|["\\]/g, (byte) => `\\${byte.charCodeAt(0).toString(8).padStart(3, "0")}`)}"`;
}

function hunkLine(line: string): Line {
  const text = line.replace(/\r$/, "");
  const style = LINE_STYLES[line[0] ?? ""];
  return [style ? styled(style, text) : text, ...(text === line ? [] : ["\r"])];
}

/** One file's patch in git's format. */
export function patchLines(patch: Patch): Line[] {
  const { path, before, after, omitted, hunks } = patch;
  if ((after ?? before)?.type === "directory" && (before ?? after)?.type === "directory") {
    return [[styled("bold", `Directory ${pathOf(patch)}: ${detailOf(patch) || patch.status}`)]];
  }
  const [a, b] = [gitName("a", path), gitName("b", path)];
  const [oldName, newName] = [before ? a : "/dev/null", after ? b : "/dev/null"];
  const header = [`diff --git ${a} ${b}`];
  if (before && after && gitMode(before) !== gitMode(after)) {
    header.push(`old mode ${gitMode(before)}`, `new mode ${gitMode(after)}`);
  }
  if (after && !before) header.push(`new file mode ${gitMode(after)}`);
  if (before && !after) header.push(`deleted file mode ${gitMode(before)}`);
  if (hunks.length > 0) header.push(`--- ${oldName}`, `+++ ${newName}`);
  const reasons = {
    binary: `Binary files ${oldName} and ${newName} differ`,
    "too large": `Files ${oldName} and ${newName} differ, and are too large to compare (${sizesOf(patch)})`,
    secret: `Files ${oldName} and ${newName} differ in secrets, which are not shown`,
  };
  return [...header.map((line) => [styled("bold", line)]), ...(omitted ? [[reasons[omitted]]] : hunks.map(hunkLine))];
}

/** Changed lines per file, as in `git diff --stat`. */
export function statLines(patches: Patch[]): Line[] {
  const most = patches.reduce((max, { insertions, deletions }) => Math.max(max, insertions + deletions), BAR_CELLS);
  const cells = (lines: number): number => Math.ceil((lines * BAR_CELLS) / most);
  const rows = table(
    patches.map((patch) => [pathOf(patch), `| ${patch.omitted ?? patch.insertions + patch.deletions}`]),
    60,
  );
  const total = (key: "insertions" | "deletions"): number => patches.reduce((sum, patch) => sum + patch[key], 0);
  return [
    ...patches.map((patch, row): Line => {
      const facts = [patch.omitted === "secret" || !patch.omitted ? "" : sizesOf(patch), detailOf(patch)].filter(
        Boolean,
      );
      const bar = [
        styled("green", "+".repeat(cells(patch.insertions))),
        styled("red", "-".repeat(cells(patch.deletions))),
      ];
      return [
        ...(rows[row] ?? []),
        ...(patch.insertions + patch.deletions > 0 ? [" ", ...bar] : []),
        ...facts.map((fact) => styled("dim", ` (${fact})`)),
      ];
    }),
    [
      `${plural(patches.length, "file")} changed, ${plural(total("insertions"), "insertion")}(+), ${plural(total("deletions"), "deletion")}(-)`,
    ],
  ];
}
