// Watching, pruning and pushing one workspace: what `watch` and the sidecar have in common.
import { setTimeout as sleep } from "node:timers/promises";
import type { SaveOptions, SaveResult } from "../core/checkpoint/save/types.ts";
import { BentoError, toBentoError } from "../core/errors.ts";
import type { Env, Operation } from "../core/operation.ts";
import { version } from "../core/version.ts";
import type { Workspace } from "../core/workspace/workspace.ts";
import type { Counters } from "./control/http.ts";
import type { SaveRequest, SidecarStatus } from "./control/protocol.ts";
import { type Log, logFailure } from "./log.ts";
import { DEFAULT_DEBOUNCE_MS, DEFAULT_MAX_WAIT_MS, DEFAULT_MESSAGE, type SidecarOptions } from "./options.ts";
import { Latest } from "./remote/latest.ts";
import { Predecessor, type PredecessorOptions } from "./remote/predecessor.ts";
import { remotePruner } from "./remote/prune.ts";
import { Sender } from "./remote/push.ts";
import { Pusher } from "./remote/pusher.ts";
import type { Inheritance } from "./remote/restore.ts";
import { sealedSystemWarning, sealedWarning } from "./remote/secrets.ts";
import { Housekeeping } from "./watch/housekeeping.ts";
import { Pins } from "./watch/pins.ts";
import { resumeWithoutSettingsFiles } from "./watch/stashed-settings.ts";
import { SystemSaver } from "./watch/system-saver.ts";
import { Watcher } from "./watch/watcher.ts";
import { freezeWriters } from "./workload/freeze-writers.ts";

const FINAL_RETRY_MS = 500;
/** The remote is looked at often while the sandbox that this one replaces may still push, and seldom afterwards. */
const LOOK = { oftenMs: 3_000, oftenForMs: 150_000, seldomMs: 60_000 };

export class Checkpointer {
  readonly counters: Counters = { saves: 0, saveFailures: 0, pushes: 0, pushFailures: 0, storeBytes: 0 };
  state: SidecarStatus["state"] = "starting";
  private readonly workspace: Workspace;
  private readonly remote: string | undefined;
  private readonly log: Log;
  private readonly watcher: Watcher;
  private readonly pusher: Pusher | undefined;
  private readonly housekeeping: Housekeeping;
  private readonly warnOfSealed: ReturnType<typeof sealedWarning>;
  private readonly warnOfSealedSystem: ReturnType<typeof sealedSystemWarning>;
  private lastSave: SidecarStatus["lastSave"];
  private readonly pins: Pins;
  private readonly sender: Sender | undefined;
  private readonly latest: Latest | undefined;
  private system: SystemSaver | undefined;
  private readonly systemEveryMs: number;
  /** For the saves that the sidecar makes outside its schedule. */
  private readonly unattended: Omit<SaveOptions, "dir">;
  private predecessor: Predecessor | undefined;
  private readonly following: Omit<PredecessorOptions, "claim"> | undefined;
  private lease: NodeJS.Timeout | undefined;
  /** Runs requested and final pushes one at a time. */
  private turns: Promise<unknown> = Promise.resolve();

