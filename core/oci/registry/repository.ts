import { Readable } from "node:stream";
import * as z from "zod/mini";
import { BentoError } from "../../errors.ts";
import { parseIndex } from "../image-index.ts";
import { type RegistryReference, repositoryName } from "../reference.ts";
import type { RawManifest, ReadOptions, RemoteOperation, Repository } from "../repository.ts";
import { type Descriptor, digestOf, isDigest, isTag, MAX_MANIFEST_BYTES, mediaTypes, parseJson } from "../spec.ts";
import { blobTransfers } from "./blobs.ts";
import { openClient, type RegistryClient } from "./client.ts";
import { failureOf, readRefusal } from "./failure.ts";
import { withMovableTags } from "./immutable-tags.ts";
import { readLimitOf } from "./read-limit.ts";
import { isRateLimit, RateLimitError, retrying, TransientError } from "./retry.ts";
import { bufferBody, type HttpResponse } from "./transport.ts";

/** Docker's types too: a registry hides a tag whose type is not accepted, and we would think the tag unused. */
const ACCEPT = [
  mediaTypes.manifest,
  mediaTypes.index,
  "application/vnd.docker.distribution.manifest.v2+json",
  "application/vnd.docker.distribution.manifest.list.v2+json",
].join(", ");
const MAX_PAGE_BYTES = 32 * 1024 * 1024;
const MAX_PAGES = 10_000;

const tagsSchema = z.object({ tags: z.nullish(z.array(z.string())) });

/** Checks that a registry answers, and logs in if it asks for that. Resolves to where it answered. */
export async function ping(client: RegistryClient): Promise<URL> {
  const response = await client.send({ method: "GET", to: "/v2/" });
  if (response.status !== 200) throw await failureOf(response, "answer as an OCI registry");
  await response.discard();
  return response.url;
}

function nextPage(response: HttpResponse): URL | undefined {
  const link = /<([^<>]*)>[^<]*?\brel="?next\b/.exec(response.header("link") ?? "")?.[1];
  return link && URL.canParse(link, response.url.href) ? new URL(link, response.url) : undefined;
}

function mediaTypeOf(response: HttpResponse): string {
  return response.header("content-type")?.split(";")[0] ?? mediaTypes.manifest;
}

