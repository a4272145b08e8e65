import type { GitObjects } from "./objects.ts";

export interface Commit {
  id: string;
  subject: string;
}

interface Node extends Commit {
  parents: string[];
  time: number;
  isKept: boolean;
}

/** Bounds the walk where two histories have little in common. */
const MOST_VISITS = 20_000;

/** What `git rev-list TIPS --not KEPT` lists, newest first. Commits that cannot be read are left out. */
export function commitsOnlyIn(
  objects: Pick<GitObjects, "read">,
  tips: Iterable<string>,
  kept: Iterable<string>,
): Commit[] {
  const nodes = new Map<string, Node | undefined>();
  /** Oldest first. */
  const queue: Node[] = [];
  const visit = (id: string, isKept: boolean): void => {
    const known = nodes.get(id);
    if (nodes.has(id) && (!known || known.isKept || !isKept)) return;
    const node = known ?? readNode(objects, id);
    nodes.set(id, node);
    if (!node) return;
    node.isKept = isKept;
    queue.splice(queue.findLastIndex(({ time }) => time <= node.time) + 1, 0, node);
  };
  for (const id of kept) visit(id, true);
  for (const id of tips) visit(id, false);

  // A kept commit can still lead to a listed one while it is no older than that.
  let oldestListed = Infinity;
  for (let visits = 0; visits < MOST_VISITS; visits++) {
    const node = queue.pop();
    if (!node || (node.isKept && node.time < oldestListed && queue.every(({ isKept }) => isKept))) break;
    if (!node.isKept) oldestListed = Math.min(oldestListed, node.time);
    for (const parent of node.parents) visit(parent, node.isKept);
  }
  return [...nodes.values()]
    .filter((node): node is Node => node !== undefined && !node.isKept && node.time !== Infinity)
    .sort((a, b) => b.time - a.time)
    .map(({ id, subject }) => ({ id, subject }));
}

/** An annotated tag becomes a node with an infinite time, whose parent is what it tags. */
function readNode(objects: Pick<GitObjects, "read">, id: string): Node | undefined {
  const text = objects.read(id)?.toString() ?? "";
  const end = text.indexOf("\n\n");
  const header = end < 0 ? text : text.slice(0, end);
  const tagged = /^object ([\da-f]+)\n/.exec(header)?.[1];
  if (tagged) return { id, subject: "", parents: [tagged], time: Infinity, isKept: false };
  if (!header.startsWith("tree ")) return undefined;
  return {
    id,
    subject: end < 0 ? "" : (text.slice(end + 2).split("\n", 1)[0] ?? ""),
    parents: [...header.matchAll(/^parent ([\da-f]+)$/gm)].map(([, parent]) => parent as string),
    time: Number(/^committer .* (\d+) \S+$/m.exec(header)?.[1] ?? 0),
    isKept: false,
  };
}
