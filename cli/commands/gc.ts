import type { Command } from "commander";
import { type GcResult, gc } from "../../core/history/gc.ts";
import { examples, invocation, wholeNumber } from "../command.ts";
import { formatBytes, formatTime, oneLine, plural, shortDigest } from "../output/format.ts";

interface Flags {
  keepLast?: number;
  keepTagged?: boolean;
  dryRun?: boolean;
}

export function define(command: Command): void {
  command
    .description("Remove old checkpoints, and free the space that nothing uses")
    .option("--keep-last <count>", "keep this many recent checkpoints (default: retention, else 10)", wholeNumber)
    .option("--keep-tagged", "keep checkpoints that you named (the default)")
    .option("--no-keep-tagged", "let named checkpoints go too")
    .option("--dry-run", "show what would be removed")
    .action(async (flags: Flags) => {
      const { dir, operation, print } = invocation(command);
      const result = await gc({ ...operation, ...flags, dir });
      const dryRun = flags.dryRun === true;
      print({ ...result, dryRun }, () => describe(result, dryRun));
    });
  examples(command, "bento gc --dry-run", "bento gc --keep-last 3");
}

function describe({ removed, kept, blobsRemoved, bytesFreed }: GcResult, dryRun: boolean): string {
  const lines = dryRun
    ? removed.map(({ digest, tags, created }) =>
        oneLine(`${shortDigest(digest)}  ${formatTime(created)}  ${tags.join(", ")}`),
      )
    : [];
  const what = `${plural(removed.length, "checkpoint")} and ${plural(blobsRemoved, "blob")}`;
  const summary = `${dryRun ? "Would remove" : "Removed"} ${what}, freeing ${formatBytes(bytesFreed)}. Kept: ${kept}.`;
  return [...lines, summary].join("\n");
}
