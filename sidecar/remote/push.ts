import { existsSync } from "node:fs";
import { runHook } from "../../core/config/hooks.ts";
import { readManifest } from "../../core/history/attachments.ts";
import { isAutomaticTag, listCheckpoints } from "../../core/history/tags.ts";
import { blobsOf } from "../../core/oci/copy.ts";
import { numberVariable } from "../../core/oci/registry/retry.ts";
import type { Store } from "../../core/oci/store.ts";
import type { Env } from "../../core/operation.ts";
import { type RemoteMemory, withMemory } from "../../core/sync/memory.ts";
import { type PushResult, pushWorkspace } from "../../core/sync/sync.ts";
import { isNumberTag } from "../../core/sync/tag-names.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import { type Log, logFailure, noteOnce } from "../log.ts";
import { isPinTag, type Pins, pinName } from "../watch/pins.ts";
import type { Latest } from "./latest.ts";

/** How long other tools may see an older checkpoint than bento does. */
const WHOLE_IMAGE_SECONDS = 15 * 60;
const RETRY_MS = 60_000;

export interface SenderOptions {
  dir: string;
  env: Env;
  log: Log;
  remote: string;
  latest: Latest;
  pins: Pins;
  /** Called when `catchUp` has work to do. */
  onWholeImageDue(): void;
}

interface Name {
  tag: string;
  digest: string;
}

/** Sends checkpoints to the remote, with their hooks, pins and names. */
export class Sender {
  private readonly options: SenderOptions;
  private readonly onNote: (note: string) => void;
  /** The store's own record of these cannot be written on a full disk. */
  private readonly sent = new Set<string>();
  /** As `tag digest`. */
  private readonly sentNames = new Set<string>();
  private lastHead: string | undefined;
  /** The last head that was pushed before the store was deleted. */
  private lostHead: string | undefined;
  private readonly maxLagMs: number;
  /** Set while the remote has the head only as a carrier. */
  private carried: { head: string; dueAt: number; timer: NodeJS.Timeout } | undefined;

  constructor(options: SenderOptions) {
    this.options = options;
    this.onNote = noteOnce(options.log);
    this.maxLagMs = 1000 * numberVariable(options.env, "BENTO_WHOLE_IMAGE_INTERVAL", WHOLE_IMAGE_SECONDS);
  }

  /** Resolves to whether the remote got anything new. */
  async push(digest: string, isHead: boolean, signal: AbortSignal): Promise<boolean> {
    const { dir, env, log, remote, latest } = this.options;
    const operation = { env, signal, onNote: this.onNote };
    const { settings, store } = this.workspace();
    if (!isWhole(store, digest)) return false;
    // Checkpoints of a folder that has been deleted are pushed too, but hooks have nowhere to run.
    const hook = { dir, settings: existsSync(dir) ? settings : {}, variables: { BENTO_REMOTE: remote } };
    await runHook("pre_push", hook, operation);
    const results: PushResult[] = [];
    const send = async (digests: string[], asLatest: string | null, force = false): Promise<PushResult> => {
      const choices = { digests, latest: asLatest, force, remember: false, skipHooks: true, mayBeMissing: true };
      const result = await pushWorkspace({ ...operation, ...choices, dir, remote, mayCarry: this.maxLagMs > 0 });
      if (asLatest) this.noteCarried(asLatest, result.carriedSince && result.carriedSince + this.maxLagMs);
      for (const one of digests) this.sent.add(one);
      results.push(result);
      return result;
    };
    if (isHead) {
      // A slow hook can have let another save in.
      const { head: newest } = this.workspace();
      const head = newest && isWhole(store, newest) ? newest : digest;
      // First, so that no replacement finds a deletion on the remote without its pin.
      await this.sendPins((pinned) => send([pinned], null), signal);
      await latest.push(head, (force) => send(force ? [head] : [...new Set([head, digest])], head, force), signal);
      this.lastHead = head;
      await this.sendNames(await this.unsentNames(), (named) => send([named], null));
    } else {
      await send([digest], null);
    }
    const tags = results.flatMap(({ pushed }) => pushed.map(({ tag }) => tag));
    if (tags.length === 0) return false;
    const bytesSent = results.reduce((sum, result) => sum + result.bytesSent, 0);
    log.info({ digest, tags, bytesSent }, `Pushed ${tags.join(", ")}`);
    await runHook("post_push", hook, operation);
    return true;
  }

