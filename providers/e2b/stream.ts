import { PassThrough, Writable } from "node:stream";
import { CommandExitError, type CommandHandle, type Sandbox as SdkSandbox } from "e2b";
import type { Operation } from "../../core/operation.ts";
import { quote } from "../../core/shell-words.ts";
import type { SandboxProcess } from "../provider.ts";

/** Starts a command with open streams. The SDK decodes output as text, so only text survives. */
export async function spawnText(
  client: SdkSandbox,
  command: readonly string[],
  { signal }: Operation,
): Promise<SandboxProcess> {
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  let handle: CommandHandle | undefined;
  const into = (stream: PassThrough, kept: string) => async (text: string) => {
    // The SDK keeps all output for the result, which a stream that lasts for hours cannot afford.
    if (handle) Reflect.set(handle, kept, "");
    if (!stream.destroyed) stream.write(text);
  };
  // The line break parts our output from what the login shell's profile prints.
  const started = await client.commands.run(`echo; exec ${quote(...command)}`, {
    background: true,
    timeoutMs: 0,
    stdin: true,
    signal,
    onStdout: into(stdout, "_stdout"),
    onStderr: into(stderr, "_stderr"),
  });
  handle = started;
  const end = async (): Promise<void> => {
    await client.commands.kill(started.pid, { requestTimeoutMs: 5_000 }).catch(() => {});
    await started.disconnect();
  };
  const exited = started.wait().then(
    ({ exitCode }) => exitCode,
    (error) => (error instanceof CommandExitError ? error.exitCode : Promise.reject(error)),
  );
  void exited.catch(end).finally(() => {
    stdout.end();
    stderr.end();
  });
  const stdin = new Writable({
    // Each write is a request, so what has piled up goes in one.
    writev(chunks, done) {
      started.sendStdin(Buffer.concat(chunks.map(({ chunk }) => chunk))).then(() => done(), done);
    },
    // Older sandboxes cannot close a command's input.
    final: (done) => void started.closeStdin().then(undefined, end).finally(done),
  });
  return { stdin, stdout, stderr, wait: () => exited };
}