  constructor(workspace: Workspace, options: SidecarOptions, env: Env, log: Log) {
    const { dir, settings } = workspace;
    const { counters } = this;
    const message = options.message ?? settings.watch?.message ?? DEFAULT_MESSAGE;
    const configuredDebounce = settings.watch?.debounce === undefined ? undefined : settings.watch.debounce * 1000;
    const debounceMs = options.debounce ?? configuredDebounce ?? DEFAULT_DEBOUNCE_MS;
    const skipSecretScan = options.skipSecretScan ?? settings.watch?.skip_secret_scan ?? false;
    this.workspace = workspace;
    this.unattended = { message, skipSecretScan, unattended: true, skipHooks: true };
    this.systemEveryMs = options.maxWait ?? DEFAULT_MAX_WAIT_MS;
    this.remote = options.remote;
    this.log = log;
    this.warnOfSealed = sealedWarning(env, log);
    this.warnOfSealedSystem = sealedSystemWarning(workspace.store, env, log);
    // A migration has opened the files by now. A restore comes later, and does the same.
    resumeWithoutSettingsFiles(dir, env);
    const pins = new Pins({ dir, env, log });
    const common = options.remote === undefined ? undefined : { dir, env, log, remote: options.remote };
    const latest = common && new Latest({ ...common, message, changedAt: () => this.watcher.schedule.changedAt });
    const sender =
      common && latest && new Sender({ ...common, latest, pins, onWholeImageDue: () => this.pusher?.repeatHead() });
    const pushed = sender && (() => sender.pushed());
    this.pins = pins;
    this.latest = latest;
    this.following = common && latest && { ...common, latest, allowExternal: options.allowExternal };
    this.sender = sender;
    this.housekeeping = new Housekeeping({ dir, env, log, counters, pins, pushed, maxStoreBytes: options.maxStore });
    this.watcher = new Watcher({
      dir,
      env,
      log,
      counters,
      message,
      debounceMs,
      maxWaitMs: options.maxWait ?? Math.max(DEFAULT_MAX_WAIT_MS, debounceMs),
      skipSecretScan,
      freezeWriters: options.isWatch ? undefined : freezeWriters,
      onSaved: (result, since) => this.noteSaved(result, since),
      makeRoom: (signal) => this.housekeeping.makeRoom(signal),
      onStoreLost: () => sender?.noteStoreLost(),
      onIdle: async (head) => {
        await this.housekeeping.run();
        // Another command may have saved or opened here.
        if (head) this.pusher?.offer(head, Date.now());
        await this.offerNames();
      },
    });
    if (!common || !sender) return;
    const pruneRemote = options.pruneRemote ? remotePruner({ ...common, message }) : undefined;
    this.pusher = new Pusher({
      log,
      counters,
      push: (digest, isHead, signal) => sender.push(digest, isHead, signal),
      between: async (caughtUp, signal) => {
        await sender.catchUp(signal);
        await this.housekeeping.run();
        if (caughtUp) await pruneRemote?.(signal);
      },
    });
  }

  start(inheritance: Inheritance, firstScanInMs: number): void {
    if (this.state !== "starting") return;
    this.latest?.start(inheritance);
    for (const digest of inheritance.unpushed) this.pusher?.offer(digest, Date.now());
    this.resume(firstScanInMs);
    const { predecessor: claim } = inheritance;
    if (this.following && claim && claim.ended === undefined)
      this.predecessor = new Predecessor({ ...this.following, claim });
    void this.watchRemote(this.predecessor ? LOOK.oftenForMs : 0);
  }

  /** From now on, system changes are saved too: at intervals, on request and at the end. */
  carrySystem(facts: () => SaveRequest["system"]): void {
    this.system = new SystemSaver({
      log: this.log,
      everyMs: this.systemEveryMs,
      facts,
      state: () => this.state,
      save: (request) => this.watcher.save({ ...this.unattended, ...request }),
    });
    void this.system.saveAtIntervals();
  }

  status(): SidecarStatus {
    const { unsavedSince } = this.watcher.schedule;
    const asText = (time: number | undefined): string | undefined => (time ? new Date(time).toISOString() : undefined);
    const { setAside, problem } = this.latest ?? {};
    const pushError = this.pusher?.error ?? problem?.message ?? this.latest?.error;
    return {
      version,
      pid: process.pid,
      dir: this.workspace.dir,
      store: this.workspace.store.root,
      state: this.state,
      remote: this.remote,
      system: this.system !== undefined,
      lastSave: this.lastSave,
      lastPush: this.pusher?.lastPush,
      unsavedSince: asText(unsavedSince),
      unpushedSince: asText(this.pusher && (setAside?.since ?? this.pusher.unpushedSince ?? unsavedSince)),
      error: this.watcher.error ?? this.system?.error ?? pushError,
      pushError,
      setAsideAs: setAside?.keptAs,
      lastPin: this.pins.last,
    };
  }

