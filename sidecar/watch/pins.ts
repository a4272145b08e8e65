// Names the last checkpoint before a mass deletion, because retention keeps what has a name.
import { BentoError, toBentoError } from "../../core/errors.ts";
import { type Checkpoint, loadCheckpoint } from "../../core/format/manifest.ts";
import { readIfPresent, writeFileAtomic } from "../../core/fs/atomic.ts";
import { lossBetween } from "../../core/history/deletion.ts";
import { withTags } from "../../core/history/tags.ts";
import type { Store } from "../../core/oci/store.ts";
import type { Env } from "../../core/operation.ts";
import { directoryKey } from "../../core/workspace/directory-record.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import type { SidecarStatus } from "../control/protocol.ts";
import { type Log, logFailure } from "../log.ts";

/** Deletions in a row of checkpoints count as one for this long, since a save can fall into the middle of one. */
const RUN_MS = 10 * 60_000;
/** After the same files have gone this often, as a build's do, one further pin moves along. */
const PINS_PER_SERIES = 3;

export function pinName(sequence: number | string): string {
  return `before-deletion-${sequence}`;
}

export function isPinTag(tag: string): boolean {
  return /^before-deletion-\d+(-again)?$/.test(tag);
}

/** Checkpoints in a row that each lost files. */
interface Run {
  start: Checkpoint;
  startedAt: number;
  isPinned: boolean;
  /** Whether files were written since the start or the last pin, so that a later checkpoint is worth a pin too. */
  hasGains: boolean;
}

export class Pins {
  last: SidecarStatus["lastPin"];
  private readonly context: { dir: string; env: Env; log: Log };
  /** By tag, the pins that a full disk keeps out of the index. */
  private readonly unwritten = new Map<string, Checkpoint>();
  /** The number of the last checkpoint that was compared with its parent. */
  private examined: number | undefined;
  private run: Run | undefined;
  private series: { tag: string; count: number; paths: Set<string> } | undefined;
  private turns: Promise<unknown> = Promise.resolve();

  constructor(context: { dir: string; env: Env; log: Log }) {
    this.context = context;
  }

  /** Pins what the checkpoints since the last call need. Returns the digests that need a pin and have none yet. */
  update(): Promise<string[]> {
    const turn = this.turns.then(async () => {
      const { dir, env } = this.context;
      const workspace = loadWorkspace(dir, { env, mayBeMissing: true });
      await this.examineAndPin(workspace).catch((error) => {
        if (toBentoError(error).code !== "DISK_FULL") throw error;
      });
      return [...this.unwritten.values()].map(({ digest }) => digest);
    });
    this.turns = turn.catch(() => {});
    return turn;
  }

  private async examineAndPin({ dir, store, id, head }: Workspace): Promise<void> {
    const cursorPath = store.statePath("sidecars", `${directoryKey(dir)}-${id}.examined`);
    this.examined ??= Number(readIfPresent(cursorPath)?.toString()) || 0;
    const [before, pending] = [this.examined, this.unwritten.size];
    for (let line = unexamined(store, head, before); line.length > 1; line = line.slice(1)) {
      const [parent, child] = line as [Checkpoint, Checkpoint];
      await this.examine(store, parent, child).catch((error) => {
        if (!(error instanceof BentoError && error.code === "CORRUPT")) throw error;
        logFailure(this.context.log, "warn", `Cannot tell what cp-${child.label.checkpoint} deleted`, error);
      });
      this.examined = child.label.checkpoint ?? 0;
    }
    for (const [tag, checkpoint] of this.unwritten) {
      if (store.hasBlob(checkpoint)) await store.layout(id).update((entries) => withTags(entries, checkpoint, [tag]));
      this.unwritten.delete(tag);
    }
    if (this.examined > before || pending > 0) writeFileAtomic(cursorPath, String(this.examined), { durable: false });
  }

  private async examine(store: Store, parent: Checkpoint, child: Checkpoint): Promise<void> {
    const step = await lossBetween(store, parent, child);
    const at = Date.parse(child.label.created ?? "");
    if (step.paths.length === 0 || !this.run || at - this.run.startedAt > RUN_MS || !isWhole(store, this.run.start)) {
      this.run = step.paths.length > 0 ? { start: parent, startedAt: at, isPinned: false, hasGains: false } : undefined;
    }
    const { run } = this;
    if (!run) return;
    if (!run.isPinned) {
      const loss = run.start.digest === parent.digest ? step : await lossBetween(store, run.start, child);
      if (loss.isMass) this.pin(run.start, loss.paths);
      run.isPinned = loss.isMass;
    }
    if (step.isMass && run.hasGains) {
      this.pin(parent, step.paths);
      run.hasGains = false;
    }
    run.hasGains ||= step.hasGains;
  }

  private pin(checkpoint: Checkpoint, paths: string[]): void {
    const earlier = this.series;
    const count = earlier && paths.every((path) => earlier.paths.has(path)) ? earlier.count + 1 : 1;
    const moves = earlier !== undefined && count > PINS_PER_SERIES;
    const own = moves ? earlier.tag : pinName(checkpoint.label.checkpoint ?? 0);
    const tag = moves ? `${own}-again` : own;
    this.series = { tag: own, count, paths: count > 1 && earlier ? earlier.paths : new Set(paths) };
    this.unwritten.set(tag, checkpoint);
    this.last = { tag, digest: checkpoint.digest, files: paths.length, at: new Date().toISOString() };
    const what = paths.length === 1 ? `${paths[0]} was` : `${paths.length} files were`;
    this.context.log.warn(
      { tag, examples: paths.slice(0, 10), hint: `To go back: bento open ${tag}` },
      `${what} deleted or emptied. The checkpoint before that is pinned as ${tag}`,
    );
  }
}

function isWhole(store: Store, { shards }: Checkpoint): boolean {
  return shards.every((shard) => store.hasBlob(shard));
}

/** The head's line from the last examined checkpoint on, oldest first, as far as the store has it whole. */
function unexamined(store: Store, head: string | undefined, examined: number): Checkpoint[] {
  const line: Checkpoint[] = [];
  for (let digest = head; digest && store.hasBlob({ digest }); ) {
    const checkpoint = loadIfIntact(store, digest);
    if (!checkpoint || !isWhole(store, checkpoint)) break;
    line.unshift(checkpoint);
    digest = (checkpoint.label.checkpoint ?? 0) > examined ? checkpoint.label.parentCheckpoint : undefined;
  }
  return line;
}

function loadIfIntact(store: Store, digest: string): Checkpoint | undefined {
  try {
    return loadCheckpoint(store, digest);
  } catch (error) {
    if (error instanceof BentoError && error.code === "CORRUPT") return undefined;
    throw error;
  }
}
