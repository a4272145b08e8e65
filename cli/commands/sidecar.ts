import { type Command, Option } from "commander";
import { type Flags, type OptionName, optionSpecs } from "../../sidecar/options.ts";
import { examples } from "../command.ts";
import { addSidecarOptions, exitSoon } from "../options/sidecar.ts";

export function define(command: Command): void {
  const names = (Object.keys(optionSpecs) as OptionName[]).filter((name) => name !== "dir");
  addSidecarOptions(command, names)
    .description("Restore a container's workspace, then keep saving and pushing it")
    .argument("[command...]", "the workload to run, after --")
    .addOption(new Option("--detached").hideHelp())
    .addOption(new Option("--revived").hideHelp())
    .addHelpText("after", "\nEvery option is also a variable: --max-wait is BENTO_MAX_WAIT, --dir is BENTO_DIR.")
    .action(async (workload: string[]) => {
      const { sidecarMain } = await import("../../sidecar/main.ts");
      const flags = command.optsWithGlobals<Flags & { detached?: boolean; revived?: boolean }>();
      const outcome = await sidecarMain({
        flags,
        command: workload,
        env: process.env,
        detached: flags.detached === true,
        revived: flags.revived,
        onOutput: (bytes) => process.stdout.write(bytes),
      });
      exitSoon(outcome?.exitCode ?? (outcome?.failure ? 1 : 0));
    });
  examples(
    command,
    "bento sidecar --remote ghcr.io/team/app -- npm run agent",
    "bento sidecar --dir /workspace --remote ghcr.io/team/app --http 9090",
  );
}
