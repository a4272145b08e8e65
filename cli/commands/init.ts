import type { Command } from "commander";
import { examples, invocation } from "../command.ts";
import { fields, printLines } from "../output/styled.ts";

export function define(command: Command): void {
  command
    .description("Write bento.yaml and .bentoignore (optional: save works without them)")
    .option("--task <text>", "what the work is for")
    .action(async ({ task }: { task?: string }) => {
      const run = invocation(command);
      const { initWorkspace } = await import("../../core/workspace/init.ts");
      const result = initWorkspace({ ...run.operation, dir: run.dir, task });
      printLines(run, result, () => [
        [`Created ${result.created.join(" and ")} in ${result.dir}`],
        ...fields([
          ["Extensions", result.extensions.join(", ") || "none detected"],
          ["Store", result.store],
        ]),
      ]);
    });
  examples(command, "bento init", 'bento init --task "migrate the billing API"');
}
