import type { Change, CheckpointName, LayerSummary } from "../../../core/checkpoint/diff/diff.ts";
import { displayPath, formatBytes, plural, shortDigest } from "../format.ts";
import { type Line, type Span, styled } from "../styled.ts";

const MARKS = {
  added: styled("green", "A"),
  modified: styled("yellow", "M"),
  deleted: styled("red", "D"),
} satisfies Record<Change["status"], Span>;

export function checkpointName({ tag, digest }: CheckpointName): string {
  return tag ?? shortDigest(digest);
}

export function countsOf(summary: LayerSummary): string {
  const statuses = ["added", "modified", "deleted"] as const;
  return statuses.flatMap((status) => (summary[status] ? `${summary[status]} ${status}` : [])).join(", ");
}

/** What the mark and path alone do not tell. */
export function detailOf({ before, after }: Change): string {
  if (before && after && before.type !== after.type) return `${before.type} became ${after.type}`;
  const targets = [before?.target, after?.target].filter((target) => target !== undefined);
  if (targets.length > 0) return `symlink to ${targets.join(", now to ")}`;
  return before && after && before.mode !== after.mode
    ? `mode ${before.mode.toString(8)} -> ${after.mode.toString(8)}`
    : "";
}

export function sizesOf({ before, after }: Change): string {
  return [before, after].flatMap((state) => (state ? formatBytes(state.size) : [])).join(" -> ");
}

export function pathOf({ path, before, after }: Change): string {
  return displayPath(path) + ((after ?? before)?.type === "directory" ? "/" : "");
}

export function changeLine(change: Change): Line {
  const detail = detailOf(change);
  return [MARKS[change.status], ` ${pathOf(change)}`, ...(detail ? [styled("dim", ` (${detail})`)] : [])];
}

/** Each layer's counts, and its first `limit` paths. */
export function layerSummary(layers: LayerSummary[], changes: Change[], limit: number): Line[] {
  return layers.flatMap((summary) => {
    const own = changes.filter(({ layer }) => layer === summary.layer);
    const rest = own.length - limit;
    return [
      [styled("bold", summary.layer), `: ${countsOf(summary)}`],
      ...own.slice(0, limit).map((change) => ["  ", ...changeLine(change)]),
      ...(rest > 0 ? [[styled("dim", `  and ${rest} more; \`bento diff --name-only\` lists all`)]] : []),
    ];
  });
}

/** What the list of changes leaves out. */
export function caveats({ touched, unreadable }: { touched: number; unreadable: string[] }): Line[] {
  return [
    ...(touched > 0 ? [[styled("dim", `${plural(touched, "file")} changed in time or hard links only`)]] : []),
    ...unreadable.map((path) => [styled("red", "Cannot be read: "), displayPath(path)]),
  ];
}
