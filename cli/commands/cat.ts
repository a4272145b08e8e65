import { isUtf8 } from "node:buffer";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { StringDecoder } from "node:string_decoder";
import type { Command } from "commander";
import { BentoError } from "../../core/errors.ts";
import { examples, invocation } from "../command.ts";
import { clearProgress, printable } from "../output/notes.ts";

export function define(command: Command): void {
  command
    .description("Print a file as it is in a checkpoint")
    .argument("<ref>", "the checkpoint")
    .argument("<path>", "relative to the workspace, or ~/… for a file outside it")
    .action(async (ref: string, path: string) => {
      const { dir, json, operation, print } = invocation(command);
      const { readCheckpointFile } = await import("../../core/checkpoint/read/read-file.ts");
      const chunks = readCheckpointFile({ ...operation, dir, ref, path, unseal: true });
      if (json) {
        const bytes = await buffer(chunks);
        const encoding = isUtf8(bytes) ? "utf8" : "base64";
        return print({ path, size: bytes.length, encoding, content: bytes.toString(encoding) }, String);
      }
      for await (const chunk of process.stdout.isTTY ? forTerminal(chunks, path) : chunks) {
        operation.signal?.throwIfAborted();
        clearProgress();
        if (!process.stdout.write(chunk)) await once(process.stdout, "drain");
      }
    });
  examples(command, "bento cat cp-3 src/app.ts", "bento cat cp-3 logo.png > old-logo.png");
}

/** A pipe gets the exact bytes. A terminal gets no control sequences. */
async function* forTerminal(chunks: AsyncIterable<Buffer>, path: string): AsyncGenerator<string> {
  const decoder = new StringDecoder();
  for await (const chunk of chunks) {
    if (chunk.includes(0))
      throw new BentoError("USAGE", `${path} is binary`, { hint: "Redirect the output to a file." });
    yield printable(decoder.write(chunk).replaceAll("\r\n", "\n"));
  }
}
