import { randomBytes } from "node:crypto";
import { realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { isTrackedByGit } from "../config/git-tracking.ts";
import { readHeadFile } from "../config/head-file.ts";
import { SETTINGS_FILE, type Settings } from "../config/settings.ts";
import { BentoError, isMissing } from "../errors.ts";
import { storeDir } from "../fs/locations.ts";
import { withLock } from "../fs/lock.ts";
import { Store } from "../oci/store.ts";
import { type Env, envOf, type Operation } from "../operation.ts";
import { type DirectoryRecord, directoryKey, readDirectoryRecord, recordWrittenAt } from "./directory-record.ts";
import { currentSettings, keepsSettings } from "./kept-settings.ts";

/** A working directory, with its settings and its place in the store. Loading one writes nothing. */
export interface Workspace {
  /** Absolute, with symlinks resolved. */
  dir: string;
  /** A fresh id when the directory has none yet. */
  id: string;
  /** Whether `id` comes from bento.yaml or from the store. */
  known: boolean;
  /** The checkpoint that the files were last saved as or opened from, if the store has it. */
  head: string | undefined;
  settings: Settings;
  settingsText: string | undefined;
  store: Store;
  record: DirectoryRecord | undefined;
  env: Env;
}

function newWorkspaceId(): string {
  return `ws-${randomBytes(8).toString("hex")}`;
}

/** The real path of a directory, or the one that it will have once it is created. */
export function realDir(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync.native(absolute);
  } catch (error) {
    if (!isMissing(error) || dirname(absolute) === absolute) throw error;
    return join(realDir(dirname(absolute)), basename(absolute));
  }
}

interface LoadOptions extends Operation {
  mayBeMissing?: boolean;
  /** Overrides the store that the settings and the environment name. */
  store?: Store;
}

export function loadWorkspace(path: string, options: LoadOptions = {}): Workspace {
  const env = envOf(options);
  const dir = realDir(path);
  const found = statSync(dir, { throwIfNoEntry: false });
  if (found ? !found.isDirectory() : !options.mayBeMissing) {
    throw new BentoError(found ? "USAGE" : "NOT_FOUND", `${dir} ${found ? "is not a directory" : "does not exist"}`);
  }
  const file = currentSettings(dir, options);
  for (const warning of file?.warnings ?? []) options.onNote?.(warning);
  const written = file?.settings ?? {};
  const kept = readHeadFile(dir);
  const hasHeadFile = kept !== undefined && (written.id ?? kept.id) === kept.id;
  const settings = hasHeadFile ? { ...written, ...kept } : written;
  const store = options.store ?? new Store(storeDir(settings, dir, env));
  const record = readDirectoryRecord(store, dir);
  const id = settings.id ?? record?.workspaceId;
  const recorded = record?.workspaceId === id ? record?.head : undefined;
  // A tracked bento.yaml names the head of the day that it was committed.
  const isStale = !hasHeadFile && recorded && recorded !== settings.head && isTrackedByGit(dir, SETTINGS_FILE);
  // While the directory is watched, a bento.yaml that was away for some saves comes back with an old head.
  const heads = isStale || keepsSettings(dir) ? [recorded, settings.head] : [settings.head, recorded];
  const head = heads.find((digest) => digest && store.hasBlob({ digest }));
  const known = id !== undefined;
  return { dir, id: id ?? newWorkspaceId(), known, head, settings, settingsText: file?.text, store, record, env };
}

/**
 * Runs `work` as the only save or open of a directory, with its blobs safe from collection.
 * `work` gets the workspace as it is once the lock is held.
 */
export function withWorkspaceLock<T>(
  { dir, store, env }: Workspace,
  operation: Operation,
  work: (workspace: Workspace) => Promise<T>,
): Promise<T> {
  return store.keepingBlobs(operation, () =>
    withLock(store.statePath("locks", `dir-${directoryKey(dir)}`), operation, () =>
      work(loadWorkspace(dir, { env, store, mayBeMissing: true })),
    ),
  );
}

/** Whether the directory is a new one, at a path where the store remembers another. */
export function isRecreated({ dir, store, settingsText }: Workspace): boolean {
  const stat = settingsText === undefined ? statSync(dir, { throwIfNoEntry: false }) : undefined;
  return (stat?.birthtimeMs ?? 0) > (recordWrittenAt(store, dir) ?? Infinity);
}
