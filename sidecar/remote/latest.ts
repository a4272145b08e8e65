// Keeps the remote's `latest` on the work that a replacement should get, when others push there too.

import { hostname } from "node:os";
import { buffer } from "node:stream/consumers";
import { BentoError, messageOf, withBentoErrors } from "../../core/errors.ts";
import { parseConfig } from "../../core/format/label.ts";
import { LATEST, listCheckpoints } from "../../core/history/tags.ts";
import { parseRemote } from "../../core/oci/reference.ts";
import type { Repository } from "../../core/oci/repository.ts";
import { annotations } from "../../core/oci/spec.ts";
import type { Env } from "../../core/operation.ts";
import { withRemote } from "../../core/sync/carriers.ts";
import { parseCheckpointManifest } from "../../core/sync/fetch.ts";
import type { PushResult } from "../../core/sync/sync.ts";
import { aliasOf, type Divergence } from "../../core/sync/tag-names.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import { type Log, logFailure } from "../log.ts";
import { Absences } from "./absences.ts";
import { type Claim, readClaim, writeClaim } from "./claim.ts";
import { outranks, PATIENCE_MS, takesLatest } from "./precedence.ts";
import { IMPATIENT, type Inheritance } from "./restore.ts";
import { newStanding, readStanding, type Standing, writeStanding } from "./standing.ts";

/** Names the last work of a sidecar that stopped while it was set aside, so that its replacement finds it. */
const SET_ASIDE_TAG = "set-aside";

export interface LatestOptions {
  dir: string;
  env: Env;
  log: Log;
  remote: string;
  /** Of automatic checkpoints. */
  message: string;
  /** When the files last changed, in milliseconds since 1970. */
  changedAt(): number;
}

/** The head is on the remote, but `latest` names other work. */
interface SetAside extends Divergence {
  /** Who saved that work. */
  origin: string;
  since: number;
  /** Since when `latest` has stayed the same. */
  standingSince: number;
}

export class Latest {
  setAside: SetAside | undefined;
  /** Why the last look at the remote failed. */
  error: string | undefined;
  private readonly options: LatestOptions;
  private readonly absences = new Absences();
  private standing: Standing;
  private inheritance: Inheritance = { unpushed: [] };
  /** The origins of other sidecars whose claims were seen. */
  private readonly sidecars = new Set<string>();
  private isAnnounced = false;
  /** A later sidecar had ended when this one announced itself. */
  private mayRenew = false;
  /** What `latest` named at the last look. */
  private seen: string | undefined;
  /** What `latest` named when this sidecar last took it. */
  private displaced: string | undefined;

  constructor(options: LatestOptions) {
    this.options = options;
    this.standing = newStanding(options.remote, 0);
  }

  start(inheritance: Inheritance): void {
    const { remote } = this.options;
    const { beginning, predecessor } = inheritance;
    const workspace = this.workspace();
    const isNew = beginning === "empty" || (beginning === undefined && this.hasArrived(workspace));
    const since = beginning === "apart" ? 0 : Math.max(Date.now(), (predecessor?.since ?? 0) + 1);
    const earlier = isNew ? undefined : readStanding(workspace, remote);
    this.standing = earlier ?? newStanding(remote, since, beginning === "empty");
    this.inheritance = inheritance;
    if (predecessor) this.sidecars.add(predecessor.origin);
    if (!earlier) writeStanding(workspace, this.standing);
  }

  /** Why a replacement would not get this sandbox's work. */
  get problem(): BentoError | undefined {
    if (!this.setAside) return undefined;
    const { origin, keptAs } = this.setAside;
    const { remote } = this.options;
    const message = `A replacement would restore other work, from ${origin}; this work is in ${keptAs}`;
    return new BentoError("DIVERGED", message, {
      hint: `\`bento open ${remote}:${keptAs}\` gets it. Give sandboxes that run side by side a remote each.`,
    });
  }

