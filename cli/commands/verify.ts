import type { Command } from "commander";
import { exitCodes } from "../../core/errors.ts";
import { type VerifyResult, verify } from "../../core/history/verify.ts";
import { examples, invocation } from "../command.ts";
import { formatBytes, oneLine, plural } from "../output/notes.ts";

export function define(command: Command): void {
  command
    .description("Check the stored blobs of one checkpoint, or of all")
    .argument("[ref]", "a tag or digest")
    .action(async (ref: string | undefined) => {
      const run = invocation(command);
      const result = await verify({ ...run.operation, dir: run.dir, ref });
      run.print(result, () => describe(result));
      if (result.damaged.length > 0) process.exitCode = exitCodes.CORRUPT;
    });
  examples(command, "bento verify", "bento verify cp-3");
}

function describe({ checkpoints, blobs, bytes, damaged }: VerifyResult): string {
  const checked = `${plural(checkpoints, "checkpoint")}, ${plural(blobs, "blob")}, ${formatBytes(bytes)}`;
  if (damaged.length === 0) return `All sound: ${checked}`;
  return [
    ...damaged.map(({ digest, problem, neededBy }) => `${digest} is ${problem}; needed by ${neededBy.join(", ")}`),
    `${damaged.length} damaged, of ${checked}`,
    "`bento pull` fetches good copies from a remote, and `bento save` makes anew those whose files are still here.",
  ]
    .map(oneLine)
    .join("\n");
}
