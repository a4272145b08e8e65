import { randomUUID } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { stat } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import {
  ConnectionConfig,
  NotEnoughSpaceError,
  RateLimitError,
  SandboxError,
  SandboxNotFoundError,
  type Sandbox as SdkSandbox,
} from "e2b";
import { TransientError } from "../../core/oci/registry/retry.ts";
import { createTransport, type HttpRequest } from "../../core/oci/registry/transport.ts";
import type { Operation } from "../../core/operation.ts";

const CHUNK_BYTES = 1024 * 1024;
const MAX_REPLY_BYTES = 64 * 1024;

/**
 * Posts to the file API's upload URL. The SDK's own `files.write` would hold the whole file in memory: Node's fetch
 * keeps a copy of a streamed body in case of a redirect, and for an older envd the SDK does not stream at all.
 */
export async function uploadFile(
  client: SdkSandbox,
  localFile: string,
  sandboxFile: string,
  operation: Operation,
): Promise<void> {
  const boundary = randomUUID();
  const body = formWith(localFile, (await stat(localFile)).size, boundary);
  const headers = {
    "content-type": `multipart/form-data; boundary=${boundary}`,
    // For a cluster that serves all its sandboxes at one address.
    "e2b-sandbox-id": client.sandboxId,
    "e2b-sandbox-port": String(ConnectionConfig.envdPort),
  };
  const url = new URL(await client.uploadUrl(sandboxFile));
  const transport = createTransport(operation);
  try {
    const response = await transport.send({ method: "POST", url, headers, body });
    const reply = (await response.read(MAX_REPLY_BYTES)).toString();
    if (response.status !== 200) throw refusal(response.status, reply);
  } catch (error) {
    if (!(error instanceof TransientError)) throw error;
    const isRunning = await client.isRunning({ signal: operation.signal }).catch(() => true);
    throw isRunning ? new Error(error.message) : new SandboxNotFoundError(error.message);
  } finally {
    transport.close();
  }
}

export async function downloadFile(
  client: SdkSandbox,
  sandboxFile: string,
  localFile: string,
  { signal }: Operation,
): Promise<void> {
  const body = await client.files.read(sandboxFile, { format: "stream", signal });
  await pipeline(body, createWriteStream(localFile), { signal });
}

function formWith(file: string, size: number, boundary: string): HttpRequest["body"] {
  const head = Buffer.from(`--${boundary}\r\nContent-Disposition: form-data; name="file"; filename="file"\r\n\r\n`);
  const tail = Buffer.from(`\r\n--${boundary}--\r\n`);
  return {
    size: head.length + size + tail.length,
    async *open() {
      yield head;
      yield* createReadStream(file, { highWaterMark: CHUNK_BYTES });
      yield tail;
    },
  };
}

/** The error that the SDK would give. */
function refusal(status: number, reply: string): Error {
  if (status === 429) return new RateLimitError(reply);
  if (status === 502) return new SandboxNotFoundError(reply);
  if (status === 507) return new NotEnoughSpaceError(reply);
  return new SandboxError(`${status}: ${reply.trim()}`);
}
