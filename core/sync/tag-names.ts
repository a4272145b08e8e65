import { PRE_OPEN } from "../history/tags.ts";
import { hexOf } from "../oci/spec.ts";

/** A tag that names different checkpoints here and on the remote. Neither was overwritten. */
export interface Divergence {
  tag: string;
  local: string;
  remote: string;
  /** The tag that the transferred checkpoint has on the receiving side instead. */
  keptAs: string;
}

/** `cp-N`, or its alias. These never move. */
export function isNumberTag(tag: string): boolean {
  return /^cp-\d+(-[0-9a-f]{8})?$/.test(tag);
}

/** Backups belong to one machine's directories, and travel only when they are asked for. */
export function isBackupTag(tag: string): boolean {
  return tag === PRE_OPEN || /^backup-\d+$/.test(tag);
}

/** What a checkpoint is called where `tag` is taken by another. */
export function aliasOf(tag: string, digest: string): string {
  const suffix = `-${hexOf(digest).slice(0, 8)}`;
  return tag.endsWith(suffix) ? tag : tag.slice(0, 128 - suffix.length) + suffix;
}

/** The tag that an alias stands for, or the tag itself. */
export function withoutAlias(tag: string, digest: string): string {
  return aliasOf(tag, digest) === tag ? tag.slice(0, -9) : tag;
}

/** The N of `cp-N`. */
export function numberOf(tag: string): number {
  return Number(tag.split("-")[1]);
}
