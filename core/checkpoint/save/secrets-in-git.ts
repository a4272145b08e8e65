import { join } from "node:path";
import type { PackedShard } from "../../archive/pack.ts";
import { secretDigest } from "../../archive/scrubber.ts";
import { isObjectFile, readBounded } from "../../extensions/git/objects.ts";
import { isOutside } from "../../format/entry.ts";
import type { FileInGit } from "../../format/label.ts";
import type { FileIndex, IndexedFileInGit } from "../../workspace/file-index.ts";
import type { Scan } from "../../workspace/scan.ts";
import { SavedGit } from "./saved-git.ts";
import type { SecretPolicy } from "./secret-policy.ts";
import type { Repack } from "./snapshot-plan.ts";

/** A shorter value, such as a weak password, could be in another file by chance. */
const MIN_COPIED_BYTES = 16;
/** How much of other files is searched for the origin of a copied value. */
const MAX_SEARCHED_BYTES = 16 * 1024 * 1024;
const MOST_NAMED = 5;
const QUOTES_COMMITS = /^((?:.*\/)?\.git\/(?:.*?\/)??)(logs\/.+|COMMIT_EDITMSG)$/s;
const MOST_COMMITS = 10;

type Findings = Pick<PackedShard, "credentials" | "scrubbed">;
type Blob = { id: string; text: string };

/** Git converts line endings on some checkouts. */
function comparable(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1").replaceAll("\r\n", "\n");
}

/**
 * Decides, for one save, which secrets stay as they are because the saved `.git` holds them anyway.
 * Every such verdict names its git objects, and lasts only while checkpoints hold those.
 */
export class SecretsInGit {
  /** Files to pack again although they are unchanged, because what git holds of them has changed. */
  readonly stale = new Set<string>();
  private readonly files = new Map<string, IndexedFileInGit>();
  /** Objects known to hold secrets. A build or a rename copies those to paths that git does not track. */
  private readonly origins = new Set<string>();
  private readonly announced: Map<string, IndexedFileInGit>;
  private readonly git: SavedGit;
  private readonly dir: string;
  private readonly index: FileIndex;
  private readonly strict: boolean;

  constructor(dir: string, scan: Scan, index: FileIndex, policy: SecretPolicy) {
    this.dir = dir;
    this.index = index;
    this.strict = policy.strict;
    this.git = new SavedGit(dir, scan, policy);
    this.announced = new Map(index.inGit?.map((file) => [file.path, file]));
    for (const file of index.inGit ?? []) {
      for (const { id } of file.objects) this.origins.add(id);
      if (scan.found.has(file.path)) this.confirm(file);
      else if (this.git.isSaved(file.path)) this.files.set(file.path, file);
    }
  }

  private confirm(file: IndexedFileInGit): void {
    // `git gc` moves objects to other files.
    const objects = file.objects.flatMap(({ id, file: before }) => {
      const now = this.git.isSaved(before) ? before : this.git.objects.fileOf(id);
      return now === undefined ? [] : { id, file: now };
    });
    if (this.strict || objects.length < file.objects.length) this.stale.add(file.path);
    else this.files.set(file.path, { ...file, objects });
  }

  /** A commit can put a sealed file into git without touching it. Returns whether `stale` grew. */
  reconsiderSealed(repacks: Repack[]): boolean {
    const sealed = this.index.sealed.filter(({ path, withheld }) => !withheld && !isOutside(path));
    if (this.strict || sealed.length === 0) return false;
    if (!repacks.some(({ items }) => items.some(({ path }) => isObjectFile(path)))) return false;
    const before = this.stale.size;
    for (const { path } of sealed) if (this.git.versionsOf(path).length > 0) this.stale.add(path);
    return this.stale.size > before;
  }

  /** For `PackItem.inGit`. */
  digestsOf(path: string): string[] | undefined {
    return this.files.get(path)?.digests;
  }

