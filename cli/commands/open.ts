import { resolve } from "node:path";
import { type Command, Option } from "commander";
import { open } from "../../core/checkpoint/open/open.ts";
import { BentoError, exitCodes } from "../../core/errors.ts";
import { LOCAL_SCHEME, schemeOf } from "../../providers/address.ts";
import { commaList, examples, invocation, repeated, wholeNumber } from "../command.ts";
import { addTargetOptions, splitAtDashes } from "../options/target.ts";
import { describeOpen, noteAfterOpen } from "../output/open-report.ts";

interface Flags {
  layers?: string[];
  skipLayers?: string[];
  path?: string[];
  backup: boolean;
  dryRun?: boolean;
  keepTimes?: boolean;
  includeMounts?: boolean;
  repair?: boolean;
  trust?: boolean;
  allowExternal?: boolean;
  privateKey?: string;
  allowMissingSecrets?: boolean;
}

const SANDBOX_FLAGS = [
  "via",
  "relay",
  "image",
  "option",
  "shareLogin",
  "devcontainer",
  "devcontainerName",
  "settle",
  "agent",
  "prompt",
  "allowMissingEnv",
  "logLevel",
  "concurrency",
];

export function define(command: Command): void {
  command
    .description("Restore a checkpoint, after backing up what that changes")
    .argument("<ref>", "a tag, a digest, a remote reference, or `undo`")
    .argument("[target...]", "a directory (default: the workspace), or sandbox addresses and, after --, their command")
    .option("--layers <names>", "restore only these layers", commaList)
    .option("--skip-layers <names>", "restore all but these layers", commaList)
    .option("--path <path>", "restore only this file or folder (repeatable)", repeated)
    .option("--no-backup", "make no backup first")
    .option("--dry-run", "show what would change")
    .option("--keep-times", "give changed files their saved times, which a build may take for no change")
    .option("--include-mounts", "also change what was mounted in the workspace after the checkpoint")
    .addOption(
      new Option("--repair", "restore only the head's files that a power cut has cut short").conflicts([
        "path",
        "layers",
        "skipLayers",
      ]),
    )
    .option("--trust", "approve the checkpoint's hooks and other sensitive settings")
    .option("--allow-external", "write files outside the workspace besides its agent sessions")
    .option("--private-key <file>", "the key that opens the checkpoint's secrets")
    .option("--allow-missing-secrets", "exit with 0, and start sandboxes, even if secrets cannot be opened")
    .addOption(new Option("--force", "as in Go bento; has no effect").hideHelp());
  addTargetOptions(command)
    .option("--concurrency <count>", "how many sandboxes start at once", wholeNumber)
    .option("--sandbox <address>", "open one of this sandbox's own checkpoints, in it")
    .action(async (ref: string, operands: string[], flags: Flags) => {
      if ("sandbox" in flags) return (await import("../forward.ts")).forwardToSandbox(command);
      const { own: targets, workload } = splitAtDashes(operands);
      if (targets.length > 1 || targets.some((target) => schemeOf(target) !== LOCAL_SCHEME)) {
        return (await import("../open-sandboxes.ts")).openInSandboxes(command, ref, targets, workload);
      }
      const misplaced = SANDBOX_FLAGS.find((name) => name in flags);
      if (misplaced || (workload.length > 0 && process.argv.indexOf(ref) < process.argv.indexOf("--"))) {
        const what = command.options.find((option) => option.attributeName() === misplaced)?.long ?? "A command";
        throw new BentoError("USAGE", `${what} is for sandboxes`, { hint: "Name one, as in docker://NAME." });
      }
      const [dir] = operands;
      const run = invocation(command);
      const { path: paths, privateKey: privateKeyFile, allowMissingSecrets, ...rest } = flags;
      const target = dir === undefined ? { dir: run.dir } : { dir: resolve(dir), from: run.dir };
      const result = await open({ ...run.operation, ...rest, ...target, ref, paths, privateKeyFile });
      run.print(result, () => describeOpen(result, flags.dryRun === true));
      noteAfterOpen(result);
      if (result.missingSecrets.length > 0 && !allowMissingSecrets) process.exitCode = exitCodes.SECRETS_MISSING;
    });
  examples(
    command,
    "bento open cp-3",
    "bento open undo",
    "bento open cp-3 --path src/app.ts",
    "bento open registry.example.com/team/app:latest ./app",
    "bento open cp-3 docker://try-a docker://try-b --image node:22 -- npm test",
  );
}
