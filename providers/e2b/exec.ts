import { randomUUID } from "node:crypto";
import { CommandExitError, type CommandHandle, NotFoundError, type Sandbox as SdkSandbox } from "e2b";
import { BentoError } from "../../core/errors.ts";
import { quote } from "../../core/shell-words.ts";
import { type ExecOptions, type ExecResult, MAX_OUTPUT_BYTES } from "../provider.ts";

/** Runs a command to its end, however long that takes. */
export async function runCommand(
  client: SdkSandbox,
  command: readonly string[],
  { stdin, signal, user }: ExecOptions & { readonly user?: string },
): Promise<ExecResult> {
  // envd runs a login shell, whose profile may print. Our command's output begins after the mark.
  const mark = randomUUID();
  // `head` ends the input by its length. That saves a request, and older sandboxes cannot close stdin at all.
  const input = stdin ? `< <(head -c ${Buffer.byteLength(stdin)} 2>/dev/null)` : "< /dev/null";
  let printedBytes = 0;
  const count = (text: string): void => {
    printedBytes += Buffer.byteLength(text);
    if (printedBytes <= MAX_OUTPUT_BYTES + 2 * mark.length) return;
    throw new BentoError("LIMIT", `${command[0]} printed more than ${MAX_OUTPUT_BYTES / 2 ** 20} MiB in the sandbox`);
  };
  const handle = await client.commands.run(`printf ${mark}; printf ${mark} >&2; exec ${quote(...command)} ${input}`, {
    background: true,
    // Without this, envd kills the command after 60 seconds.
    timeoutMs: 0,
    stdin: stdin ? true : undefined,
    user,
    signal,
    onStdout: count,
    onStderr: count,
  });
  try {
    const [{ exitCode, stdout, stderr }] = await Promise.all([resultOf(handle), stdin && feed(handle, stdin, signal)]);
    const afterMark = (text: string): string => text.split(mark, 2)[1] ?? text;
    // Go reports a process that a signal ended as -1.
    return { exitCode: exitCode < 0 ? 137 : exitCode, stdout: afterMark(stdout), stderr: afterMark(stderr) };
  } catch (error) {
    // Losing the connection does not end the command.
    await handle.disconnect();
    await client.commands.kill(handle.pid, { requestTimeoutMs: 5_000 }).catch(() => {});
    throw error;
  }
}

async function resultOf(handle: CommandHandle): Promise<ExecResult> {
  try {
    return await handle.wait();
  } catch (error) {
    if (error instanceof CommandExitError) return error;
    throw error;
  }
}

async function feed(handle: CommandHandle, stdin: string, signal: AbortSignal | undefined): Promise<void> {
  try {
    await handle.sendStdin(stdin, { signal });
  } catch (error) {
    // A command may end without reading its input.
    const hasEnded = error instanceof NotFoundError || /broken pipe|already closed/.test(String(error));
    if (!hasEnded) throw error;
  }
}
