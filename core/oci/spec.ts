import { createHash } from "node:crypto";
import * as z from "zod/mini";
import { BentoError, messageOf } from "../errors.ts";

export const mediaTypes = {
  manifest: "application/vnd.oci.image.manifest.v1+json",
  index: "application/vnd.oci.image.index.v1+json",
  config: "application/vnd.oci.image.config.v1+json",
  layer: "application/vnd.oci.image.layer.v1.tar+gzip",
  workspace: "application/vnd.bento.workspace.v1",
} as const;

export const annotations = {
  refName: "org.opencontainers.image.ref.name",
  created: "org.opencontainers.image.created",
  title: "org.opencontainers.image.title",
  formatVersion: "dev.bento.format.version",
  sequence: "dev.bento.checkpoint.sequence",
  parent: "dev.bento.checkpoint.parent",
  message: "dev.bento.checkpoint.message",
  origin: "dev.bento.checkpoint.origin",
  extensions: "dev.bento.extensions",
  task: "dev.bento.task",
  fileCount: "dev.bento.layer.file-count",
  sparse: "dev.bento.layer.sparse",
  times: "dev.bento.layer.times",
  goSecrets: "dev.bento.secrets.encrypted",
} as const;

/** What registries accept. */
export const MAX_MANIFEST_BYTES = 4 * 1024 * 1024;

export interface Descriptor {
  mediaType: string;
  digest: string;
  size: number;
  artifactType?: string | undefined;
  annotations?: Record<string, string> | undefined;
}

export type BlobRef = Pick<Descriptor, "digest" | "size">;

export interface Manifest {
  schemaVersion: 2;
  mediaType?: string | undefined;
  artifactType?: string | undefined;
  config: Descriptor;
  layers: Descriptor[];
  subject?: Descriptor | undefined;
  annotations?: Record<string, string> | undefined;
}

const DIGEST = /^sha256:[0-9a-f]{64}$/;

export function isDigest(text: string): boolean {
  return DIGEST.test(text);
}

export function isTag(text: string): boolean {
  return /^\w[\w.-]{0,127}$/.test(text);
}

export function digestOf(bytes: Uint8Array | string): string {
  return `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
}

/** The hex part of a digest, which is safe as a file name. */
export function hexOf(digest: string): string {
  if (!isDigest(digest)) throw new BentoError("CORRUPT", `${JSON.stringify(digest)} is not a SHA-256 digest`);
  return digest.slice("sha256:".length);
}

export const digestSchema = z.string().check(z.regex(DIGEST, "not a SHA-256 digest"));
const annotationsSchema = z.optional(z.record(z.string(), z.string()));

export const descriptorSchema = z.looseObject({
  mediaType: z.string(),
  digest: digestSchema,
  size: z.int().check(z.nonnegative()),
  artifactType: z.optional(z.string()),
  annotations: annotationsSchema,
});

const manifestSchema = z.looseObject({
  schemaVersion: z.literal(2),
  mediaType: z.optional(z.string()),
  artifactType: z.optional(z.string()),
  config: descriptorSchema,
  layers: z.array(descriptorSchema),
  subject: z.optional(descriptorSchema),
  annotations: annotationsSchema,
});

/** Parses stored or received JSON. `what` names it in the error. */
export function parseJson<T>(text: Buffer | string, schema: z.ZodMiniType<T>, what: string): T {
  let value: unknown;
  try {
    value = JSON.parse(text.toString());
  } catch (cause) {
    throw new BentoError("CORRUPT", `${what} is not valid JSON: ${messageOf(cause)}`, { cause });
  }
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const where = result.error.issues[0]?.path.join(".") || "its top level";
  throw new BentoError("CORRUPT", `${what} has a missing or wrong value at ${where}`, { cause: result.error });
}

export function parseManifest(bytes: Buffer, what: string): Manifest {
  if (bytes.length > MAX_MANIFEST_BYTES) throw new BentoError("LIMIT", `${what} is larger than the limit of 4 MiB`);
  return parseJson(bytes, manifestSchema, what);
}
