// A repository can forbid overwriting tags, and `latest` would then name the first checkpoint for ever. There, a tag
// moves by gaining a successor (`latest__1`, `latest__2`, …), and a marker tag tells readers to look for those.
import { BentoError } from "../../errors.ts";
import type { Operation } from "../../operation.ts";
import { putBytes, tagArtifact } from "../artifact.ts";
import { isFallbackTag } from "../referrers.ts";
import type { RawManifest, Repository } from "../repository.ts";
import { isDigest } from "../spec.ts";
import { TransientError } from "./retry.ts";

const MARKER = "bento-immutable-tags";
const MARKER_TYPE = "application/vnd.bento.immutable-tags.v1";
const SUCCESSOR = /^(.+)__([1-9]\d{0,14})$/;

/** A digest or a checkpoint's number. */
function neverMoves(ref: string): boolean {
  return isDigest(ref) || /^cp-\d+(-[0-9a-f]{8})?$/.test(ref);
}

/** Registries refuse an overwrite with 400, 403, 405, 409 or 412, each in its own words. */
function isRefusal(error: unknown): boolean {
  if (!(error instanceof BentoError) || error instanceof TransientError) return false;
  return error.code === "AUTH" || (error.code === "NETWORK" && !(error.cause instanceof TransientError));
}

/** The same repository, in which tags can be moved whether or not the registry allows it. */
export function withMovableTags(repository: Repository, { onNote }: Operation): Repository {
  let marked: Promise<boolean> | undefined;
  const isMarked = (): Promise<boolean> => {
    marked ??= repository.resolve(MARKER).then(Boolean, (error: unknown) => {
      marked = undefined;
      throw error;
    });
    return marked;
  };

  /** How often a tag has moved, and the tag that now stands for it. */
  async function lastMove(tag: string): Promise<{ moves: number; current: string }> {
    const moves = (await repository.listTags()).reduce((highest, name) => {
      const [, base, number] = SUCCESSOR.exec(name) ?? [];
      return base === tag ? Math.max(highest, Number(number)) : highest;
    }, 0);
    return { moves, current: moves === 0 ? tag : `${tag}__${moves}` };
  }

  async function read<T>(ref: string, lookUp: (ref: string) => Promise<T>): Promise<T> {
    if (neverMoves(ref)) return lookUp(ref);
    const [plain, hasMarker] = await Promise.all([lookUp(ref), isMarked()]);
    const current = hasMarker ? (await lastMove(ref)).current : ref;
    return current === ref ? plain : lookUp(current);
  }

  async function addSuccessor(manifest: RawManifest, tag: string): Promise<{ indexed: boolean }> {
    const { moves, current } = await lastMove(tag);
    const isThere = (await repository.resolve(current)) === manifest.digest;
    const result = isThere ? { indexed: false } : await repository.putManifest(manifest, `${tag}__${moves + 1}`);
    if (!(await isMarked())) {
      const content = await putBytes(repository, MARKER_TYPE, Buffer.from('{"version":1}'));
      await tagArtifact(withMovableTags(repository, {}), MARKER, MARKER_TYPE, content);
      marked = Promise.resolve(true);
    }
    if (!isFallbackTag(tag)) {
      onNote?.(`${repository.name} does not let ${tag} move. bento finds the new one; other tools need its cp-N tag.`);
    }
    return result;
  }

  return {
    ...repository,
    resolve: (tag) => read(tag, repository.resolve),
    getManifest: (ref, options) => read(ref, (current) => repository.getManifest(current, options)),
    async listTags() {
      const tags = await repository.listTags();
      if (!tags.includes(MARKER)) {
        marked ??= Promise.resolve(false);
        return tags;
      }
      marked = Promise.resolve(true);
      return [...new Set(tags.filter((tag) => tag !== MARKER).map((tag) => SUCCESSOR.exec(tag)?.[1] ?? tag))];
    },
    async putManifest(manifest, tag) {
      if (tag === undefined) return repository.putManifest(manifest);
      if (!neverMoves(tag) && (await isMarked()) && (await lastMove(tag)).moves > 0) return addSuccessor(manifest, tag);
      return repository.putManifest(manifest, tag).catch(async (error: unknown) => {
        const holder = isRefusal(error) ? await repository.resolve(tag) : undefined;
        // Some refuse even the manifest that the tag has.
        if (holder === manifest.digest) return { indexed: false };
        if (holder === undefined || neverMoves(tag) || tag === MARKER) throw error;
        return addSuccessor(manifest, tag).catch((cause: unknown) => Promise.reject(isRefusal(cause) ? error : cause));
      });
    },
  };
}
