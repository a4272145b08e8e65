import { renameSync, rmSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { StringDecoder } from "node:string_decoder";
import type { Command } from "commander";
import { readAttachment } from "../../core/checkpoint/attachments/attach.ts";
import { BentoError } from "../../core/errors.ts";
import { tempName } from "../../core/fs/atomic.ts";
import { examples, invocation } from "../command.ts";
import { formatBytes, printable } from "../output/notes.ts";

async function saveAs(path: string, content: AsyncIterable<Buffer>): Promise<void> {
  const temp = join(dirname(path), tempName());
  try {
    await writeFile(temp, content);
    renameSync(temp, path);
  } finally {
    rmSync(temp, { force: true });
  }
}

async function* forTerminal(content: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const decoder = new StringDecoder();
  for await (const chunk of content) yield printable(decoder.write(chunk));
  yield decoder.end();
}

export function define(command: Command): void {
  command
    .description("Get back a file that was attached to a checkpoint")
    .argument("<ref>", "the checkpoint")
    .argument("<name>", "the attachment's file name, type or digest; `bento inspect --referrers` lists them")
    .option("-o, --output <file>", "write it to this file instead of standard output")
    .action(async (ref: string, name: string, { output }: { output?: string }) => {
      const run = invocation(command);
      if (run.json && !output) throw new BentoError("USAGE", "With --json, name a file for the content with --output");
      const attachment = await readAttachment({ ...run.operation, dir: run.dir, ref, name }, (content) =>
        output
          ? saveAs(output, content)
          : pipeline(process.stdout.isTTY ? forTerminal(content) : content, process.stdout, { end: false }),
      );
      if (output) run.print(attachment, () => `Wrote ${formatBytes(attachment.size)} to ${output}`);
    });
  examples(
    command,
    "bento attachment cp-3 results.json",
    "bento attachment ghcr.io/you/app:latest diff -o change.patch",
  );
}
