import type { Command } from "commander";
import { attach } from "../../core/checkpoint/attachments/attach.ts";
import { examples, invocation } from "../command.ts";
import { formatBytes, note, plural, shortDigest } from "../output/notes.ts";

export function define(command: Command): void {
  command
    .description("Attach a diff, test results, a log or another file to a checkpoint")
    .argument("<ref>", "the checkpoint")
    .argument("<file>", "the file to copy")
    .requiredOption("--type <type>", "diff, test-results, usage, log, or a media type")
    .option("--skip-secret-scan", "store the file as it is")
    .action(async (ref: string, file: string, options: { type: string; skipSecretScan?: boolean }) => {
      const run = invocation(command);
      const result = await attach({ ...run.operation, ...options, dir: run.dir, ref, file });
      const { name, size, digest, added, scrubbed } = result;
      const [first] = scrubbed;
      if (first) note(`Masked ${plural(scrubbed.length, "secret")} in the copy, the first on line ${first.line}`);
      const what = `${name} (${formatBytes(size)}, ${shortDigest(digest)})`;
      run.print(result, () => (added ? `Attached ${what} to ${ref}` : `${ref} has ${what} already`));
    });
  examples(
    command,
    "bento attach cp-3 results.json --type test-results",
    "bento attach latest build.log --type text/plain",
  );
}
