// A small artifact on the remote that says which sidecar `latest` belongs to.
import * as z from "zod/mini";
import { putBytes, tagArtifact } from "../../core/oci/artifact.ts";
import type { Repository } from "../../core/oci/repository.ts";
import { parseManifest } from "../../core/oci/spec.ts";

export const CLAIM_TAG = "bento-claim";
const ARTIFACT_TYPE = "application/vnd.bento.claim.v1";
const ANNOTATION = "dev.bento.claim";

const claimSchema = z.object({
  /** Stays the same when a sidecar starts again on the same files and store. */
  id: z.string(),
  /** `host:directory`, as in its checkpoints. */
  origin: z.string(),
  /** When its sandbox took up the work, in milliseconds since 1970; always later than the claim that it found. */
  since: z.number(),
  /** When it stopped, if it could say so. */
  ended: z.optional(z.number()),
});
export type Claim = z.infer<typeof claimSchema>;

export async function readClaim(repository: Repository): Promise<Claim | undefined> {
  const raw = await repository.getManifest(CLAIM_TAG);
  try {
    return (
      raw &&
      claimSchema.parse(JSON.parse(parseManifest(raw.bytes, CLAIM_TAG).layers[0]?.annotations?.[ANNOTATION] ?? ""))
    );
  } catch {
    // Something else has that tag, so nobody has a claim.
    return undefined;
  }
}

export async function writeClaim(repository: Repository, claim: Claim): Promise<void> {
  // In an annotation, so that reading it takes one request.
  const layer = await putBytes(repository, "application/vnd.oci.empty.v1+json", Buffer.from("{}"));
  const annotations = { [ANNOTATION]: JSON.stringify(claim) };
  await tagArtifact(repository, CLAIM_TAG, ARTIFACT_TYPE, { ...layer, annotations });
}