  /** Pushes the head as `latest` with `send`, by force if it should displace another history. */
  async push(head: string, send: (force: boolean) => Promise<PushResult>, signal: AbortSignal): Promise<void> {
    // A checkpoint that was only restored here is no reason to displace another.
    const isOwn = head !== this.inheritance.restored;
    if (isOwn && !this.isAnnounced) await this.connect(signal, (repository) => this.announce(repository));
    const result = await this.contacting(() => send(false));
    const diverged = result.diverged.find(({ tag }) => tag === LATEST);
    if (diverged && isOwn) return this.connect(signal, (repository) => this.contest(repository, diverged, send));
    if (this.setAside) this.options.log.info({}, "A replacement would restore this sandbox's work again");
    this.setAside = undefined;
    if (diverged || result.behind.includes(LATEST)) return;
    this.seen = head;
    if (isOwn && this.mayRenew) await this.connect(signal, (repository) => this.renew(repository));
  }

  /** Looks at the remote, and resolves to whether the head should be pushed again. It never throws. */
  async hasMoved(signal: AbortSignal): Promise<boolean> {
    try {
      const before = this.seen;
      this.seen = await this.connect(signal, (repository) => repository.resolve(LATEST), IMPATIENT);
      const { standingSince = Infinity } = this.setAside ?? {};
      const isOverdue = Date.now() - standingSince >= PATIENCE_MS && this.options.changedAt() > standingSince;
      return this.seen !== before || isOverdue;
    } catch (error) {
      if (!signal.aborted) this.error = messageOf(error);
      return false;
    }
  }

  /** Looks at the checkpoints that can be another sidecar's newest, the likeliest first. */
  others<T>(signal: AbortSignal, look: (digests: string[], repository: Repository) => Promise<T>): Promise<T> {
    const find = async (repository: Repository): Promise<T> => {
      const named = await Promise.all([SET_ASIDE_TAG, LATEST].map((tag) => repository.resolve(tag)));
      const { restored } = this.inheritance;
      return look(
        [...named, this.displaced].flatMap((digest) => (digest && digest !== restored ? digest : [])),
        repository,
      );
    };
    return this.connect(signal, find, IMPATIENT);
  }

  noteRestored(digest: string): void {
    this.inheritance = { ...this.inheritance, restored: digest };
  }

  /** Gives a name on the remote to a checkpoint that is there. */
  name(digest: string, nameOf: (sequence: string) => string, signal: AbortSignal): Promise<string | undefined> {
    return this.connect(signal, async (repository) => {
      const raw = await repository.getManifest(digest);
      if (!raw) return undefined;
      const wanted = nameOf(parseCheckpointManifest(raw, digest).annotations?.[annotations.sequence] ?? "0");
      const tag = ((await repository.resolve(wanted)) ?? digest) === digest ? wanted : aliasOf(wanted, digest);
      await repository.putManifest(raw, tag);
      return tag;
    });
  }

  /** Tells the others that this sidecar has stopped, or names its work so that no retention removes it. */
  async end(signal: AbortSignal): Promise<void> {
    const { setAside } = this;
    const endClaim = async (repository: Repository): Promise<void> => {
      if ((await readClaim(repository))?.id === this.standing.id) await this.write(repository, Date.now());
    };
    try {
      if (setAside) await this.connect(signal, (repository) => nameSetAside(repository, setAside.local));
      else if (this.isAnnounced) await this.connect(signal, endClaim, IMPATIENT);
    } catch (error) {
      logFailure(this.options.log, "debug", "Could not tell the remote of the end", error);
    }
  }

  /** Whether the head was saved elsewhere, as when a migration has just brought it. */
  private hasArrived({ store, id, head }: Workspace): boolean {
    return listCheckpoints(store, id).find(({ digest }) => digest === head)?.origin !== this.claim().origin;
  }

  private async announce(repository: Repository): Promise<void> {
    const holder = await this.holder(repository);
    if (outranks(this.claim(), holder)) await this.write(repository);
    else this.mayRenew = !holder || holder.ended !== undefined;
    this.isAnnounced = true;
  }

  /** Makes this the latest sidecar to have taken up the work. */
  private async renew(repository: Repository): Promise<void> {
    const holder = await this.holder(repository);
    this.standing = { ...this.standing, since: Math.max(Date.now(), (holder?.since ?? 0) + 1) };
    writeStanding(this.workspace(), this.standing);
    await this.write(repository);
    this.mayRenew = false;
  }

