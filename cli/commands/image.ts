import type { Command } from "commander";
import { buildImage } from "../../core/image/build.ts";
import { examples, invocation } from "../command.ts";
import { oneLine, plural } from "../output/format.ts";

interface Flags {
  base?: string;
  user?: string;
  workdir?: string;
  trust?: boolean;
}

export function define(command: Command): void {
  command
    .description("Make a runnable image of a checkpoint: its base image, its system changes and its workspace")
    .usage("[options] <ref> <target> [-- <command...>]")
    .argument("<ref>", "the checkpoint")
    .argument("<target>", "HOST/REPOSITORY:TAG, file://LAYOUT:TAG or docker://NAME:TAG")
    .argument("[command...]", "what the image runs (default: the sandbox's workload)")
    .option("--base <image>", "the base image, in the same forms (default: the sandbox's)")
    .option("--user <uid[:gid]>", "who runs it and owns the workspace (default: the sandbox's user)")
    .option("--workdir <path>", "where the workspace goes (default: as in the sandbox, or /workspace)")
    .option("--trust", "use the system changes of a remote checkpoint")
    .action(async (ref: string, target: string, program: string[], flags: Flags) => {
      const { dir, operation, print } = invocation(command);
      const connectDaemon = async () =>
        (await import("../../providers/docker/daemon-images.ts")).connectDaemon(process.env);
      const result = await buildImage({ ...operation, ...flags, dir, ref, target, command: program, connectDaemon });
      const { sealed } = result;
      if (sealed.length > 0) {
        const names = sealed.slice(0, 5).map(oneLine).join(", ") + (sealed.length > 5 ? ", …" : "");
        operation.onNote?.(`The image lacks the secrets of ${plural(sealed.length, "file")}: ${names}`);
      }
      print(result, () => `Wrote ${target} (${result.digest}) on ${result.base}`);
    });
  examples(
    command,
    "bento image latest docker://app:dev",
    "bento image cp-3 ghcr.io/me/app-image:v1 --base node:22 -- npm start",
  );
}
