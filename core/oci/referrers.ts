import { BentoError } from "../errors.ts";
import { encodeIndex, parseIndex } from "./image-index.ts";
import type { RawManifest, Repository } from "./repository.ts";
import { type Descriptor, digestOf, hexOf, mediaTypes } from "./spec.ts";

const MAX_LISTING_ATTEMPTS = 5;

/** Where a repository without the referrers API keeps the index of a manifest's referrers. */
function fallbackTag(subject: string): string {
  return `sha256-${hexOf(subject)}`;
}

export function isFallbackTag(tag: string): boolean {
  return /^sha256-[0-9a-f]{64}/.test(tag);
}

async function readFallback(repository: Repository, subject: string): Promise<Descriptor[]> {
  const index = await repository.getManifest(fallbackTag(subject));
  return index ? parseIndex(index.bytes, `The list of referrers in ${repository.name}`) : [];
}

/** Pass the repository's `tags`, if known, to avoid a request for a fallback tag that does not exist. */
export async function listReferrers(
  repository: Repository,
  subject: string,
  tags?: Set<string>,
): Promise<Descriptor[]> {
  const listed = await repository.queryReferrers(subject);
  if (listed) return listed;
  return tags && !tags.has(fallbackTag(subject)) ? [] : readFallback(repository, subject);
}

/** Adds referrers to the fallback tag, and looks again afterwards, since another writer may have replaced it. */
export function addToFallback(repository: Repository, subject: string, referrers: Descriptor[]): Promise<void> {
  return repository.exclusively(async () => {
    for (let attempt = 0; attempt < MAX_LISTING_ATTEMPTS; attempt++) {
      const listed = await readFallback(repository, subject);
      const missing = referrers.filter(({ digest }) => !listed.some((entry) => entry.digest === digest));
      if (missing.length === 0) return;
      const bytes = encodeIndex([...listed, ...missing]);
      const index: RawManifest = { mediaType: mediaTypes.index, digest: digestOf(bytes), bytes };
      await repository.putManifest(index, fallbackTag(subject));
    }
    throw new BentoError("CONFLICT", `The list of referrers of ${subject} in ${repository.name} keeps changing`, {
      hint: "Run the command again.",
    });
  });
}

export async function deleteReferrers(repository: Repository, subject: string): Promise<void> {
  const referrers = await listReferrers(repository, subject);
  const index = await repository.resolve(fallbackTag(subject));
  if (index) await repository.deleteManifest(index);
  for (const { digest } of referrers) await repository.deleteManifest(digest);
}
