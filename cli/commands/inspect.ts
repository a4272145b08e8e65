import type { Command } from "commander";
import { examples, invocation } from "../command.ts";
import { printLines } from "../output/styled.ts";
import { inspectionLines } from "../output/views/inspection.ts";

export function define(command: Command): void {
  command
    .description("Describe a checkpoint, here or on a remote")
    .argument("[ref]", "the checkpoint (default: the head, else latest)")
    .option("--files", "list its files")
    .option("--sessions", "list its agent sessions")
    .option("--referrers", "list its attachments")
    .action(async (ref: string | undefined, { files, sessions, referrers }: Record<string, boolean | undefined>) => {
      const run = invocation(command);
      const { inspect } = await import("../../core/checkpoint/read/inspect.ts");
      const inspection = await inspect({ ...run.operation, dir: run.dir, ref, files, referrers });
      printLines(run, inspection, () => inspectionLines(inspection, sessions === true));
    });
  examples(
    command,
    "bento inspect",
    "bento inspect cp-3 --files",
    "bento inspect registry.example.com/team/app:latest --referrers",
  );
}
