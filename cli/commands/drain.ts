import type { Command } from "commander";
import { type DrainedSandbox, drain } from "../../controller/fleet/drain.ts";
import { DEFAULT_CONCURRENCY } from "../../controller/fleet/fleet.ts";
import { exitCodes } from "../../core/errors.ts";
import { examples, invocation, wholeNumber } from "../command.ts";
import { addSourceOptions, addTargetOptions, loggingOf, type TargetFlags, targetOptionsOf } from "../options/target.ts";
import { formatBytes } from "../output/format.ts";
import { describeFailure, describeTarget, exitWithFirstFailure } from "../output/migration-report.ts";
import { type Line, printLines, styled, table } from "../output/styled.ts";

interface Flags extends TargetFlags {
  to: string;
  selector?: string;
  concurrency: number;
  removeSource?: boolean;
  dryRun?: boolean;
}

const STATUS_STYLES = { moved: "green", skipped: "dim", failed: "red", selected: "cyan" } as const;

export function define(command: Command): void {
  command
    .description("Migrate every matching sandbox of one provider to another")
    .argument("<from>", "docker://, k8s://NAMESPACE, fly://APP, e2b://, or a directory of workspaces")
    .requiredOption("--to <provider>", "the same forms; each sandbox keeps its name")
    .option(
      "-l, --selector <labels>",
      "KEY=VALUE, KEY!=VALUE, KEY or !KEY, with commas (default: those that bento created)",
    )
    .option("--concurrency <count>", "how many move at once", wholeNumber, DEFAULT_CONCURRENCY);
  addSourceOptions(addTargetOptions(command))
    .option("--remove-source", "delete each source once all of it has arrived")
    .option("--dry-run", "only list what matches")
    .action(async (from: string, flags: Flags) => {
      const run = invocation(command);
      const { to, selector, concurrency, removeSource, dryRun } = flags;
      const fleet = { from, to, selector, concurrency, removeSource, dryRun, cwd: run.dir };
      const sandboxes = await drain({
        ...run.operation,
        ...(await loggingOf(flags)),
        ...targetOptionsOf(flags),
        ...fleet,
      });
      printLines(run, { sandboxes }, () => describe(sandboxes));
      if (removeSource && sandboxes.some(({ result }) => result && result.sourceState !== "removed")) {
        process.exitCode = exitCodes.CONFLICT;
      }
      exitWithFirstFailure(sandboxes);
    });
  examples(
    command,
    "bento drain docker:// --to k8s://agents --via ghcr.io/team/work",
    "bento drain k8s://agents --to ./rescued --selector team=search --concurrency 8",
  );
}

function describe(sandboxes: DrainedSandbox[]): Line[] {
  if (sandboxes.length === 0) return [["No sandbox matches."]];
  const details = sandboxes.flatMap(({ source, result, error }) =>
    error
      ? describeFailure(source, error)
      : result
        ? describeTarget(result).map((line) => [`${source}: `, ...line])
        : [],
  );
  const rows = sandboxes.map(({ source, target, status, result }) => [
    source,
    target,
    styled(STATUS_STYLES[status], status === "skipped" ? "moved earlier" : status),
    ...(result ? [result.tag, formatBytes(result.bytesSent), `${result.pauseMs} ms`, result.sourceState] : []),
  ]);
  const heading = ["SOURCE", "TARGET", "RESULT", "CHECKPOINT", "SENT", "PAUSE", "SOURCE IS"];
  return [...details, ...table([heading.map((title) => styled("bold", title)), ...rows], 60)];
}