  /** Pushes the head as a whole image if it is only carried, and that is due or asked for `now`. It never throws. */
  async catchUp(signal: AbortSignal, now = false): Promise<void> {
    const { dir, env, log, remote } = this.options;
    if (!this.carried || (!now && Date.now() < this.carried.dueAt)) return;
    const { head } = this.carried;
    try {
      const operation = { env, signal, onNote: this.onNote };
      const choices = { digests: [head], latest: head, remember: false, skipHooks: true, mayBeMissing: true };
      const { pushed, bytesSent } = await pushWorkspace({ ...operation, ...choices, dir, remote });
      this.noteCarried(head, undefined);
      const tags = pushed.map(({ tag }) => tag);
      if (tags.length === 0) return;
      log.info({ digest: head, tags, bytesSent }, `Pushed ${tags.join(", ")} as a whole image`);
      const settings = existsSync(dir) ? this.workspace().settings : {};
      await runHook("post_push", { dir, settings, variables: { BENTO_REMOTE: remote } }, operation);
    } catch (error) {
      if (this.carried) this.noteCarried(head, Date.now() + RETRY_MS);
      if (signal.aborted && !now) return;
      logFailure(log, "warn", "The work is pushed, but tools other than bento may see an earlier checkpoint", error);
    }
  }

  private noteCarried(head: string, dueAt: number | undefined): void {
    clearTimeout(this.carried?.timer);
    this.carried = undefined;
    if (dueAt === undefined) return;
    // A timer can fire a little early.
    const timer = setTimeout(this.options.onWholeImageDue, Math.max(0, dueAt - Date.now()) + 100).unref();
    this.carried = { head, dueAt, timer };
  }

  /** What else went with the store cannot be told any more, so the remote's newest checkpoint is pinned. */
  noteStoreLost(): void {
    this.lostHead ??= this.lastHead;
  }

  /** The checkpoints in the store that the remote has. */
  async pushed(): Promise<Set<string>> {
    const { pushed } = await this.onRemote();
    // Without its name, the remote's retention would remove it.
    for (const { digest } of this.unsentPins()) pushed.delete(digest);
    return pushed;
  }

  /** The names that checkpoints got after they were pushed, as by `bento tag`. The next push of the head sends them. */
  async unsentNames(): Promise<Name[]> {
    const names = this.namesWhere((tag) => !isAutomaticTag(tag) && !isPinTag(tag));
    if (names.length === 0) return [];
    const { pushed, tags } = await this.onRemote();
    return names.filter(({ tag, digest }) => pushed.has(digest) && tags.get(tag)?.digest !== digest);
  }

  private unsentPins(): Name[] {
    return this.namesWhere(isPinTag);
  }

  /** Leaves out those that this sidecar has sent. */
  private namesWhere(isWanted: (tag: string) => boolean): Name[] {
    const { store, id } = this.workspace();
    return listCheckpoints(store, id)
      .flatMap(({ digest, tags }) => tags.filter(isWanted).map((tag) => ({ tag, digest })))
      .filter(({ tag, digest }) => !this.sentNames.has(`${tag} ${digest}`) && isWhole(store, digest));
  }

  private async onRemote(): Promise<{ pushed: Set<string>; tags: RemoteMemory["tags"] }> {
    const { store, id } = this.workspace();
    for (const digest of this.sent) if (!store.hasBlob({ digest })) this.sent.delete(digest);
    const tags = await withMemory(store, id, this.options.remote, async (memory) => memory.tags);
    const numbered = [...tags].flatMap(([tag, { digest }]) => (isNumberTag(tag) ? digest : []));
    return { pushed: new Set([...this.sent, ...numbered]), tags };
  }

  private async sendNames(names: Name[], send: (digest: string) => Promise<unknown>): Promise<void> {
    for (const { tag, digest } of names) {
      await send(digest);
      this.sentNames.add(`${tag} ${digest}`);
    }
  }

  private async sendPins(send: (digest: string) => Promise<unknown>, signal: AbortSignal): Promise<void> {
    const { log, latest, pins } = this.options;
    await pins.update().catch((error) => logFailure(log, "error", "Could not look for deletions", error));
    await this.sendNames(this.unsentPins(), send);
    const tag = this.lostHead && (await latest.name(this.lostHead, pinName, signal));
    if (tag) log.warn({ tag }, `The last checkpoint before the store was deleted is pinned on the remote as ${tag}`);
    this.lostHead = undefined;
  }

  private workspace(): Workspace {
    return loadWorkspace(this.options.dir, { env: this.options.env, mayBeMissing: true });
  }
}

/** False once it has been pruned, or deleted with the store. */
function isWhole(store: Store, digest: string): boolean {
  return store.hasBlob({ digest }) && blobsOf(readManifest(store, digest)).every((blob) => store.hasBlob(blob));
}
