// Writes tags on a remote without overwriting anyone's history.

import { BentoError } from "../errors.ts";
import { LATEST } from "../history/tags.ts";
import type { RawManifest, Repository } from "../oci/repository.ts";
import { type CarriedView, LATEST_CARRIER, shortDigest } from "./carriers.ts";
import type { Lineage } from "./lineage.ts";
import { type RemoteMemory, rememberTag } from "./memory.ts";
import { aliasOf, type Divergence, withoutAlias } from "./tag-names.ts";

export interface TagOutcomes {
  /** The tags that were written. */
  pushed: { tag: string; digest: string }[];
  /** Names, such as `latest`, that stayed as they were because the remote's has another history. */
  diverged: Divergence[];
  /** Numbers that the remote had given to other checkpoints. */
  renumbered: Divergence[];
  /** Names whose remote checkpoint descends from ours. */
  behind: string[];
}

export interface Tagging {
  /** The whole images. */
  repository: Repository;
  view: CarriedView;
  memory: RemoteMemory;
  lineage: Lineage;
  outcomes: TagOutcomes;
  force: boolean;
  /** Stores the manifest under a tag. */
  put(manifest: RawManifest, tag: string): Promise<void>;
}

async function write(tagging: Tagging, manifest: RawManifest, tag: string): Promise<void> {
  await tagging.put(manifest, tag);
  rememberTag(tagging.memory, tag, manifest.digest, true);
  tagging.outcomes.pushed.push({ tag, digest: manifest.digest });
}

async function writeAlias(tagging: Tagging, manifest: RawManifest, tag: string): Promise<boolean> {
  const alias = aliasOf(tag, manifest.digest);
  const holder = await tagging.repository.resolve(alias);
  if (holder === undefined) await write(tagging, manifest, alias);
  else if (holder === manifest.digest) rememberTag(tagging.memory, alias, holder);
  else
    throw new BentoError("CONFLICT", `${tag} and ${alias} both name other checkpoints in ${tagging.repository.name}`);
  return holder === undefined;
}

/**
 * Gives a checkpoint its number on the remote, or that number's alias. Returns the tag that it has there.
 * `rival` is another checkpoint that is carried under that number.
 */
export function placeNumber(
  tagging: Tagging,
  manifest: RawManifest,
  number: string,
  rival: string | undefined,
): Promise<string> {
  const { repository, memory, outcomes } = tagging;
  const { digest } = manifest;
  const plain = withoutAlias(number, digest);
  return repository.exclusively(async () => {
    let holder = (await repository.resolve(plain)) ?? rival;
    if (holder === undefined && plain === number) {
      await write(tagging, manifest, plain);
      // A registry cannot write a tag only if it is free, so another push may have taken it in the same moment.
      holder = (await repository.resolve(plain)) ?? digest;
      if (holder !== digest) outcomes.pushed.pop();
    }
    if (holder === digest) {
      rememberTag(memory, plain, digest);
      return plain;
    }
    memory.tags.delete(plain);
    const keptAs = aliasOf(plain, digest);
    if ((await writeAlias(tagging, manifest, plain)) && holder && plain === number) {
      outcomes.renumbered.push({ tag: plain, local: digest, remote: holder, keptAs });
    }
    return keptAs;
  });
}

type Verdict = "move" | "behind" | "diverged";

export async function judge({ memory, lineage }: Tagging, tag: string, ours: string, theirs: string): Promise<Verdict> {
  const agreed = memory.tags.get(tag);
  // Replacing what we put there ourselves, as after a rollback, hides nobody else's work.
  if (agreed?.digest === theirs && agreed.ours) return "move";
  const descends = await lineage.descends(ours, theirs);
  if (descends === "yes" || (descends === "unknown" && agreed?.digest === theirs)) return "move";
  return (await lineage.descends(theirs, ours)) === "yes" ? "behind" : "diverged";
}

/** Moves a name such as `latest` to a checkpoint, unless that would hide other work. */
export function placeName(tagging: Tagging, manifest: RawManifest, tag: string, numbered?: string): Promise<void> {
  const { repository, view, memory, outcomes } = tagging;
  const { digest } = manifest;
  return repository.exclusively(async () => {
    const whole = await repository.resolve(tag);
    if (whole === undefined) return write(tagging, manifest, tag);
    const carrier = tag === LATEST ? await view.carrierAfter(whole) : undefined;
    const theirs = carrier?.checkpoint ?? whole;
    if (theirs === digest) return carrier ? write(tagging, manifest, tag) : rememberTag(memory, tag, digest);
    const continued = carrier?.continues ?? [];
    const position = continued.indexOf(shortDigest(digest));
    const judged = await judge(tagging, tag, digest, theirs);
    const verdict = judged === "diverged" && position >= 0 ? "behind" : judged;
    // The whole image catches up part of the way, and the carrier stays ahead of it.
    if (verdict === "behind" && !tagging.force && position > continued.indexOf(shortDigest(whole))) {
      return write(tagging, manifest, tag);
    }
    const move = async (): Promise<void> => {
      // The carrier would still count if it continues this checkpoint, so its tag is overwritten too.
      if (position >= 0) await repository.putManifest(manifest, LATEST_CARRIER);
      await write(tagging, manifest, tag);
    };
    if (verdict === "move") return move();
    if (tagging.force) {
      const displaced = await view.getManifest(theirs);
      if (displaced) {
        await view.putManifest(displaced, aliasOf(tag, theirs));
        outcomes.pushed.push({ tag: aliasOf(tag, theirs), digest: theirs });
      }
      return move();
    }
    if (verdict === "behind") return void outcomes.behind.push(tag);
    if (!numbered) await writeAlias(tagging, manifest, tag);
    outcomes.diverged.push({ tag, local: digest, remote: theirs, keptAs: numbered ?? aliasOf(tag, digest) });
  });
}
