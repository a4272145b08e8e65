import { execFile } from "node:child_process";
import { BentoError, errno } from "../../core/errors.ts";
import { selfCommand } from "../../core/self.ts";
import { MAX_OUTPUT_BYTES } from "../../providers/provider.ts";
import type { Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import type { OwnSide } from "../side.ts";

export function run({ dir, env, signal }: OwnSide, { args }: Requests["run"]): Promise<Replies["run"]> {
  const [program = "", ...prefix] = selfCommand(env);
  // Both streams, once escaped as JSON, have to fit in one answer.
  const options = { env, signal, maxBuffer: MAX_OUTPUT_BYTES / 4 };
  return new Promise((resolve, reject) => {
    execFile(program, [...prefix, "--dir", dir, ...args], options, (error, stdout, stderr) => {
      const exitCode = error ? error.code : 0;
      if (typeof exitCode === "number") return resolve({ exitCode, stdout, stderr });
      if (errno(error) !== "ERR_CHILD_PROCESS_STDIO_MAXBUFFER") return reject(error);
      reject(
        new BentoError("LIMIT", "The output is longer than 4 MiB", { hint: "Ask for less, as with --stat or --file." }),
      );
    }).stdin?.end();
  });
}