  async save({ push, ...request }: SaveRequest, operation: Operation): Promise<SaveResult> {
    if (this.state === "starting") {
      throw new BentoError("CONFLICT", "The sidecar is still restoring this workspace", { hint: "Try again shortly." });
    }
    if (push && !this.pusher) throw new BentoError("USAGE", "The sidecar has no remote to push to");
    const result = await this.watcher.save({ system: this.system?.facts(), ...request, ...operation });
    if (push) await this.inTurn((pusher) => pusher.pushHead(operation.signal ?? new AbortController().signal));
    void this.housekeeping.run();
    return result;
  }

  /** For a while, saves every change without waiting for the debounce. */
  hurry(forMs: number): void {
    this.watcher.schedule.hurry("now", Date.now(), Date.now() + forMs);
  }

  /** Skips the debounce between two times, in milliseconds since 1970. It replaces an earlier deadline. */
  setDeadline(from: number, until: number): void {
    this.watcher.schedule.hurry("deadline", from, until);
  }

  async freeze(leaseMs: number): Promise<void> {
    if (this.state !== "watching" && this.state !== "frozen") return;
    if (this.state === "watching") this.log.info({ leaseMs }, "Frozen for a migration");
    this.state = "frozen";
    clearTimeout(this.lease);
    this.lease = setTimeout(() => this.thaw(), leaseMs);
    await Promise.all([this.watcher.schedule.pause(), this.pusher?.pause(), this.predecessor && this.turns]);
  }

  thaw(): void {
    if (this.state !== "frozen") return;
    this.log.info({}, "Thawed");
    clearTimeout(this.lease);
    this.resume();
  }

  async retire(): Promise<void> {
    this.state = "retired";
    clearTimeout(this.lease);
    await Promise.all([this.watcher.close(), this.pusher?.pause()]);
  }

  /** Ends a freeze too: the sandbox is going away, so the migration cannot finish. */
  beginStopping(): void {
    this.state = "stopping";
    clearTimeout(this.lease);
    this.watcher.schedule.resume();
    this.pusher?.resume();
  }

  /** The final save and push, each tried until `endsAt`. Throws the error that stopped one of them. */
  async finish(endsAt: number, signal: AbortSignal): Promise<void> {
    const saveAll = async (): Promise<void> => {
      await this.watcher.saveFinally(endsAt, signal);
      await this.system?.save(signal);
    };
    let saving = this.persist("save", endsAt, saveAll);
    // If the save fails, the previous checkpoint is still pushed.
    await saving.catch(() => this.watcher.close());
    await this.pusher?.pause((endsAt - Date.now()) / 2);
    if (await this.followPredecessor(AbortSignal.any([signal, timeShare(endsAt)]))) {
      saving = this.persist("save", endsAt, saveAll);
      await saving.catch(() => {});
    }
    if (this.pusher?.isIdle) await this.lookAtRemote(AbortSignal.any([signal, timeShare(endsAt)]));
    await this.offerNames();
    const pushHead = (): Promise<void> =>
      this.persist("push", endsAt, () => this.inTurn((pusher) => pusher.pushHead(signal)));
    await pushHead();
    await saving.catch(async (error) => {
      if (!this.pusher || toBentoError(error).code !== "DISK_FULL") throw error;
      // What is pushed can make room.
      await this.pusher.drain(signal);
      await saveAll();
      await pushHead();
    });
    await this.pins.update().catch((error) => logFailure(this.log, "error", "Could not look for deletions", error));
    await this.latest?.end(AbortSignal.any([signal, timeShare(endsAt)]));
    if (!this.latest?.problem) return;
    await this.pushBacklog(signal);
    throw this.latest.problem;
  }

