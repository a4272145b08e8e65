import { type Duplex, PassThrough, Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import type { SandboxProcess } from "../provider.ts";
import type { DockerClient } from "./client.ts";

/** A frame is one byte for the stream, three unused, four for the length, then the data. */
const HEADER_BYTES = 8;
const STDERR_FRAME = 2;
/** The daemon closes the output a moment before it records the exit code. */
const EXIT_POLL_MS = 10;
const EXIT_POLLS = 500;

export async function spawnInContainer(
  docker: DockerClient,
  container: { id: string; name: string },
  command: readonly string[],
  { signal }: Operation,
): Promise<SandboxProcess> {
  const action = `run a command in container ${container.name}`;
  const attach = { AttachStdin: true, AttachStdout: true, AttachStderr: true };
  const exec = await docker.call(action, () =>
    docker.api.getContainer(container.id).exec({ Cmd: [...command], WorkingDir: "/", ...attach }),
  );
  const socket = await docker.call(action, () => exec.start({ hijack: true, stdin: true }));
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const stdin = inputOf(socket);
  const abort = () => socket.destroy();
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  const closed = demultiplex(socket, stdout, stderr).finally(() => {
    signal?.removeEventListener("abort", abort);
    stdin.destroy();
  });
  return {
    stdin,
    stdout,
    stderr,
    async wait() {
      await closed;
      for (let poll = 0; poll < EXIT_POLLS; poll++) {
        signal?.throwIfAborted();
        const { Running, ExitCode } = await docker.call(action, () => exec.inspect());
        if (!Running && ExitCode !== null) return ExitCode;
        await sleep(EXIT_POLL_MS);
      }
      throw new BentoError("PROVIDER", `Lost the connection to a command in container ${container.name}`);
    },
  };
}

/** A stream of its own, so that ending or destroying the input leaves the output readable. */
function inputOf(socket: Duplex): Writable {
  return new Writable({
    write: (chunk, _encoding, done) => void (chunk.length > 0 ? socket.write(chunk, done) : done()),
    final(done) {
      socket.end();
      done();
    },
    destroy(error, done) {
      if (!socket.writableEnded && !socket.destroyed) socket.end();
      done(error);
    },
  });
}

/** dockerode's own demultiplexer has no backpressure, so a large download would pile up in memory. */
async function demultiplex(socket: Duplex, stdout: PassThrough, stderr: PassThrough): Promise<void> {
  let header = Buffer.alloc(0);
  let remaining = 0;
  let output = stdout;
  try {
    for await (let chunk of socket as AsyncIterable<Buffer>) {
      while (chunk.length > 0) {
        const part = chunk.subarray(0, remaining || HEADER_BYTES - header.length);
        chunk = chunk.subarray(part.length);
        if (remaining > 0) {
          remaining -= part.length;
          if (output.destroyed) return;
          if (!output.write(part)) await drained(output);
          continue;
        }
        header = Buffer.concat([header, part]);
        if (header.length < HEADER_BYTES) continue;
        output = header[0] === STDERR_FRAME ? stderr : stdout;
        remaining = header.readUInt32BE(4);
        header = Buffer.alloc(0);
      }
    }
  } catch {
    // A reset is how a command that left input unread ends. Its exit code tells whether anything went wrong.
  } finally {
    stdout.end();
    stderr.end();
  }
}

function drained(stream: Writable): Promise<void> {
  return new Promise((resolve) => {
    const done = () => {
      stream.off("drain", done).off("close", done);
      resolve();
    };
    stream.on("drain", done).on("close", done);
  });
}
