import type { Command } from "commander";
import { list } from "../../core/history/list.ts";
import { examples, invocation, wholeNumber } from "../command.ts";
import { printLines } from "../output/styled.ts";
import { historyGraph, historyTable } from "../output/views/history.ts";

export function define(command: Command): void {
  command
    .description("List this workspace's checkpoints, oldest first")
    .option("--graph", "draw the history with its forks, newest first, and show where each checkpoint was made")
    .option("-n, --limit <count>", "only the newest ones", wholeNumber)
    .option("--sandbox <address>", "work on the workspace in this sandbox")
    .action(async (options: { graph?: boolean; limit?: number }) => {
      if ("sandbox" in command.opts()) return (await import("../forward.ts")).forwardToSandbox(command);
      const run = invocation(command);
      const { workspaceId, head, checkpoints: all } = await list({ ...run.operation, dir: run.dir });
      const checkpoints = all.slice(Math.max(0, all.length - (options.limit ?? all.length)));
      printLines(run, { workspaceId, head, checkpoints }, () => {
        if (all.length === 0) return [["No checkpoints yet. Make one with `bento save`."]];
        return options.graph
          ? historyGraph(checkpoints, head).map(({ line }) => line)
          : historyTable(checkpoints, head);
      });
    });
  examples(command, "bento list", "bento list --graph -n 20", "bento list --json");
}
