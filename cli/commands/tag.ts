import type { Command } from "commander";
import { BentoError } from "../../core/errors.ts";
import { examples, invocation } from "../command.ts";
import { shortDigest } from "../output/format.ts";

export function define(command: Command): void {
  command
    .description("Name a checkpoint, or remove a name")
    .argument("<ref>", "the checkpoint")
    .argument("[name]", "its new name")
    .option("-d, --delete", "remove the tag REF; its checkpoint stays")
    .action(async (ref: string, name: string | undefined, flags: { delete?: boolean }) => {
      const { dir, operation, print } = invocation(command);
      if (Boolean(flags.delete) === (name !== undefined)) {
        throw new BentoError("USAGE", "Write `bento tag REF NAME`, or `bento tag --delete NAME`");
      }
      const { removeTag, tagCheckpoint } = await import("../../core/checkpoint/tag.ts");
      const result = await (name === undefined
        ? removeTag(dir, ref, operation)
        : tagCheckpoint(dir, ref, name, operation));
      const moved = result.movedFrom ? `, which was ${shortDigest(result.movedFrom)}` : "";
      print(result, () =>
        flags.delete ? `Removed the tag ${ref} from ${shortDigest(result.digest)}` : `Tagged ${ref} as ${name}${moved}`,
      );
    });
  examples(command, "bento tag cp-7 tests-pass", "bento tag --delete tests-pass");
}
