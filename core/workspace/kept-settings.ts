// A workload can break, empty or take away bento.yaml and .bentoignore, as `git stash -u` and `rm -rf *` do. A process
// that watches the directory goes on with their last valid content, and keeps a copy for the one that replaces it.
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import * as z from "zod/mini";
import { type ParsedSettings, parseSettings } from "../config/parse.ts";
import { readSettings, SETTINGS_FILE } from "../config/settings.ts";
import { messageOf } from "../errors.ts";
import type { Label } from "../format/label.ts";
import { readIfPresent, writeFileAtomic } from "../fs/atomic.ts";
import { dataDir } from "../fs/locations.ts";
import { readUserText } from "../fs/text.ts";
import type { Env, Operation } from "../operation.ts";
import { directoryKey } from "./directory-record.ts";

export const IGNORE_FILE = ".bentoignore";

interface Kept {
  settings: ParsedSettings | undefined;
  ignore: string | undefined;
  copyPath: string;
  /** What was last written to `copyPath`. */
  copied?: string;
}

const copySchema = z.object({ folder: z.string(), settings: z.optional(z.string()), ignore: z.optional(z.string()) });
const keptByDir = new Map<string, Kept>();

/** From now on, this process keeps the settings of `dir`, which is a real path. */
export function keepSettings(dir: string, env: Env): void {
  if (keptByDir.has(dir)) return;
  const copyPath = join(dataDir(env), "kept-settings", `${directoryKey(dir)}.json`);
  keptByDir.set(dir, { ...readCopy(dir, copyPath), copyPath });
  currentSettings(dir, {});
  currentIgnoreText(dir);
}

export function keepsSettings(dir: string): boolean {
  return keptByDir.has(dir);
}

/** Whether bento.yaml is gone for now. A new one would be in the way of `git stash pop`, and hold no settings. */
export function isSettingsFileAway(dir: string): boolean {
  const isAway = (): boolean => !statSync(join(dir, SETTINGS_FILE), { throwIfNoEntry: false })?.size;
  return keptByDir.get(dir)?.settings !== undefined && isAway();
}

/** What a checkpoint records about settings whose files are gone, for the sandbox that restores it. */
export function awaySettings(dir: string): Label["away"] {
  const settingsFile = isSettingsFileAway(dir) || undefined;
  const ignoreText = existsSync(join(dir, IGNORE_FILE)) ? undefined : keptByDir.get(dir)?.ignore;
  return settingsFile || ignoreText ? { settingsFile, ignoreText } : undefined;
}

/** Applies these rules for as long as the directory has no .bentoignore. */
export function keepIgnoreText(dir: string, text: string): void {
  const kept = keptByDir.get(dir);
  if (!kept) return;
  kept.ignore ??= text;
  writeCopy(dir, kept);
}

export function currentSettings(dir: string, { onNote }: Operation): ParsedSettings | undefined {
  const kept = keptByDir.get(dir);
  if (!kept) return readSettings(dir);
  try {
    const file = readSettings(dir);
    if (file?.text || !kept.settings) {
      kept.settings = file?.text ? file : undefined;
      writeCopy(dir, kept);
      return file;
    }
    onNote?.(`${SETTINGS_FILE} is ${file ? "empty" : "gone"}. Its last settings apply until it is back`);
  } catch (error) {
    if (!kept.settings) throw error;
    onNote?.(`Going on with the last valid settings. ${messageOf(error)}`);
  }
  return kept.settings;
}

export function currentIgnoreText(dir: string, { onNote }: Operation = {}): string | undefined {
  const kept = keptByDir.get(dir);
  try {
    const text = readUserText(join(dir, IGNORE_FILE));
    if (!kept || (!text && !kept.ignore)) return text;
    if (!text) {
      onNote?.(`${IGNORE_FILE} is gone or empty. Its last rules apply until it is back; a lone comment clears them`);
    } else if (text !== kept.ignore) {
      kept.ignore = text;
      writeCopy(dir, kept);
    }
  } catch (error) {
    if (!kept?.ignore) throw error;
    onNote?.(`Going on with the last valid ignore rules. ${messageOf(error)}`);
  }
  return kept.ignore;
}

/** Tells a folder from a later one at the same path, which must not inherit its hooks and remote. */
function folderIdentity(dir: string): string {
  const { ino, birthtimeMs, ctimeMs } = statSync(dir);
  // Some systems report the change time where they have no birth time.
  return `${ino} ${birthtimeMs === ctimeMs ? 0 : Math.floor(birthtimeMs)}`;
}

function readCopy(dir: string, path: string): Pick<Kept, "settings" | "ignore"> {
  try {
    const { folder, settings, ignore } = copySchema.parse(JSON.parse(String(readIfPresent(path))));
    if (folder === folderIdentity(dir)) {
      return { settings: settings ? parseSettings(settings, SETTINGS_FILE) : undefined, ignore };
    }
  } catch {
    // There is no usable copy, so the files alone count.
  }
  return { settings: undefined, ignore: undefined };
}

function writeCopy(dir: string, kept: Kept): void {
  const { copyPath, ignore } = kept;
  // Without the head, which every save changes and the store records.
  const settings = kept.settings?.text.replace(/^head: .*\n/m, "");
  if (settings === undefined && ignore === undefined) return;
  try {
    const text = JSON.stringify({ folder: folderIdentity(dir), settings, ignore });
    if (text === kept.copied && existsSync(copyPath)) return;
    writeFileAtomic(copyPath, text, { mode: 0o600, durable: false });
    kept.copied = text;
  } catch {
    // A full or read-only home must not stop a save. This process still has the settings.
  }
}
