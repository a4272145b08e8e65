import { join } from "node:path";
import { pointerTarget } from "../../extensions/git/linked.ts";
import { blobId, GitObjects, isObjectFile } from "../../extensions/git/objects.ts";
import { TrackedFiles } from "../../extensions/git/tracked.ts";
import { parentOf } from "../../fs/names.ts";
import { describeRepository } from "../../workspace/repositories.ts";
import type { Scan } from "../../workspace/scan.ts";
import type { SecretPolicy } from "./secret-policy.ts";

/** The git objects that a checkpoint is about to hold. Nothing is read until it is asked for. */
export class SavedGit {
  private readonly dir: string;
  private readonly scan: Scan;
  private readonly policy: SecretPolicy;
  private readonly repositories = new Map<string, TrackedFiles>();
  private unseenPaths: Set<string> | undefined;
  private opened: GitObjects | undefined;

  constructor(dir: string, scan: Scan, policy: SecretPolicy) {
    this.dir = dir;
    this.scan = scan;
    this.policy = policy;
  }

  isSaved(path: string): boolean {
    return this.scan.found.has(path) || this.unseen().has(path);
  }

  get objects(): GitObjects {
    if (this.opened) return this.opened;
    const files = new Map<string, string>();
    for (const path of this.unseen()) if (isObjectFile(path)) files.set(path, join(this.dir, path));
    for (const { path, type, source } of this.scan.found.values()) {
      if (type === "file" && isObjectFile(path)) files.set(path, source ?? join(this.dir, path));
    }
    this.opened = new GitObjects(files);
    return this.opened;
  }

  /** The ids of a file's staged and committed versions, in every repository that it lies in. */
  versionsOf(path: string): string[] {
    return this.repositoriesOf(path).flatMap(([root, tracked]) =>
      tracked.versionsOf(root === "" ? path : path.slice(root.length + 1)),
    );
  }

  /** The ids that git would give this content. */
  idsOf(path: string, content: Buffer): string[] {
    const hashes = new Set(this.repositoriesOf(path).map(([, { hash }]) => hash));
    return [...hashes].map((hash) => blobId(content, hash));
  }

  /** Dependency layers are left out: their listings are long, and nobody works in their repositories. */
  private unseen(): Set<string> {
    this.unseenPaths ??= new Set(
      this.scan.unseen.flatMap((shard) => (this.policy.guards(shard.layer) ? shard.entries().map((e) => e.path) : [])),
    );
    return this.unseenPaths;
  }

  private repositoriesOf(path: string): [root: string, tracked: TrackedFiles][] {
    const found: [string, TrackedFiles][] = [];
    for (let root = path; root !== ""; ) {
      root = parentOf(root);
      if (!this.isSaved(root === "" ? ".git" : `${root}/.git`)) continue;
      const worktree = join(this.dir, root);
      const tracked =
        this.repositories.get(root) ??
        new TrackedFiles(
          pointerTarget(worktree) ?? join(worktree, ".git"),
          describeRepository(this.dir, root).sha,
          this.objects,
        );
      this.repositories.set(root, tracked);
      found.push([root, tracked]);
    }
    return found;
  }
}
