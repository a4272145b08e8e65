import { type Command, Option } from "commander";
import { settleUntrusted, untrustedSettings } from "../../core/config/trust.ts";
import { loadWorkspace, withWorkspaceLock } from "../../core/workspace/workspace.ts";
import { examples, invocation } from "../command.ts";
import { oneLine } from "../output/format.ts";

function report(heading: string, settings: string[]): string {
  if (settings.length === 0) return "No setting is waiting for approval.";
  return [heading, ...settings.map((setting) => `  ${oneLine(setting)}`)].join("\n");
}

export function define(command: Command): void {
  command
    .description("Approve the hooks and other guarded settings that came with a checkpoint")
    .argument("[keys...]", "only these, such as hooks or env.API_KEY (default: all)")
    .addOption(new Option("--list", "only show what is waiting").conflicts("discard"))
    .option("--discard", "remove them instead")
    .action(async (keys: string[], options: { list?: boolean; discard?: boolean }) => {
      const { dir, operation, print } = invocation(command);
      const workspace = loadWorkspace(dir, operation);
      if (options.list) {
        const untrusted = untrustedSettings(workspace.settings);
        return print({ untrusted }, () => report("Inert until `bento trust`:", untrusted));
      }
      const settled = await withWorkspaceLock(workspace, operation, async ({ dir, env }) =>
        settleUntrusted(dir, options.discard ? "discard" : "trust", keys, env),
      );
      print({ [options.discard ? "discarded" : "trusted"]: settled }, () =>
        report(options.discard ? "Discarded:" : "Trusted:", settled),
      );
    });
  examples(
    command,
    "bento trust --list",
    "bento trust",
    "bento trust hooks.post_restore remote",
    "bento trust --discard",
  );
}