  /** Looks up in git what these shards masked or left out. Returns those that should be packed again without that. */
  review<Shard extends Findings>(shards: Shard[]): Shard[] {
    if (this.strict) return [];
    const again = new Set<Shard>();
    const unmatched: { shard: Shard; path: string; value: Uint8Array }[] = [];
    for (const shard of shards) {
      for (const { entry, content } of shard.credentials.filter(({ entry }) => !isOutside(entry.path))) {
        const lines = comparable(content).split("\n");
        const origin = this.blobsOf(entry.path, Buffer.from(content)).find(({ text }) => {
          const held = new Set(text.split("\n")).add("");
          return lines.every((line) => held.has(line));
        });
        if (origin && this.allow(entry.path, content, origin)) again.add(shard);
      }
      for (const { path, secrets } of shard.scrubbed.filter(({ path }) => !isOutside(path))) {
        const blobs = this.blobsOf(path, readBounded(join(this.dir, path)));
        for (const { value } of secrets) {
          const wanted = comparable(value);
          const origin = [...blobs, ...this.commitsQuotedIn(path, wanted)].find(({ text }) => text.includes(wanted));
          if (origin && this.allow(path, value, origin)) again.add(shard);
          else if (value.length >= MIN_COPIED_BYTES) unmatched.push({ shard, path, value });
        }
      }
    }
    const others = unmatched.length > 0 ? this.read([...this.origins], MAX_SEARCHED_BYTES) : [];
    for (const { shard, path, value } of unmatched) {
      const wanted = comparable(value);
      const origin = others.find(({ text }) => text.includes(wanted));
      if (origin && this.allow(path, value, origin)) again.add(shard);
    }
    return [...again];
  }

  /** For the file index. */
  result(): IndexedFileInGit[] {
    return [...this.files.values()];
  }

  /** Names the files that no earlier save has named. */
  note(): string | undefined {
    const isNews = ({ path, digests = [] }: IndexedFileInGit): boolean => {
      const earlier = this.announced.get(path);
      return !earlier || digests.length > (earlier.digests?.length ?? Infinity);
    };
    const paths = this.result().flatMap((file) => (isNews(file) ? file.path : []));
    if (paths.length === 0) return undefined;
    const more = paths.length > MOST_NAMED ? ` and ${paths.length - MOST_NAMED} more` : "";
    return (
      `What looks secret in ${paths.sort().slice(0, MOST_NAMED).join(", ")}${more} is in the git history, which is saved too, ` +
      "so it is not sealed. Rotate any that is real. `secrets.strict: true` in bento.yaml treats it like any other secret"
    );
  }

  /** The file's versions in git: the one with this very content if there is one, else the staged and committed ones. */
  private blobsOf(path: string, content: Buffer | undefined): Blob[] {
    const same = content ? this.read(this.git.idsOf(path, content), Infinity) : [];
    return same.length > 0 ? same : this.read(this.git.versionsOf(path), Infinity);
  }

  /** Git copies a commit's message to its logs and to COMMIT_EDITMSG. These are the commits that `value` may be from. */
  private commitsQuotedIn(path: string, value: string): Blob[] {
    const [, folder, name] = QUOTES_COMMITS.exec(path) ?? [];
    if (!name) return [];
    const isLog = name.startsWith("logs/");
    const log = readBounded(join(this.dir, isLog ? path : `${folder}logs/HEAD`))?.toString("latin1") ?? "";
    const lines = log.split("\n").filter((line) => (isLog ? line.includes(value) : line.includes("\tcommit")));
    const ids = lines.slice(-MOST_COMMITS).flatMap((line) => /^[\da-f]+ ([\da-f]+) /.exec(line)?.[1] ?? []);
    return this.read(ids, MAX_SEARCHED_BYTES);
  }

  private read(ids: string[], maxBytes: number): Blob[] {
    const blobs: Blob[] = [];
    let bytes = 0;
    for (const id of ids) {
      const content = bytes < maxBytes ? this.git.objects.read(id) : undefined;
      if (content) blobs.push({ id, text: comparable(content) });
      bytes += content?.length ?? 0;
    }
    return blobs;
  }

  private allow(path: string, secret: Uint8Array, { id }: Blob): boolean {
    const known = this.files.get(path);
    const { digests = [], objects }: IndexedFileInGit = known?.digests ? known : { path, objects: [] };
    const file = objects.find((object) => object.id === id)?.file ?? this.git.objects.fileOf(id);
    if (file === undefined) return false;
    const others: FileInGit["objects"] = objects.filter((object) => object.id !== id);
    const digest = secretDigest(secret);
    this.files.set(path, {
      path,
      objects: [...others, { id, file }],
      digests: digests.includes(digest) ? digests : [...digests, digest],
    });
    this.origins.add(id);
    return true;
  }
}
