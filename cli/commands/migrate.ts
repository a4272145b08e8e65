import type { Command } from "commander";
import { type MigrateResult, migrate } from "../../controller/migration/migrate.ts";
import { type MigrationPlan, planMigration } from "../../controller/migration/plan.ts";
import { BentoError, exitCodes } from "../../core/errors.ts";
import { shellWord } from "../../core/shell-words.ts";
import { examples, invocation } from "../command.ts";
import {
  addSourceOptions,
  addTargetOptions,
  loggingOf,
  splitAtDashes,
  type TargetFlags,
  targetOptionsOf,
} from "../options/target.ts";
import { formatBytes, shortDigest } from "../output/format.ts";
import { describeAgent, describeMerge, describeTarget } from "../output/migration-report.ts";
import { note } from "../output/notes.ts";
import { fields, type Line, printLines } from "../output/styled.ts";

interface Flags extends TargetFlags {
  keepRunning?: boolean;
  removeSource?: boolean;
  dryRun?: boolean;
  exact?: boolean;
  history: boolean;
}

const SOURCE_STATES = {
  released: "its workload has ended, and its files are kept",
  kept: "left as it is",
  removed: "removed",
};

const TARGET_FILES = {
  none: "would be created",
  merged: "exists; it would be backed up, and keep the changes that only it has made",
  replaced: "exists; what it holds would be backed up and replaced",
  unknown: "exists; it would be backed up, and keep the changes that only it has made, which could not be read now",
};

export function define(command: Command): void {
  command
    .description("Move a workspace and its workload between directories and sandboxes")
    .usage("[options] <source> <target> [-- command...]")
    .argument("<source>", "a directory, docker://NAME, k8s://NAMESPACE/NAME, fly://APP/NAME or e2b://NAME")
    .argument("<target>", "the same forms; created if it does not exist")
    .argument(
      "[command...]",
      "after --: what the target runs (default: the source's workload, unless it has finished)",
    );
  addSourceOptions(addTargetOptions(command))
    .option("--keep-running", "let the source's workload go on, which makes the migration a fork")
    .option("--remove-source", "delete the source once all of it has arrived")
    .option("--exact", "make the target an exact copy, without the changes that only it has made")
    .option("--no-history", "leave the earlier checkpoints behind")
    .option("--dry-run", "check both sides and the route, show what the target would keep, and change nothing")
    .action(async (_source: string, _target: string, _workload: string[], flags: Flags) => {
      const run = invocation(command);
      const { own, workload } = splitAtDashes(command.args);
      const [source, target] = own;
      if (source === undefined || target === undefined || own.length > 2) {
        throw new BentoError("USAGE", "migrate takes one source and one target", {
          hint: "The target's command goes after --.",
        });
      }
      const { keepRunning, removeSource, exact, history } = flags;
      const sides = { source, target, cwd: run.dir, command: workload };
      const options = {
        ...run.operation,
        ...(await loggingOf(flags)),
        ...targetOptionsOf(flags),
        ...sides,
        keepRunning,
        removeSource,
        exact,
        history,
      };
      if (flags.dryRun) {
        const plan = await planMigration(options);
        return printLines(run, { dryRun: true, ...plan }, () => describePlan(plan));
      }
      const result = await migrate(options);
      printLines(run, result, () => describeResult(result));
      if (removeSource && result.sourceState !== "removed") {
        note(`${result.source} was not removed, because something was withheld.`);
        process.exitCode = exitCodes.CONFLICT;
      } else if (result.unreadable.length > 0) {
        process.exitCode = exitCodes.UNREADABLE;
      }
    });
  examples(
    command,
    "bento migrate . docker://one --image debian:stable-slim --agent claude --prompt 'finish the tests'",
    "bento migrate docker://one docker://two --via ghcr.io/team/app",
    "bento migrate docker://two/srv/app ./back --remove-source",
  );
}

function describeRoute({ route, via }: Pick<MigrationPlan, "route" | "via">): string {
  return route === "registry" ? `through ${via}` : `relayed by this machine${via ? `, with a copy in ${via}` : ""}`;
}

function describePlan(plan: MigrationPlan): Line[] {
  return [
    [`Would migrate ${plan.source} to ${plan.target}`],
    ...fields([
      ["Route", describeRoute(plan)],
      ["Target", TARGET_FILES[plan.targetFiles]],
      ["Image", plan.image],
      ["Agent", describeAgent(plan.agent)],
      ["Command", plan.command?.map(shellWord).join(" ")],
      ["Source", plan.sourceInspected ? undefined : "stopped or without an engine, so its own settings were not read"],
    ]),
    ...describeMerge(plan, true),
  ];
}

function describeResult(result: MigrateResult): Line[] {
  return [
    [`Migrated ${result.source} to ${result.target}, and verified it`],
    ...fields([
      ["Checkpoint", `${result.tag} (${shortDigest(result.digest)})`],
      ["Sent", `${formatBytes(result.bytesSent)}, ${describeRoute(result)}`],
      ["Pause", `${result.pauseMs} ms`],
      ["Agent", describeAgent(result.agent)],
      ["Command", result.command?.map(shellWord).join(" ")],
      ["Source", SOURCE_STATES[result.sourceState]],
    ]),
    ...describeTarget(result),
  ];
}
