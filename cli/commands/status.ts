import type { Command } from "commander";
import { examples, invocation } from "../command.ts";
import { printLines } from "../output/styled.ts";
import { statusLines } from "../output/views/status.ts";

export function define(command: Command): void {
  command
    .description("Show what changed since the head, how the remote stands, and whether a sidecar runs")
    .option("--offline", "do not ask the remote")
    .option("--sandbox <address>", "work on the workspace in this sandbox")
    .action(async ({ offline }: { offline?: boolean }) => {
      if ("sandbox" in command.opts()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const { fullStatus } = await import("../full-status.ts");
      const status = await fullStatus({ ...run.operation, dir: run.dir, offline });
      printLines(run, status, () => statusLines(status));
    });
  examples(command, "bento status", "bento status --offline --json");
}
