// The three-way rule for a repository's refs. Like `divide`, it reads nothing.
import { type Refs, STASH, shortRefName } from "../../../extensions/git/refs.ts";

/** A commit or tag of the target's that loses its name to the source's. */
export interface DisplacedRef {
  /** The name that it had. */
  name: string;
  id: string;
  /** The name that it gets. */
  keptAs: string;
}

export interface RefDivision {
  /** The refs that stay as the target has them. */
  kept: string[];
  displaced: DisplacedRef[];
}

export function hasMoved(base: Refs, side: Refs): boolean {
  return base.branch !== side.branch || base.head !== side.head;
}

/** Whether the source's refs allow the target's HEAD and index to stay. */
export function mayKeepCheckout(base: Refs, ours: Refs, theirs: Refs): boolean {
  const { branch } = ours;
  return !hasMoved(base, theirs) && (branch === undefined || theirs.ids.get(branch) === base.ids.get(branch));
}

export function divideRefs(base: Refs, ours: Refs, theirs: Refs, keepsCheckout: boolean): RefDivision {
  const division: RefDivision = { kept: [], displaced: [] };
  const displace = (name: string, id: string): void => {
    // Flat, so that one such name is never a folder of another.
    const keptAs = `refs/bento/${shortRefName(name).replaceAll("/", "-")}-${id.slice(0, 7)}`;
    division.displaced.push({ name, id, keptAs });
  };
  const theirNew = [...theirs.ids].flatMap(([name, id]) => (base.ids.get(name) === id ? [] : name));
  const isBlocked = (name: string): boolean =>
    theirNew.some((other) => other === name || other.startsWith(`${name}/`) || name.startsWith(`${other}/`)) ||
    (base.ids.has(name) && !theirs.ids.has(name)) ||
    // The source's index belongs to its current branch.
    (!keepsCheckout && name === theirs.branch);
  for (const name of new Set([...base.ids.keys(), ...ours.ids.keys()])) {
    const id = ours.ids.get(name);
    if (name === STASH || id === base.ids.get(name) || id === theirs.ids.get(name)) continue;
    if (!isBlocked(name)) division.kept.push(name);
    else if (id !== undefined && !name.startsWith("refs/remotes/")) displace(name, id);
  }
  if (!keepsCheckout && ours.branch === undefined && ours.head && ![base.head, theirs.head].includes(ours.head))
    displace("HEAD", ours.head);

  const [before, own, other] = [base, ours, theirs].map(({ stashes }) => stashes.map(({ id }) => id)) as [
    string[],
    string[],
    string[],
  ];
  if (own.join() !== before.join() && other.join() === before.join()) division.kept.push(STASH);
  else for (const id of own) if (!before.includes(id) && !other.includes(id)) displace(STASH, id);
  return division;
}
