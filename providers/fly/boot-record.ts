// A stop resets a Machine's files, and a change to its configuration reboots it. So what it should run after a boot
// is kept in the registry, sealed with a key that only its configuration holds.
import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import { buffer } from "node:stream/consumers";
import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import { putBytes, tagArtifact } from "../../core/oci/artifact.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import { parseSecretJson } from "../../core/oci/registry/credentials.ts";
import { withRepository } from "../../core/oci/repository.ts";
import { parseManifest } from "../../core/oci/spec.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import type { Launch } from "../provider.ts";

const BOOT_ARTIFACT = "application/vnd.bento.fly-boot.v1";
const CIPHER = "aes-256-gcm";
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const MAX_RECORD_BYTES = 4 * 1024 * 1024;

const variables = z.record(z.string(), z.string());
const optionalText = z.optional(z.string());

const keySchema = z.object({
  version: z.literal(1),
  workspace: z.string(),
  remote: z.string(),
  tag: z.string(),
  secret: z.string(),
  dockerConfig: optionalText,
  plainHttp: optionalText,
});

const recordSchema = z.object({
  version: z.literal(1),
  launch: z.optional(
    z.object({
      command: z.optional(z.array(z.string())),
      env: variables,
      remote: optionalText,
      sidecarEnv: variables,
      dockerConfig: optionalText,
    }),
  ),
});

/** All that it takes to find and read one Machine's boot record. */
export type BootKey = z.infer<typeof keySchema>;

export function newBootKey(workspace: string, remote: string, launch: Launch, operation: Operation): BootKey {
  return {
    version: 1,
    workspace,
    remote,
    tag: `fly-${randomBytes(8).toString("hex")}`,
    secret: randomBytes(32).toString("base64"),
    dockerConfig: launch.dockerConfig,
    plainHttp: envOf(operation).BENTO_PLAINHTTP,
  };
}

export function parseBootKey(json: string): BootKey {
  const key = parseSecretJson(json, keySchema);
  if (key) return key;
  throw new BentoError("CORRUPT", "The Machine's boot key is damaged, or from a newer bento");
}

/** Without a launch, the Machine idles after a boot. */
export async function writeBootRecord(key: BootKey, launch: Launch | undefined, operation: Operation): Promise<void> {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, Buffer.from(key.secret, "base64"), nonce);
  const text = JSON.stringify({ version: 1, launch });
  const sealed = Buffer.concat([nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()]);
  await withRepository(parseRemote(key.remote), "push", operation, async (repository) => {
    await tagArtifact(repository, key.tag, BOOT_ARTIFACT, await putBytes(repository, BOOT_ARTIFACT, sealed));
  });
}

/** What the Machine should run, or undefined if it should idle. Throws when the registry cannot say. */
export async function readBootRecord(key: BootKey, operation: Operation): Promise<Launch | undefined> {
  const name = `${key.remote}:${key.tag}`;
  const env = { ...envOf(operation), BENTO_PLAINHTTP: key.plainHttp };
  const access = { ...operation, env, dockerConfig: key.dockerConfig };
  const sealed = await withRepository(parseRemote(key.remote), "pull", access, async (repository) => {
    const manifest = await repository.getManifest(key.tag);
    if (!manifest) return undefined;
    const [layer] = parseManifest(manifest.bytes, name).layers;
    return layer && layer.size <= MAX_RECORD_BYTES ? buffer(repository.readBlob(layer)) : Buffer.alloc(0);
  });
  if (!sealed) return undefined;
  try {
    const decipher = createDecipheriv(CIPHER, Buffer.from(key.secret, "base64"), sealed.subarray(0, NONCE_BYTES));
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    const text = Buffer.concat([decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
    return recordSchema.parse(JSON.parse(text.toString())).launch;
  } catch {
    throw new BentoError("CORRUPT", `${name} is not this Machine's boot record`);
  }
}