export function openRegistry(
  reference: RegistryReference,
  access: "pull" | "push",
  operation: RemoteOperation,
): Repository {
  const client = openClient(reference, access, operation);
  const name = repositoryName(reference);
  const path = `/v2/${reference.repository}`;
  const traffic = { sent: 0, received: 0 };
  const blobs = blobTransfers(client, { name, traffic }, path, operation);
  const readLimit = readLimitOf(reference.host);
  let hasReferrersApi = true;

  /** A proxy whose registry is down may say 404 too, which must not be read as an empty repository. */
  async function confirmAbsent(response: HttpResponse): Promise<undefined> {
    const { codes } = await readRefusal(response);
    if (codes.length === 0 && !response.header("docker-distribution-api-version")) await ping(client);
    return undefined;
  }

  async function askForManifest(method: "GET" | "HEAD", ref: string): Promise<HttpResponse> {
    const response = await client.send({ method, to: `${path}/manifests/${ref}`, headers: { accept: ACCEPT } });
    readLimit.observe(response);
    return response;
  }

  /** Where reads of manifests are counted, each is stored as a blob too. The registry may collect that copy. */
  async function getCopy(ref: string): Promise<RawManifest | "absent" | undefined> {
    const head = await askForManifest("HEAD", ref);
    if (head.status === 404) return confirmAbsent(head).then(() => "absent");
    await head.discard();
    const digest = isDigest(ref) ? ref : (head.header("docker-content-digest") ?? "");
    if (head.status !== 200 || !isDigest(digest)) return undefined;
    const copy = await client.send({ method: "GET", to: `${path}/blobs/${digest}` });
    if (copy.status !== 200) return void (await copy.discard());
    const bytes = await copy.read(MAX_MANIFEST_BYTES);
    traffic.received += bytes.length;
    return digestOf(bytes) === digest ? { digest, bytes, mediaType: mediaTypeOf(head) } : undefined;
  }

  /** Optional reads get the allowance in the order in which they were asked for, whichever lookup ends first. */
  let lastTurn: Promise<unknown> = Promise.resolve();

  async function readManifest(ref: string, { optional }: ReadOptions = {}): Promise<RawManifest | undefined> {
    const lookup = readLimit.applies ? retrying(operation, () => getCopy(ref)) : undefined;
    const turn = Promise.all([lookup, optional && lastTurn]).then(([copy]) => {
      if (copy || !optional || readLimit.takeOptional()) return copy;
      throw new RateLimitError(`${reference.host} limits manifest reads`);
    });
    if (optional) lastTurn = turn.catch(() => {});
    const copy = await turn;
    if (copy) return copy === "absent" ? undefined : copy;
    return retrying(operation, () => getManifest(ref)).catch((error: unknown) => {
      if (isRateLimit(error)) readLimit.noteUsedUp();
      throw error;
    });
  }

  async function writeManifest(manifest: RawManifest, tag?: string): Promise<{ indexed: boolean }> {
    const result = await retrying(operation, () => putManifest(manifest, tag));
    const copy = { mediaType: manifest.mediaType, digest: manifest.digest, size: manifest.bytes.length };
    // The copy only saves reads, so a registry that refuses it loses nothing.
    if (readLimit.applies) await blobs.putBlob(copy, () => Readable.from([manifest.bytes])).catch(() => {});
    return result;
  }

  async function getManifest(ref: string): Promise<RawManifest | undefined> {
    const response = await askForManifest("GET", ref);
    if (response.status === 404) return confirmAbsent(response);
    if (response.status !== 200) throw await failureOf(response, `send the manifest ${ref}`);
    const bytes = await response.read(MAX_MANIFEST_BYTES);
    traffic.received += bytes.length;
    const digest = digestOf(bytes);
    const expected = isDigest(ref) ? ref : (response.header("docker-content-digest") ?? "");
    if (isDigest(expected) && expected !== digest) {
      throw new BentoError("CORRUPT", `The manifest ${ref} in ${name} does not match its digest`);
    }
    return { digest, bytes, mediaType: mediaTypeOf(response) };
  }

  async function resolve(tag: string): Promise<string | undefined> {
    const response = await askForManifest("HEAD", tag);
    if (response.status === 404) return confirmAbsent(response);
    if (response.status !== 200) throw await failureOf(response, `look up the tag ${tag}`);
    await response.discard();
    const digest = response.header("docker-content-digest") ?? "";
    return isDigest(digest) ? digest : (await getManifest(tag))?.digest;
  }

  async function putManifest({ mediaType, digest, bytes }: RawManifest, tag?: string): Promise<{ indexed: boolean }> {
    const to = `${path}/manifests/${tag ?? digest}`;
    const headers = { "content-type": mediaType };
    const response = await client.send({ method: "PUT", to, headers, body: bufferBody(bytes) });
    traffic.sent += bytes.length;
    if (response.status >= 200 && response.status < 300) {
      await response.discard();
      return { indexed: response.header("oci-subject") !== undefined };
    }
    const refusal = await readRefusal(response);
    const failure = await failureOf(response, `store the manifest ${tag ?? digest}`, refusal);
    const lacksBlobs = refusal.codes.some((code) => code.endsWith("BLOB_UNKNOWN"));
    // While another client finishes uploading the same blob, distribution can read its link half written.
    if (lacksBlobs && refusal.codes.includes("DIGEST_INVALID")) throw new TransientError(failure.message);
    throw lacksBlobs ? new BentoError("NOT_FOUND", failure.message) : failure;
  }

  async function deleteManifest(digest: string): Promise<boolean> {
    const scope = `repository:${reference.repository}:delete`;
    const response = await client.send({ method: "DELETE", to: `${path}/manifests/${digest}`, scope });
    const forbidden = response.status === 400 || response.status === 405;
    if (response.status >= 300 && response.status !== 404 && !forbidden) {
      throw await failureOf(response, `delete ${digest}`);
    }
    await response.discard();
    return !forbidden;
  }

  /** Reads a list to its last page. A first reply that is no list goes to `otherwise`. */
  async function readPages<T>(
    first: string,
    parse: (page: Buffer) => T[],
    otherwise: (response: HttpResponse) => Promise<undefined>,
  ): Promise<T[] | undefined> {
    const pages: T[][] = [];
    const visited = new Set<string>();
    for (let to: string | URL | undefined = first; to; ) {
      if (visited.has(`${to}`) || visited.size > MAX_PAGES) {
        throw new BentoError("LIMIT", `${reference.host} sends a list that does not end`);
      }
      visited.add(`${to}`);
      const response: HttpResponse = await client.send({ method: "GET", to });
      if (response.status !== 200 && to === first) return otherwise(response);
      if (response.status !== 200) throw await failureOf(response, "send the rest of a list");
      pages.push(parse(await response.read(MAX_PAGE_BYTES)));
      to = nextPage(response);
    }
    return pages.flat();
  }

  async function listTags(): Promise<string[]> {
    const tags = await readPages(
      `${path}/tags/list?n=1000`,
      (page) => parseJson(page, tagsSchema, `The tag list of ${name}`).tags ?? [],
      async (response) => {
        if (response.status === 404) return confirmAbsent(response);
        throw await failureOf(response, `list the tags of ${reference.repository}`);
      },
    );
    return [...new Set(tags)].filter(isTag);
  }

  async function queryReferrers(subject: string): Promise<Descriptor[] | undefined> {
    if (!hasReferrersApi) return undefined;
    return readPages(
      `${path}/referrers/${subject}`,
      (page) => parseIndex(page, `The list of referrers in ${name}`),
      async (response) => {
        if (![400, 404, 405, 406, 501].includes(response.status)) throw await failureOf(response, "list referrers");
        await response.discard();
        hasReferrersApi = false;
        return undefined;
      },
    ).catch((error: unknown) => {
      // Some gateways deny every path that they do not know. A login that is really wrong fails on the fallback tag.
      if (error instanceof BentoError && error.code === "AUTH") return undefined;
      throw error;
    });
  }

  const repository: Repository = {
    reference,
    name,
    traffic,
    ...blobs,
    resolve: (tag) => retrying(operation, () => resolve(tag)),
    listTags: () => retrying(operation, listTags),
    getManifest: readManifest,
    putManifest: writeManifest,
    deleteManifest: (digest) => retrying(operation, () => deleteManifest(digest)),
    queryReferrers: (subject) => retrying(operation, () => queryReferrers(subject)),
    // The distribution protocol has no lock and no conditional write that registries honour.
    exclusively: (work) => work(),
    close: client.close,
  };
  return withMovableTags(repository, operation);
}