  private async contest(
    repository: Repository,
    diverged: Divergence,
    send: (force: boolean) => Promise<PushResult>,
  ): Promise<void> {
    const { log, message, changedAt } = this.options;
    const [holder, theirs] = await Promise.all([this.holder(repository), describe(repository, diverged.remote)]);
    const { origin } = theirs;
    const now = Date.now();
    const earlier = this.setAside;
    const standingSince = earlier?.remote === diverged.remote ? earlier.standingSince : now;
    const isRelated = theirs.workspaceId === this.workspace().id || (this.standing.isFromRemote && theirs.workspaceId);
    const takes =
      diverged.remote === this.inheritance.lostHead ||
      takesLatest({
        own: this.claim(),
        holder,
        isUnrelated: !isRelated,
        isAutomatic: theirs.message === message || this.sidecars.has(origin) || origin === this.claim().origin,
        standingSince,
        changedAt: changedAt(),
        wasAway: (time) => this.absences.includes(time),
        now,
      });
    if (!takes) {
      this.seen = diverged.remote;
      this.setAside = { ...diverged, origin, since: earlier?.since ?? now, standingSince };
      if (!earlier) logFailure(log, "error", "The remote has another history", this.problem);
      return;
    }
    if (!outranks(this.claim(), holder)) await this.renew(repository);
    else if (holder?.id !== this.standing.id) await this.write(repository);
    await send(true);
    [this.seen, this.setAside, this.displaced] = [diverged.local, undefined, diverged.remote];
    if (diverged.remote === this.inheritance.lostHead) return;
    const keptAs = aliasOf(LATEST, diverged.remote);
    log.warn(
      { keptAs, hint: `\`bento open ${this.options.remote}:${keptAs} DIR\` gets it.` },
      `This sandbox's work is now "latest". What ${origin} had pushed meanwhile is not in it, and is kept as ${keptAs}`,
    );
  }

  private async holder(repository: Repository): Promise<Claim | undefined> {
    const holder = await readClaim(repository);
    if (holder) this.sidecars.add(holder.origin);
    return holder;
  }

  private claim(): Claim {
    return { id: this.standing.id, origin: `${hostname()}:${this.options.dir}`, since: this.standing.since };
  }

  private async write(repository: Repository, ended?: number): Promise<void> {
    try {
      await writeClaim(repository, { ...this.claim(), ended });
    } catch (error) {
      // A registry that refuses the claim, such as one with immutable tags, may still take checkpoints.
      if (!(error instanceof BentoError) || error.code === "NETWORK") throw error;
      logFailure(this.options.log, "debug", "Could not write the claim", error);
    }
  }

  private connect<T>(
    signal: AbortSignal,
    work: (repository: Repository) => Promise<T>,
    defaults: Env = {},
  ): Promise<T> {
    const operation = { env: { ...defaults, ...this.options.env }, signal };
    const remote = parseRemote(this.options.remote);
    return this.contacting(() => withBentoErrors(() => withRemote(remote, "push", operation, work)));
  }

  private async contacting<T>(work: () => Promise<T>): Promise<T> {
    try {
      const result = await work();
      this.absences.noteContact(true);
      this.error = undefined;
      return result;
    } catch (error) {
      if (error instanceof BentoError && error.code === "NETWORK") this.absences.noteContact(false);
      throw error;
    }
  }

  private workspace(): Workspace {
    return loadWorkspace(this.options.dir, { env: this.options.env, mayBeMissing: true });
  }
}

async function nameSetAside(repository: Repository, digest: string): Promise<void> {
  const raw = await repository.getManifest(digest);
  if (raw) for (const tag of [aliasOf(LATEST, digest), SET_ASIDE_TAG]) await repository.putManifest(raw, tag);
}

/** Who saved what `latest` names. An image that is no checkpoint has no workspace. */
async function describe(
  repository: Repository,
  digest: string,
): Promise<{ origin: string; message?: string | undefined; workspaceId?: string | undefined }> {
  const unknown = { origin: "elsewhere" };
  const raw = await repository.getManifest(digest);
  try {
    if (!raw) return unknown;
    const manifest = parseCheckpointManifest(raw, LATEST);
    const { label } = parseConfig(await buffer(repository.readBlob(manifest.config)), `The config of ${LATEST}`);
    const origin = manifest.annotations?.[annotations.origin] ?? unknown.origin;
    return { origin, message: label.message, workspaceId: label.workspaceId };
  } catch (error) {
    if (error instanceof BentoError && ["USAGE", "CORRUPT", "LIMIT"].includes(error.code)) return unknown;
    throw error;
  }
}
