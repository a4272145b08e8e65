import { once } from "node:events";
import { type Command, Option } from "commander";
import type { Diff, Patch } from "../../core/checkpoint/diff/diff.ts";
import { commaList, examples, type Invocation, invocation, repeated } from "../command.ts";
import { type Line, printLines, writeLines } from "../output/styled.ts";
import { caveats, checkpointName, layerSummary, pathOf } from "../output/views/changes.ts";
import { splitChanges } from "../output/views/own-changes.ts";
import { patchLines, statLines } from "../output/views/patch.ts";
import { systemDiffLines } from "../output/views/system.ts";

const PATHS_PER_LAYER = 100;

interface Flags {
  patch?: boolean;
  stat?: boolean;
  nameOnly?: boolean;
  file?: string[];
  layers?: string[];
}

export function define(command: Command): void {
  command
    .description("Compare two checkpoints, or one with the working files")
    .argument("[ref1]", "the old side (default: the head)")
    .argument("[ref2]", "the new side (default: the working files)")
    .addOption(new Option("-p, --patch", "show unified patches").conflicts(["stat", "nameOnly"]))
    .addOption(
      new Option("--stat", "count the changed lines of each project file, and sum up the rest").conflicts("nameOnly"),
    )
    .option("--name-only", "list the changed paths")
    .option("--file <path>", "show the patch of this file or folder (repeatable)", repeated)
    .option("--layers <names>", "compare only these layers", commaList)
    .option("--sandbox <address>", "work on the workspace in this sandbox")
    .action(async (from: string | undefined, to: string | undefined, flags: Flags) => {
      if ("sandbox" in command.opts()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const { diff } = await import("../../core/checkpoint/diff/diff.ts");
      await show(
        run,
        await diff({ ...run.operation, dir: run.dir, from, to, layers: flags.layers, paths: flags.file }),
        flags,
      );
    });
  examples(
    command,
    "bento diff",
    "bento diff cp-2 cp-5 --stat",
    "bento diff cp-2 --file src/app.ts",
    "bento diff latest registry.example.com/team/app:latest --patch",
  );
}

async function show(run: Invocation, result: Diff, { patch, stat, nameOnly, file, layers }: Flags): Promise<void> {
  const { changes } = result;
  if (nameOnly) return printLines(run, result, () => changes.map((change) => [pathOf(change)]));
  if (!(patch || stat || file)) return printLines(run, result, () => summary(result));
  if (changes.length === 0 && !run.json) run.operation.onNote?.(`No changes${file ? ` in ${file.join(", ")}` : ""}`);

  // What --file or --layers asks for is listed, whatever it is.
  const { own, rest } = stat && !run.json && !file && !layers ? splitChanges(changes) : { own: changes, rest: [] };
  const patches: Patch[] = [];
  for await (const one of result.patches(own)) {
    if (stat || run.json) patches.push(stat ? { ...one, hunks: [] } : one);
    else if (!writeLines(patchLines(one))) await once(process.stdout, "drain");
  }
  printLines(run, { ...result, changes: patches }, () => [...(patches.length > 0 ? statLines(patches) : []), ...rest]);
}

function summary(result: Diff): Line[] {
  const { from, to, layers, changes } = result;
  const sides = `${from ? checkpointName(from) : "nothing"} to ${to ? checkpointName(to) : "the working files"}`;
  return [
    [`${changes.length > 0 || result.system ? "Changes" : "No changes"} from ${sides}`],
    ...layerSummary(layers, changes, PATHS_PER_LAYER),
    ...systemDiffLines(result.system),
    ...caveats(result),
  ];
}
