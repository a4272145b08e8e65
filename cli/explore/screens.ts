import { buffer } from "node:stream/consumers";
import { type Change, type Diff, diff } from "../../core/checkpoint/diff/diff.ts";
import { isText } from "../../core/checkpoint/diff/patch.ts";
import { inspect, type ListedFile } from "../../core/checkpoint/read/inspect.ts";
import { readCheckpointFile } from "../../core/checkpoint/read/read-file.ts";
import { listCheckpoints } from "../../core/history/tags.ts";
import type { Operation } from "../../core/operation.ts";
import { loadWorkspace } from "../../core/workspace/workspace.ts";
import { displayPath, formatBytes, plural } from "../output/format.ts";
import { type Line, styled, table } from "../output/styled.ts";
import { changeLine, checkpointName, countsOf } from "../output/views/changes.ts";
import { historyGraph } from "../output/views/history.ts";
import { fileName, fileSize, inspectionLines } from "../output/views/inspection.ts";
import { patchLines } from "../output/views/patch.ts";
import type { Row, Screen } from "./browser.ts";

const MAX_SHOWN_BYTES = 8 * 1024 * 1024;

type Context = Operation & { dir: string };

function textScreen(title: string, lines: Line[]): Screen {
  return { title, rows: lines.map((line) => ({ line })) };
}

function leadingTo(line: Line, open: () => Promise<Screen> | Screen): Row {
  return { line, keys: { return: open } };
}

export function historyScreen(context: Context): Screen {
  const { store, id, head } = loadWorkspace(context.dir, context);
  const graph = historyGraph(listCheckpoints(store, id), head);
  const rows = graph.map(({ line, checkpoint }): Row => {
    if (!checkpoint) return { line };
    const { digest, parent } = checkpoint;
    const keys = {
      return: () => checkpointScreen(context, digest),
      d: () => changesScreen(context, parent, digest),
      w: () => changesScreen(context, digest, undefined),
    };
    return { line, keys };
  });
  const start = graph.findIndex(({ checkpoint }) => head !== undefined && checkpoint?.digest === head);
  return { title: "Checkpoints", rows, start, help: "d diff with parent  w with working files" };
}

export async function checkpointScreen(context: Context, ref: string): Promise<Screen> {
  const inspection = await inspect({ ...context, ref, referrers: true });
  const { layers, parent } = inspection;
  async function layerScreen(name: string): Promise<Screen> {
    const { files = [] } = await inspect({ ...context, ref, files: true });
    return folderScreen(
      context,
      ref,
      name,
      "",
      files.filter(({ layer }) => layer === name),
    );
  }
  const labels = table(
    layers.map(({ name, files, size }) => [
      styled("cyan", name),
      files === undefined ? "" : plural(files, "file"),
      formatBytes(size),
    ]),
  );
  const rows = [
    ...layers.map(({ name }, row) => leadingTo(labels[row] ?? [], () => layerScreen(name))),
    leadingTo(["Changes from its parent"], () => changesScreen(context, parent, ref)),
    leadingTo(["Changes from it to the working files"], () => changesScreen(context, ref, undefined)),
    leadingTo(["Details"], () => textScreen("Details", inspectionLines(inspection, true))),
  ];
  return { title: checkpointName(inspection), rows };
}

/** `files` are all under `prefix`, which is empty or ends in a slash. */
function folderScreen(context: Context, ref: string, title: string, prefix: string, files: ListedFile[]): Screen {
  const folders = new Map<string, ListedFile[]>();
  const fileRows: Row[] = [];
  for (const file of files) {
    const rest = displayPath(file.path).slice(prefix.length);
    const folder = rest.slice(0, rest.indexOf("/") + 1);
    if (folder) {
      const inside = folders.get(folder) ?? [];
      inside.push(file);
      folders.set(folder, inside);
    } else {
      const size = styled("dim", `  ${fileSize(file)}`);
      fileRows.push(leadingTo([fileName({ ...file, path: rest }), size], () => fileScreen(context, ref, rest, file)));
    }
  }
  const folderRows = [...folders].map(([name, inside]) =>
    leadingTo([styled("cyan", name), styled("dim", `  ${plural(inside.length, "file")}`)], () =>
      folderScreen(context, ref, name, prefix + name, inside),
    ),
  );
  return { title, rows: [...folderRows, ...fileRows] };
}

async function fileScreen(context: Context, ref: string, title: string, file: ListedFile): Promise<Screen> {
  const instead = (reason: string): Screen => textScreen(title, [[styled("dim", reason)]]);
  if (file.type !== "file") return instead(file.type === "symlink" ? `A symlink to ${file.target}` : "An empty folder");
  if (file.sealed) return instead("This file is sealed. `bento cat` prints it, given the key.");
  if (file.size > MAX_SHOWN_BYTES) return instead(`Too large to show (${formatBytes(file.size)}). Use \`bento cat\`.`);
  const bytes = await buffer(readCheckpointFile({ ...context, ref, path: file.path }));
  if (!isText(bytes)) return instead(`A binary file of ${formatBytes(file.size)}`);
  const lines = bytes.toString().replace(/\n$/, "").split("\n");
  const width = String(lines.length).length;
  return textScreen(
    title,
    lines.map((line, index) => [styled("dim", `${String(index + 1).padStart(width)} `), line]),
  );
}

async function changesScreen(context: Context, from: string | undefined, to: string | undefined): Promise<Screen> {
  if (from === undefined) return textScreen("Changes", [["This is a first checkpoint: it has no parent."]]);
  const result = await diff({ ...context, from, to });
  const title = [result.from, result.to].map((side) => (side ? checkpointName(side) : "working files")).join("..");
  if (result.changes.length === 0) return textScreen(title, [["No changes"]]);
  const rows = result.layers.flatMap((summary): Row[] => [
    { line: [styled("bold", summary.layer), `: ${countsOf(summary)}`] },
    ...result.changes
      .filter(({ layer }) => layer === summary.layer)
      .map((change) => leadingTo(["  ", ...changeLine(change)], () => patchScreen(result, change))),
  ]);
  return { title, rows, start: 1 };
}

async function patchScreen(result: Diff, change: Change): Promise<Screen> {
  let lines: Line[] = [];
  for await (const patch of result.patches([change])) lines = patchLines(patch);
  return textScreen(displayPath(change.path), lines);
}
