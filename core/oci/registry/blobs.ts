import { BentoError } from "../../errors.ts";
import type { Operation } from "../../operation.ts";
import { checkedChunks } from "../digest-check.ts";
import type { BlobContent, Repository, UploadOptions } from "../repository.ts";
import type { Descriptor } from "../spec.ts";
import type { RegistryClient } from "./client.ts";
import { failureOf, readRefusal } from "./failure.ts";
import { backOff, retrying, TransientError } from "./retry.ts";
import type { HttpResponse } from "./transport.ts";

/** A download that gets this far between two cuts is making progress, so its retries start again. */
const PROGRESS_BYTES = 1024 * 1024;

type BlobTransfers = Pick<Repository, "hasBlob" | "putBlob" | "readBlob">;

export function blobTransfers(
  client: RegistryClient,
  { name, traffic }: Pick<Repository, "name" | "traffic">,
  path: string,
  operation: Operation,
): BlobTransfers {
  async function hasBlob({ digest }: Descriptor): Promise<boolean> {
    const response = await client.send({ method: "HEAD", to: `${path}/blobs/${digest}` });
    if (response.status !== 200 && response.status !== 404) throw await failureOf(response, `look for blob ${digest}`);
    await response.discard();
    return response.status === 200;
  }

  /** Undefined when the registry took the blob from `mountFrom` instead. */
  async function startUpload({ digest }: Descriptor, mountFrom: string | undefined): Promise<URL | undefined> {
    const to = `${path}/blobs/uploads/`;
    let response: HttpResponse | undefined;
    if (mountFrom) {
      const query = new URLSearchParams({ mount: digest, from: mountFrom });
      // A mount is only a short cut: whatever goes wrong with it, an upload may still work.
      response = await client
        .send({ method: "POST", to: `${to}?${query}`, scope: `repository:${mountFrom}:pull` })
        .catch(() => undefined);
      if (response?.status !== 202) await response?.discard();
      if (response?.status === 201) return undefined;
    }
    if (response?.status !== 202) response = await client.send({ method: "POST", to });
    if (response.status !== 202) throw await failureOf(response, `start an upload to ${name}`);
    await response.discard();
    const location = response.header("location");
    if (!location || !URL.canParse(location, response.url.href)) {
      throw new BentoError("NETWORK", `${response.url.host} started an upload, but gave no address for it`);
    }
    const url = new URL(location, response.url);
    // Appended as text, because re-encoding would break a signed query.
    url.search += `${url.search ? "&" : "?"}digest=${encodeURIComponent(digest)}`;
    return url;
  }

  /** One POST and one PUT, which every registry takes. No chunk size suits them all. */
  async function putBlob(
    blob: Descriptor,
    content: BlobContent,
    { mountFrom, onSent }: UploadOptions = {},
  ): Promise<void> {
    const to = await startUpload(blob, mountFrom);
    if (!to) return;
    async function* open(): AsyncGenerator<Buffer> {
      let sent = 0;
      for await (const chunk of checkedChunks(blob, content())) {
        yield chunk;
        sent += chunk.length;
        traffic.sent += chunk.length;
        onSent?.(sent);
      }
    }
    const headers = { "content-type": "application/octet-stream" };
    const response = await client.send({ method: "PUT", to, headers, body: { size: blob.size, open } });
    if (response.status >= 200 && response.status < 300) return response.discard();
    const refusal = await readRefusal(response);
    const failure = await failureOf(response, `store blob ${blob.digest}`, refusal);
    // What we sent matched its digest, so the upload was damaged on the way, or the registry has restarted.
    const lost = refusal.codes.some((code) => /^(DIGEST_INVALID|BLOB_UPLOAD_(UNKNOWN|INVALID))$/.test(code));
    throw lost ? new TransientError(failure.message) : failure;
  }

  /** After a cut it asks for the rest, and skips ahead if the server sends everything again. */
  async function* readBlob({ digest, size }: Descriptor): AsyncGenerator<Buffer> {
    let done = 0;
    for (let failures = 1; ; failures++) {
      const before = done;
      try {
        const headers = done > 0 ? { range: `bytes=${done}-` } : undefined;
        const response = await client.send({ method: "GET", to: `${path}/blobs/${digest}`, headers });
        if (response.status === 404) {
          await response.discard();
          throw new BentoError("CORRUPT", `Blob ${digest} is missing from ${name}`, {
            hint: "Run `bento push --repair` where the checkpoint is complete.",
          });
        }
        if (response.status !== 200 && response.status !== 206) throw await failureOf(response, `send blob ${digest}`);
        let skip = response.status === 200 ? done : 0;
        for await (const chunk of response.chunks()) {
          const fresh = chunk.subarray(Math.min(skip, chunk.length));
          skip -= chunk.length - fresh.length;
          done += fresh.length;
          traffic.received += chunk.length;
          yield fresh;
        }
        return;
      } catch (error) {
        if (done === size && done > 0) return;
        if (done - before >= PROGRESS_BYTES) failures = 1;
        await backOff(error, failures, operation);
      }
    }
  }

  return {
    hasBlob: (blob) => retrying(operation, () => hasBlob(blob)),
    putBlob: (blob, content, options) => retrying(operation, () => putBlob(blob, content, options)),
    readBlob,
  };
}
