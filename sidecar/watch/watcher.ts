import { lstatSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { mayHaveChanged, type WorkingChange, workingChanges } from "../../core/checkpoint/diff/working-changes.ts";
import { loadHead } from "../../core/checkpoint/save/baseline.ts";
import { settingsDigest } from "../../core/checkpoint/save/record.ts";
import { save } from "../../core/checkpoint/save/save.ts";
import type { SaveOptions, SaveResult } from "../../core/checkpoint/save/types.ts";
import { hookCommand, runHook } from "../../core/config/hooks.ts";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { messageOf, toBentoError } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";
import { currentIgnoreText, IGNORE_FILE } from "../../core/workspace/kept-settings.ts";
import { loadWorkspace, type Workspace } from "../../core/workspace/workspace.ts";
import type { Counters } from "../control/http.ts";
import { type Log, logFailure, noteOnce } from "../log.ts";
import { isEmptyDirectory } from "../user.ts";
import { type Events, watchEvents } from "./events.ts";
import { HeadCopy } from "./head-copy.ts";
import { type WatchedLayers, watchedLayers } from "./layers.ts";
import { SCAN_INTERVAL_MS, Schedule } from "./schedule.ts";

/** An event can arrive this long after a scan has seen its change. */
const EVENT_DELAY_MS = 200;
/** The pause after a scan is this many times its CPU time, up to the max wait. */
const SCAN_REST_FACTOR = 75;
/** How much of the time that is left a hook of the final save may take. */
const FINAL_HOOK_SHARE = 1 / 3;

export interface WatcherOptions {
  dir: string;
  env: Env;
  log: Log;
  counters: Counters;
  debounceMs: number;
  maxWaitMs: number;
  message: string;
  skipSecretScan: boolean;
  freezeWriters?: SaveOptions["freezeWriters"];
  /** `since` is when the oldest of its changes was noticed, in milliseconds since 1970. */
  onSaved(result: SaveResult, since: number): void;
  /** After every scan and automatic save, with the head as it is on disk. */
  onIdle(head: string | undefined): Promise<void>;
  /** A save found the disk full. Resolves to whether another attempt has more room. */
  makeRoom(signal: AbortSignal | undefined): Promise<boolean>;
  onStoreLost(): void;
}

/** Turns file events and scans into saves. It starts paused. */
export class Watcher {
  readonly schedule: Schedule;
  /** Why automatic saves fail at present. */
  error: string | undefined;
  private readonly options: WatcherOptions;
  private readonly onNote: (note: string) => void;
  private readonly headCopy = new HeadCopy();
  private layers: WatchedLayers | undefined;
  private events: Events | undefined;
  private scanningOnly = false;
  /** Whether file events were already being watched at the last scan. */
  private eventsCovered = false;
  /** The digest of bento.yaml without its head, as last saved. Undefined before the first save. */
  private savedSettings: string | undefined;

  constructor(options: WatcherOptions) {
    this.options = options;
    this.onNote = noteOnce(options.log);
    this.schedule = new Schedule({
      debounceMs: options.debounceMs,
      maxWaitMs: options.maxWaitMs,
      scan: (signal) => this.scan(signal),
      save: (full, signal) => this.saveAutomatically(full, signal),
      onFailure: (error, retryMs) => {
        this.error = messageOf(error);
        options.counters.saveFailures++;
        logFailure(options.log, "error", "Could not save", error, { retryMs });
      },
    });
  }

  /** Saves now, and everything unless `only` says otherwise. */
  async save(request: Omit<SaveOptions, "dir" | "env">): Promise<SaveResult> {
    const { dir, env, log, counters, onSaved, freezeWriters } = this.options;
    const [started, since] = [performance.now(), this.schedule.unsavedSince ?? Date.now()];
    const before = loadWorkspace(dir, { env });
    if (await this.headCopy.putBack(before)) {
      log.warn({}, `The store ${before.store.root} was deleted, with all that was not pushed. Saving goes on`);
      this.options.onStoreLost();
    }
    const result = await this.saveWithRoom({ ...request, dir, env, freezeWriters });
    this.headCopy.remember({ ...before, id: result.workspaceId, head: result.digest });
    // A first save writes the workspace's id into bento.yaml.
    this.savedSettings = settingsDigest(before.settings.id ? before : loadWorkspace(dir, { env }));
    if (!request.only) this.schedule.noteSaved(started);
    for (const path of result.unreadable) this.onNote(`${path} cannot be read, and is in no checkpoint`);
    if (result.created) {
      counters.saves++;
      const { tag, digest, files, bytesAdded } = result;
      log.info({ tag, digest, files, bytesAdded, ms: Math.round(performance.now() - started) }, `Saved ${tag}`);
    }
    onSaved(result, since);
    return result;
  }

  private async saveWithRoom(options: SaveOptions): Promise<SaveResult> {
    for (;;) {
      try {
        return await save(options);
      } catch (error) {
        const isFull = toBentoError(error).code === "DISK_FULL";
        if (!isFull || !(await this.options.makeRoom(options.signal).catch(() => false))) throw error;
      }
    }
  }

  /** Skips a new, empty workspace: its checkpoint would take the remote's `latest` and hold no work. */
  private async saveUnattended(request: Omit<SaveOptions, "dir" | "env">): Promise<SaveResult | undefined> {
    const { dir, env, message, skipSecretScan } = this.options;
    if (this.savedSettings === undefined && (await isBlank(loadWorkspace(dir, { env }), request.signal)))
      return undefined;
    return this.save({ message, skipSecretScan, unattended: true, onNote: this.onNote, ...request });
  }

  /** The last save. No later one can make up for it, so a hook that fails or hangs does not stop it. */
  async saveFinally(endsAt: number, signal: AbortSignal): Promise<void> {
    const { dir, env, log } = this.options;
    const { settings } = loadWorkspace(dir, { env });
    const hook = (name: "pre_save" | "post_save", variables = {}): Promise<void> => {
      const limit = AbortSignal.timeout(Math.max(0, Math.floor((endsAt - Date.now()) * FINAL_HOOK_SHARE)));
      return runHook(name, { dir, settings, variables }, { env, signal: limit, onNote: this.onNote }).catch((error) =>
        logFailure(log, "error", `Going on without the ${name} hook`, error),
      );
    };
    // A long save that is under way is not thrown away, unless it may be waiting for a hook.
    await this.close({ letFinish: !hookCommand("pre_save", settings) && !hookCommand("post_save", settings) });
    await hook("pre_save");
    const saved = await this.saveUnattended({ signal, skipHooks: true });
    if (saved?.created) await hook("post_save", { BENTO_TAG: saved.tag, BENTO_DIGEST: saved.digest });
  }

  async close({ letFinish = false } = {}): Promise<void> {
    await this.schedule.pause({ letFinish });
    await this.events?.close();
  }

  private async saveAutomatically(full: boolean, signal: AbortSignal): Promise<void> {
    const { workspace, layers } = this.refresh();
    const only = full ? undefined : layers.with("realtime", "off");
    // A pre_save hook that writes a file would otherwise cause the next save, and so on for ever.
    const skipHooks =
      hookCommand("pre_save", workspace.settings) !== undefined &&
      settingsDigest(workspace) === this.savedSettings &&
      (await changesSinceHead(workspace, signal)).every(({ layer }) => only !== undefined && !only.includes(layer));
    const saved = await this.saveUnattended({ only, skipHooks, signal });
    this.error = undefined;
    await this.options.onIdle(saved?.digest);
  }

  private async scan(signal: AbortSignal): Promise<boolean> {
    const { workspace, layers } = this.refresh();
    if (this.savedSettings === undefined) return true;
    const { skipSecretScan, debounceMs, onIdle } = this.options;
    const hasChanged = (only: string[]): Promise<boolean> =>
      mayHaveChanged(workspace, { only, skipSecretScan, signal });
    const { hasEvents } = this.schedule;
    const expectsEvents = this.eventsCovered && !hasEvents && !this.scanningOnly;
    this.eventsCovered = this.events?.live === true;
    const before = process.cpuUsage();
    // With events pending, the realtime layers are left to the debounce.
    const changed = await hasChanged(hasEvents ? layers.with("periodic") : layers.with("periodic", "realtime"));
    const { user, system } = process.cpuUsage(before);
    const restMs = (SCAN_REST_FACTOR * (user + system)) / 1000;
    if (changed && expectsEvents && (await hasChanged(layers.with("realtime")))) {
      const changes = await changesSinceHead(workspace, signal);
      await sleep(EVENT_DELAY_MS, undefined, { signal });
      const missed = changes.find(({ path, before, after }) =>
        layers.isRealtime(path, (after ?? before)?.type === "directory"),
      );
      if (missed && !this.schedule.hasEvents) this.fallBackToScanning(`${missed.path} changed without one`);
    }
    this.schedule.scanEvery(Math.max(this.scanningOnly ? debounceMs : SCAN_INTERVAL_MS, restMs));
    const isDue = changed || (!hasEvents && settingsDigest(workspace) !== this.savedSettings);
    if (!isDue) await onIdle(workspace.head);
    return isDue;
  }

  /** Reads the settings and detects the extensions again, and watches what they now say. */
  private refresh(): { workspace: Workspace; layers: WatchedLayers } {
    const { dir, env } = this.options;
    const workspace = loadWorkspace(dir, { env, onNote: this.onNote });
    currentIgnoreText(dir, { onNote: this.onNote });
    this.headCopy.remember(workspace);
    const layers = watchedLayers(workspace);
    if (layers.fingerprint !== this.layers?.fingerprint && !this.scanningOnly) {
      void this.events?.close();
      this.eventsCovered = false;
      this.events = watchEvents({
        dir,
        watchesDirectory: (path) => this.layers?.isRealtime(path, true) === true,
        onEvent: (path) => this.noteEvent(path),
        onReady: () => this.schedule.scanNow(),
        onBroken: (reason) => this.fallBackToScanning(reason),
      });
    }
    this.layers = layers;
    return { workspace, layers };
  }

  private noteEvent(path: string): void {
    const { dir, env } = this.options;
    try {
      const counts =
        path === SETTINGS_FILE
          ? settingsDigest(loadWorkspace(dir, { env })) !== this.savedSettings
          : path === IGNORE_FILE ||
            this.layers?.isRealtime(
              path,
              lstatSync(join(dir, path), { throwIfNoEntry: false })?.isDirectory() === true,
            );
      if (!counts) return;
    } catch {
      // The save that follows reports what is wrong.
    }
    this.schedule.noteEvent();
  }

  private fallBackToScanning(reason: string): void {
    if (this.scanningOnly) return;
    this.scanningOnly = true;
    this.options.log.warn(
      { reason },
      `File events cannot be relied on here (${reason}), so changes are found by scanning`,
    );
    this.schedule.scanNow();
  }
}

async function changesSinceHead(workspace: Workspace, signal?: AbortSignal): Promise<WorkingChange[]> {
  return (await workingChanges(workspace, loadHead(workspace, {}), { signal })).changes;
}

/** An agent can have sessions outside a workspace that is still empty. */
async function isBlank(workspace: Workspace, signal?: AbortSignal): Promise<boolean> {
  if (workspace.head || workspace.settingsText !== undefined || !isEmptyDirectory(workspace.dir)) return false;
  return (await changesSinceHead(workspace, signal)).every(({ path }) => path === "lost+found");
}
