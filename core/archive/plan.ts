import { BentoError } from "../errors.ts";
import { byPath, type Entry } from "../format/entry.ts";
import { BLOCK } from "./tar-header.ts";

/** Docker allows 125 layers, base image included. */
export const MAX_SHARDS = 64;
/** A first save stops here, and leaves the rest for files that turn out to change. */
const PLANNED_SHARDS = 56;

const KIB = 1024;
const MIB = 1024 * KIB;
/** A shard up to this size is repacked whole; from a larger one, edited files move out. */
const SMALL_SHARD = 256 * KIB;
const SMALLEST_HOT_SHARD = 96 * KIB;
const SMALLEST_COLD_SHARD = 4 * MIB;
const LARGE_FILE = 16 * MIB;
const LARGE_EDITED_FILE = MIB;
const MOST_LONE_FILES = 12;
/** How many more shards source gets than dependencies of the same size. */
const HOT_WEIGHT = 10;
const COLD_LAYERS = new Set(["deps", "build-cache", "agent"]);
const GIT_KIND = "\0git";

export interface Member extends Pick<Entry, "path" | "size" | "hardLinkTo"> {
  layer: string;
}

/** The files of one shard to be. */
export interface Group<M extends Member, Base> {
  layer: string;
  members: M[];
  /** The parent checkpoint's shard that these files were in. */
  base?: Base | undefined;
  /** Whether `base` can be taken as it is. */
  reusable: boolean;
}

export interface Inherited<M extends Member, Base> extends Group<M, Base> {
  /** The members known to have changed. */
  edited: Set<M>;
}

export function bytesOf(members: Member[]): number {
  return members.reduce((sum, member) => sum + member.size + BLOCK, 0);
}

/** Git's own files change at other times than the source beside them, so the two never share a shard by choice. */
function kindOf({ layer, path }: Member): string {
  return path.includes(".git/") && `/${path}`.includes("/.git/") ? layer + GIT_KIND : layer;
}

function isHot(kind: string): boolean {
  return !COLD_LAYERS.has(kind) && !kind.endsWith(GIT_KIND);
}

function heatOf(kind: string): number {
  return isHot(kind) ? HOT_WEIGHT : 1;
}

/**
 * Decides which files share a shard. Boundaries are inherited, so that unchanged shards are reused.
 * `reserved` shards exist besides these, and count towards the limit.
 */
export function planShards<M extends Member, Base>(
  inherited: Inherited<M, Base>[],
  added: M[],
  reserved = 0,
): Group<M, Base>[] {
  const groups: Group<M, Base>[] = [];
  const loose = [...added];
  const edited = new Set<M>();
  for (const shard of inherited) {
    const splits = shard.edited.size > 0 && shard.members.length > 1 && bytesOf(shard.members) > SMALL_SHARD;
    const members = splits ? shard.members.filter((member) => !shard.edited.has(member)) : shard.members;
    for (const member of splits ? shard.edited : []) {
      loose.push(member);
      edited.add(member);
    }
    if (members.length > 0) groups.push({ layer: shard.layer, members, base: shard.base, reusable: shard.reusable });
  }

  const alone = new Set(
    loose
      .filter((member) => !member.hardLinkTo && member.size >= (edited.has(member) ? LARGE_EDITED_FILE : LARGE_FILE))
      .sort((a, b) => b.size - a.size)
      .slice(0, MOST_LONE_FILES),
  );
  for (const member of alone) groups.push({ layer: member.layer, members: [member], reusable: false });
  const pools = groupBy(
    loose.filter((member) => !alone.has(member)),
    kindOf,
  );
  placePools(pools, groups, PLANNED_SHARDS - reserved - groups.length);
  while (groups.length + reserved > MAX_SHARDS) mergeCheapestPair(groups);
  return groups;
}

function placePools<M extends Member, Base>(pools: Map<string, M[]>, groups: Group<M, Base>[], spare: number): void {
  const weightOf = (kind: string, members: M[]): number => Math.sqrt(bytesOf(members)) * heatOf(kind);
  const totalWeight = [...pools].reduce((sum, [kind, members]) => sum + weightOf(kind, members), 0);
  for (const [kind, members] of pools) {
    const bytes = bytesOf(members);
    const host = groups.find(
      (group) =>
        !group.reusable && kindOf(group.members[0] as M) === kind && bytesOf(group.members) + bytes <= SMALL_SHARD,
    );
    if (host) {
      host.members = host.members.concat(members);
      continue;
    }
    const share = Math.floor((spare * weightOf(kind, members)) / totalWeight);
    // A large new folder gets its shards even when none are spare; merging makes room.
    const needed = Math.min(20, Math.ceil(bytes / LARGE_FILE));
    const useful = Math.ceil(bytes / (isHot(kind) ? SMALLEST_HOT_SHARD : SMALLEST_COLD_SHARD));
    for (const part of cut(members, Math.min(useful, Math.max(share, needed)))) {
      groups.push({ layer: (part[0] as M).layer, members: part, reusable: false });
    }
  }
}

/** Cuts files, in path order, into at most `count` runs of like size. Hard links stay with their first name. */
function cut<M extends Member>(members: M[], count: number): M[][] {
  members.sort(byPath);
  const families = members.some(({ hardLinkTo }) => hardLinkTo !== undefined)
    ? groupBy(members, (member) => member.hardLinkTo ?? member.path).values()
    : members.map((member) => [member]);
  const parts: M[][] = [];
  let left = bytesOf(members);
  let room = 0;
  for (const family of families) {
    const bytes = bytesOf(family);
    if (parts.length === 0 || (room < bytes / 2 && parts.length < count)) {
      room = left / (count - parts.length);
      parts.push([]);
    }
    for (const member of family) parts.at(-1)?.push(member);
    room -= bytes;
    left -= bytes;
  }
  return parts;
}

function mergeCheapestPair<M extends Member, Base>(groups: Group<M, Base>[]): void {
  const sized = groups.map((group) => ({ group, bytes: bytesOf(group.members) })).sort((a, b) => a.bytes - b.bytes);
  for (const keyOf of [kindOf, (member: Member): string => member.layer]) {
    const [cheapest] = [...groupBy(sized, ({ group }) => keyOf(group.members[0] as M)).values()]
      .flatMap(([a, b]) =>
        a && b
          ? [{ a: a.group, b: b.group, bytes: (a.bytes + b.bytes) * heatOf(kindOf(a.group.members[0] as M)) }]
          : [],
      )
      .sort((x, y) => x.bytes - y.bytes);
    if (!cheapest) continue;
    const { a, b } = cheapest;
    groups[groups.indexOf(b)] = { layer: b.layer, members: b.members.concat(a.members), reusable: false };
    groups.splice(groups.indexOf(a), 1);
    return;
  }
  throw new BentoError("LIMIT", `A checkpoint holds at most ${MAX_SHARDS} layers`, {
    hint: "Combine some of the layers in bento.yaml.",
  });
}

export function groupBy<T, Key>(items: T[], keyOf: (item: T) => Key): Map<Key, T[]> {
  const groups = new Map<Key, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
