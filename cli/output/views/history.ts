import type { CheckpointSummary } from "../../../core/history/tags.ts";
import { formatTime, shortDigest } from "../format.ts";
import { type Line, type Span, styled, table } from "../styled.ts";
import { drawGraph } from "./graph.ts";

export function firstLine(text: string): string {
  const end = text.indexOf("\n");
  return end < 0 ? text : text.slice(0, end);
}

function tagsCell({ digest, tags }: CheckpointSummary, head: string | undefined): Span {
  const names = tags.join(", ") || "-";
  return digest === head ? styled("green", `${names} (head)`) : styled("yellow", names);
}

/** Oldest first, as a table. */
export function historyTable(checkpoints: CheckpointSummary[], head: string | undefined): Line[] {
  return table([
    ["TAG", "CREATED", "DIGEST", "MESSAGE"].map((title) => styled("bold", title)),
    ...checkpoints.map((checkpoint) => [
      tagsCell(checkpoint, head),
      formatTime(checkpoint.created),
      styled("dim", shortDigest(checkpoint.digest)),
      firstLine(checkpoint.message),
    ]),
  ]);
}

/** Newest first, with the lines of history and the place where each checkpoint was made. */
export function historyGraph(
  checkpoints: CheckpointSummary[],
  head: string | undefined,
): { line: Line; checkpoint: CheckpointSummary | undefined }[] {
  const rows = drawGraph(checkpoints);
  const cells = rows.map(({ lanes, node }) =>
    node
      ? [
          lanes,
          tagsCell(node, head),
          formatTime(node.created),
          styled("cyan", node.origin ?? "-"),
          firstLine(node.message),
        ]
      : [lanes],
  );
  return table(cells, 60).map((line, row) => ({ line, checkpoint: rows[row]?.node }));
}
