import type { Command } from "commander";
import { expandHome } from "../../core/fs/locations.ts";
import { realDir } from "../../core/workspace/workspace.ts";
import { examples, invocation } from "../command.ts";

export function define(command: Command): void {
  command
    .description("Let an agent checkpoint itself, over MCP on stdin and stdout")
    .addHelpText("after", "\nThe workspace is --dir, else BENTO_WORKSPACE, else the current directory.")
    .action(async () => {
      const { operation } = invocation(command);
      const dir: string = command.optsWithGlobals().dir ?? (process.env.BENTO_WORKSPACE || ".");
      const { serveMcp } = await import("../mcp/server.ts");
      await serveMcp({ ...operation, dir: realDir(expandHome(dir, process.env)) });
    });
  examples(command, "claude mcp add bento -- bento mcp-server", "BENTO_WORKSPACE=/srv/app bento mcp-server");
}