  /** Spends what time is left on a whole image of the head, and on older checkpoints that an outage held back. */
  async pushBacklog(signal: AbortSignal): Promise<void> {
    await this.sender?.catchUp(signal, true);
    await this.pusher?.drain(signal).catch((error) => {
      logFailure(this.log, "warn", "The newest checkpoint is pushed, but some older ones are not", error);
    });
  }

  private async watchRemote(oftenForMs: number): Promise<void> {
    const started = Date.now();
    while (this.latest && this.state !== "retired" && this.state !== "stopping") {
      await sleep(Date.now() - started < oftenForMs ? LOOK.oftenMs : LOOK.seldomMs, undefined, { ref: false });
      if (this.state === "watching") await this.followPredecessor(new AbortController().signal);
      if (this.state === "watching" && this.pusher?.isIdle) await this.lookAtRemote(new AbortController().signal);
    }
  }

  /** Resolves to true if it has moved the head, and could not save this sandbox's own changes on top. */
  private async followPredecessor(signal: AbortSignal): Promise<boolean> {
    const { predecessor, watcher } = this;
    const digest = await predecessor?.lateCheckpoint(signal);
    if (!predecessor || !digest) return false;
    let isUnsaved = false;
    await this.inTurn(async () => {
      const isActive = (): boolean => this.state === "watching" || this.state === "stopping";
      if (!isActive()) return;
      await watcher.schedule.pause({ letFinish: true });
      try {
        // Saved at once, because the head that it leaves lacks this sandbox's own changes, also those of its system.
        if (!(await predecessor.follow(digest, signal))) return;
        isUnsaved = true;
        await watcher.save(this.unattended);
        await this.system?.save();
        isUnsaved = false;
      } finally {
        if (this.state === "watching") watcher.schedule.resume();
      }
    }).catch((error) => logFailure(this.log, "error", "Could not save", error));
    return isUnsaved;
  }

  private async offerNames(): Promise<void> {
    const names = await this.sender?.unsentNames().catch(() => []);
    if (names?.length) this.pusher?.repeatHead();
  }

  /** Another sidecar can move `latest` while this one has nothing to push. */
  private async lookAtRemote(signal: AbortSignal): Promise<void> {
    if (this.pusher?.lastPush && (await this.latest?.hasMoved(signal))) this.pusher.repeatHead();
  }

  private async persist(what: string, endsAt: number, attempt: () => Promise<unknown>): Promise<void> {
    for (let tries = 1; ; tries++) {
      try {
        await attempt();
        return;
      } catch (error) {
        const isTransient = error instanceof BentoError && error.code === "NETWORK";
        if (Date.now() + 2 * FINAL_RETRY_MS > endsAt || (tries >= 2 && !isTransient)) throw error;
        logFailure(this.log, "error", `The final ${what} failed, and is tried again`, error);
        await sleep(FINAL_RETRY_MS);
      }
    }
  }

  private inTurn(work: (pusher: Pusher) => Promise<void>): Promise<void> {
    const { pusher } = this;
    const turn = this.turns.then(async () => {
      if (!pusher) return;
      await pusher.pause(FINAL_RETRY_MS);
      await work(pusher).finally(() => this.state === "watching" && pusher.resume());
    });
    this.turns = turn.catch(() => {});
    return turn;
  }

  private resume(firstScanInMs = 0): void {
    this.state = "watching";
    this.watcher.schedule.resume(firstScanInMs);
    this.pusher?.resume();
  }

  private noteSaved({ created, tag, digest, bytesAdded, sealed }: SaveResult, since: number): void {
    if (this.remote) this.warnOfSealed(sealed);
    if (created) {
      this.lastSave = { tag, digest, at: new Date().toISOString() };
      this.housekeeping.noteSaved(bytesAdded);
    }
    this.pusher?.offer(digest, since);
    if (this.remote && this.system) this.warnOfSealedSystem(digest);
  }
}

/** Limits a step that the work's safety does not depend on to a third of the time left. */
function timeShare(endsAt: number): AbortSignal {
  return AbortSignal.timeout(Math.max(0, Math.floor((endsAt - Date.now()) / 3)));
}
