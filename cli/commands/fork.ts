import { resolve } from "node:path";
import type { Command } from "commander";
import { exitCodes } from "../../core/errors.ts";
import { examples, invocation } from "../command.ts";
import { oneLine } from "../output/format.ts";
import { noteAfterOpen } from "../output/open-report.ts";
import { checkpointName } from "../output/views/changes.ts";

interface Flags {
  message?: string;
  trust?: boolean;
  allowExternal?: boolean;
  privateKey?: string;
  allowMissingSecrets?: boolean;
}

export function define(command: Command): void {
  command
    .description("Start another line of work from a checkpoint")
    .argument("<ref>", "the checkpoint")
    .argument("[dir]", "a new or empty directory (default: the workspace, which is saved first)")
    .option("-m, --message <text>", "start the fork with a checkpoint that says what it is for")
    .option("--trust", "approve the checkpoint's hooks and other sensitive settings")
    .option("--allow-external", "write files outside the workspace besides its agent sessions")
    .option("--private-key <file>", "the key that opens the checkpoint's secrets")
    .option("--allow-missing-secrets", "exit with 0 even if secrets cannot be opened")
    .action(async (ref: string, into: string | undefined, { privateKey, allowMissingSecrets, ...flags }: Flags) => {
      const { dir, operation, print } = invocation(command);
      const { fork } = await import("../../core/checkpoint/fork.ts");
      const result = await fork({
        ...operation,
        ...flags,
        dir,
        ref,
        into: into && resolve(into),
        privateKeyFile: privateKey,
      });
      const { opened, left } = result;
      print(result, () =>
        [
          `Forked ${checkpointName(opened)} in ${result.dir}${flags.message ? ` as ${result.tag}` : ""}`,
          ...(left ? [`The work that was there is in ${left.tag}.`] : []),
          ...(opened.resume ? [`Resume the last session with: ${opened.resume}`] : []),
        ]
          .map(oneLine)
          .join("\n"),
      );
      noteAfterOpen(opened);
      if (opened.missingSecrets.length > 0 && !allowMissingSecrets) process.exitCode = exitCodes.SECRETS_MISSING;
    });
  examples(command, 'bento fork cp-3 ../attempt-b -m "try a queue"', "bento fork cp-3");
}
