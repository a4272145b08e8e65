import type { Command } from "commander";
import { type StartedSandbox, startFrom } from "../controller/fleet/start-from.ts";
import { BentoError } from "../core/errors.ts";
import { invocation } from "./command.ts";
import { loggingOf, type TargetFlags, targetOptionsOf } from "./options/target.ts";
import { shortDigest } from "./output/format.ts";
import { describeFailure, describeTarget, exitWithFirstFailure } from "./output/migration-report.ts";
import { type Line, printLines } from "./output/styled.ts";

const DIRECTORY_FLAGS = ["layers", "skipLayers", "path", "backup", "dryRun", "privateKey"];

/** `bento open REF ADDRESS…` */
export async function openInSandboxes(
  command: Command,
  ref: string,
  targets: string[],
  workload: string[],
): Promise<void> {
  const given = command.options.filter((option) => command.getOptionValueSource(option.attributeName()) === "cli");
  const misplaced = given.find((option) => DIRECTORY_FLAGS.includes(option.attributeName()));
  if (misplaced || ref === "undo") {
    throw new BentoError("USAGE", `${misplaced?.long ?? "undo"} works on one directory only`, {
      hint: "For a checkpoint that the sandbox has, use `bento open REF --sandbox ADDRESS`.",
    });
  }
  const run = invocation(command);
  const flags = command.opts<TargetFlags & { concurrency?: number }>();
  const request = { ref, dir: run.dir, targets, command: workload, concurrency: flags.concurrency };
  const result = await startFrom({
    ...run.operation,
    ...(await loggingOf(flags)),
    ...targetOptionsOf(flags),
    ...request,
  });
  const name = result.tag ?? shortDigest(result.digest);
  const describe = ({ error, ...sandbox }: StartedSandbox): Line[] =>
    error
      ? describeFailure(sandbox.target, error)
      : [[`Opened ${name} in ${sandbox.target}${sandbox.created ? ", which is new" : ""}`], ...describeTarget(sandbox)];
  printLines(run, result, () => result.sandboxes.flatMap(describe));
  exitWithFirstFailure(result.sandboxes);
}
