import type { Command } from "commander";
import { buildId } from "../../core/build.ts";
import { invocation } from "../command.ts";

export const hidden = true;

export function define(command: Command): void {
  command
    .description("Answer a controller's requests on standard input")
    .option("--session", "thaw and clean up when the input ends")
    .option("--build", "print the identity of this build instead")
    .action(async ({ session = false, build }: { session?: boolean; build?: boolean }) => {
      if (build) return invocation(command).print({ build: buildId() }, buildId);
      const { serve } = await import("../../endpoint/server.ts");
      // The command line exits when its reader leaves, and the server has cleaning up to do first.
      const output = process.stdout.removeAllListeners("error");
      await serve({ input: process.stdin, output, persistent: session, signal: invocation(command).operation.signal });
    });
}
