export interface GraphNode {
  digest: string;
  parent?: string | undefined;
  /** Stands in for a parent that is missing. */
  ancestor?: string | undefined;
}

/** One line of the drawing: a checkpoint, or the place where lines of history part. */
export interface GraphRow<Node> {
  lanes: string;
  node?: Node;
}

/** Newest first, but never a parent before its child: two machines' clocks can disagree. */
function childrenFirst<Node extends GraphNode>(oldestFirst: Node[], byDigest: Map<string, Node>): Node[] {
  const placed = new Set<Node>();
  return oldestFirst
    .flatMap((node) => {
      const unplaced: Node[] = [];
      for (
        let next: Node | undefined = node;
        next && !placed.has(next);
        next = byDigest.get(next.ancestor ?? next.parent ?? "")
      ) {
        placed.add(next);
        unplaced.push(next);
      }
      return unplaced.reverse();
    })
    .reverse();
}

/** Draws history as git does, newest at the top. Each lane waits for the parent of the last checkpoint in it. */
export function drawGraph<Node extends GraphNode>(oldestFirst: Node[]): GraphRow<Node>[] {
  const byDigest = new Map(oldestFirst.map((node) => [node.digest, node]));
  const lanes: (string | undefined)[] = [];
  const rows: GraphRow<Node>[] = [];
  function trimLanes(): void {
    while (lanes.length > 0 && lanes.at(-1) === undefined) lanes.pop();
  }

  for (const node of childrenFirst(oldestFirst, byDigest)) {
    const first = lanes.indexOf(node.digest);
    const last = lanes.lastIndexOf(node.digest);
    if (last > first) {
      const cells = lanes.map((awaited, lane) => {
        if (lane < first || lane > last) return awaited ? "│ " : "  ";
        if (awaited !== node.digest) return awaited ? "│─" : "──";
        return lane === first ? "├─" : lane === last ? "╯ " : "┴─";
      });
      rows.push({ lanes: cells.join("").trimEnd() });
      for (let lane = first + 1; lane <= last; lane++) if (lanes[lane] === node.digest) lanes[lane] = undefined;
      trimLanes();
    }
    const own = [first, lanes.indexOf(undefined), lanes.length].find((lane) => lane >= 0) ?? 0;
    // No line is drawn to a parent that was pruned or never pulled.
    lanes[own] = byDigest.get(node.ancestor ?? node.parent ?? "")?.digest;
    const mark = lanes[own] ? "●" : "○";
    rows.push({ node, lanes: lanes.map((awaited, lane) => (lane === own ? mark : awaited ? "│" : " ")).join(" ") });
    trimLanes();
  }
  return rows;
}
