import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { BentoError, messageOf } from "../errors.ts";
import type { Label } from "../format/label.ts";
import { readIfPresent } from "../fs/atomic.ts";
import { storeDir } from "../fs/locations.ts";
import { decodeUserText } from "../fs/text.ts";
import type { Env } from "../operation.ts";
import { isApproved, recordApprovals } from "./approvals.ts";
import { goSettingsText } from "./go-settings.ts";
import { describeGuarded, type Guarded, mergeSettings, splitGuarded, withGuarded } from "./guarded.ts";
import { removeHeadFile, writeHeadFile } from "./head-file.ts";
import { type ParsedSettings, parseSettings } from "./parse.ts";
import { renderSettings } from "./render.ts";
import type { LayerSettings, Settings } from "./schema.ts";
import { readSettings, replaceSettingsFile, rewriteSettings, SETTINGS_FILE, withIdentity } from "./settings.ts";

/** Far above any real file. Checking YAML for repeated keys takes quadratic time. */
const MAX_SETTINGS_LENGTH = 128 * 1024;

export interface AdoptOptions {
  dir: string;
  label: Label;
  head: string;
  /** Approves all that the checkpoint brings. */
  trust: boolean;
  env: Env;
  /** Default: the label's. */
  workspaceId?: string | undefined;
  /** The root of the store that holds `head`. It is written down if the directory would not find it otherwise. */
  store?: string | undefined;
  /** Drops settings that only the directory has, as an undo must. */
  replace?: boolean | undefined;
  dryRun?: boolean | undefined;
}

/**
 * Writes the bento.yaml of a directory in which a checkpoint is opened: the checkpoint's settings, laid over those
 * that the directory has. Returns those that stay inactive until trusted, one line each.
 */
export function adoptSettings(options: AdoptOptions): { withheld: string[] } {
  const { dir, label, env, dryRun } = options;
  const id = options.workspaceId ?? label.workspaceId;
  if (id === undefined) throw new BentoError("CORRUPT", "The checkpoint names no workspace");
  const local = readSettings(dir);
  if (local && !dryRun) recordApprovals(local.settings.id ?? id, splitGuarded(local.settings).guarded, env);

  let result: Adopted;
  try {
    result = adopt(local?.text, label.settings ?? goSettingsText(label), id, options);
  } catch (error) {
    // Settings that this version cannot read must not keep the user from their files.
    const withheld = [`all of the checkpoint's settings (${messageOf(error)})`];
    result = { ...adopt(local?.text, "", id, { ...options, replace: false }), withheld };
  }
  if (!dryRun) {
    const tracked = trackedFileFor(result.settings, label);
    if (tracked) {
      if (!readIfPresent(join(dir, SETTINGS_FILE))?.equals(tracked)) replaceSettingsFile(dir, tracked);
      writeHeadFile(dir, { id, head: options.head });
    } else {
      rewriteSettings(dir, () => result.text);
      removeHeadFile(dir);
    }
    recordApprovals(id, splitGuarded(result.settings).guarded, env);
  }
  return { withheld: result.withheld };
}

/** The exact bytes of a bento.yaml that git tracks, if they mean just what was adopted. */
function trackedFileFor(adopted: Settings, { trackedSettings }: Label): Buffer | undefined {
  if (trackedSettings === undefined || trackedSettings.length > 2 * MAX_SETTINGS_LENGTH) return undefined;
  try {
    const bytes = Buffer.from(trackedSettings, "base64");
    const { settings } = parseSettings(decodeUserText(bytes, SETTINGS_FILE).text, SETTINGS_FILE);
    return isDeepStrictEqual({ id: adopted.id, ...settings, head: adopted.head }, adopted) ? bytes : undefined;
  } catch {
    // Adopting has already said why the settings cannot be read.
    return undefined;
  }
}

interface Adopted {
  settings: Settings;
  text: string;
  withheld: string[];
}

function adopt(localText: string | undefined, arrivingText: string, id: string, options: AdoptOptions): Adopted {
  const { dir, head, store, env, replace } = options;
  if (arrivingText.length > MAX_SETTINGS_LENGTH) throw new BentoError("LIMIT", "they are larger than 128 KiB");
  const parse = (text: string): ParsedSettings => parseSettings(withIdentity(text, id, head), SETTINGS_FILE);
  const local = localText === undefined ? undefined : parse(localText);
  const arriving = parse(arrivingText);
  const { settings, withheld } = combine(local?.settings ?? {}, arriving.settings, id, options);
  if (store !== undefined && storeDir(settings, dir, env) !== store) settings.store = store;

  // Keep the user's comments and layout, unless the result equals the checkpoint's settings.
  const isAsItWas = isDeepStrictEqual(settings, local?.settings);
  const isAsItArrived = isDeepStrictEqual(settings, arriving.settings);
  const model = local && !replace && (isAsItWas || !isAsItArrived) ? local : arriving;
  return { settings, text: renderSettings(model, settings), withheld: withheld.map(describeGuarded) };
}

function includes(list: Guarded[], { key, value }: Guarded): boolean {
  return list.some((other) => other.key === key && isDeepStrictEqual(other.value, value));
}

function isCatchAll(layer: LayerSettings): boolean {
  return layer.catch_all === true || layer.name === "project";
}

function combine(
  local: Settings,
  arriving: Settings,
  id: string,
  { trust, replace, env }: AdoptOptions,
): { settings: Settings; withheld: Guarded[] } {
  const { untrusted: localPending = {}, ...localActive } = local;
  const { untrusted: arrivingPending = {}, ...arrivingActive } = arriving;
  const activeHere = splitGuarded(localActive).guarded;
  const isAllowed = (setting: Guarded): boolean =>
    trust || includes(activeHere, setting) || isApproved(id, setting, env);

  const { plain, guarded } = splitGuarded(arrivingActive);
  const pending = splitGuarded(arrivingPending).guarded;
  // A setting that was untrusted where the checkpoint was made never overrides one that was active there.
  const promoted = pending.filter((setting) => isAllowed(setting) && !guarded.some(({ key }) => key === setting.key));
  const approved = guarded.every(isAllowed) ? arrivingActive : withGuarded(plain, guarded.filter(isAllowed));
  const accepted = withGuarded(approved, promoted);

  const base: Settings = replace ? (local.store ? { store: local.store } : {}) : localActive;
  const catchAll = accepted.layers?.find(isCatchAll);
  if (catchAll && base.layers)
    base.layers = base.layers.filter((layer) => layer.name === catchAll.name || !isCatchAll(layer));
  const settings = mergeSettings(base, accepted);

  const withheld = [...pending, ...guarded].filter((setting) => !isAllowed(setting));
  const nowActive = splitGuarded(settings).guarded;
  const stillPending = (replace ? [] : splitGuarded(localPending).guarded).filter((old) => !includes(nowActive, old));
  const inert = new Map([...stillPending, ...withheld].map((setting) => [setting.key, setting]));
  if (inert.size > 0) settings.untrusted = withGuarded({}, inert.values());
  return { settings, withheld };
}
