import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { parseSettings } from "../../../config/parse.ts";
import { editSettingsText, SETTINGS_FILE } from "../../../config/settings.ts";
import { BentoError } from "../../../errors.ts";
import type { Label } from "../../../format/label.ts";
import { readIfPresent } from "../../../fs/atomic.ts";

export interface MergedSettings {
  /** The source's settings without the keys that only the target changed, to be laid over the target's. */
  arriving: string;
  keepsAny: boolean;
  hasConflict: boolean;
}

/** Merges bento.yaml by its top-level keys. Undefined if the source's cannot be read, which `adoptSettings` reports. */
export function mergeSettingsText(baseText: string, ourText: string, theirText: string): MergedSettings | undefined {
  const keysOf = (text: string): Map<string, unknown> =>
    new Map(Object.entries(parseSettings(text, SETTINGS_FILE).settings));
  try {
    const [base, ours, theirs] = [keysOf(baseText), keysOf(ourText), keysOf(theirText)];
    const changed = [...new Set([...base.keys(), ...ours.keys()])].filter(
      (key) => key !== "untrusted" && ![base, theirs].some((other) => isDeepStrictEqual(ours.get(key), other.get(key))),
    );
    const kept = changed.filter((key) => isDeepStrictEqual(base.get(key), theirs.get(key)));
    const arriving = editSettingsText(theirText, (document) => {
      for (const key of kept) document.delete(key);
    });
    return { arriving, keepsAny: kept.length > 0, hasConflict: kept.length < changed.length };
  } catch (error) {
    if (error instanceof BentoError) return undefined;
    throw error;
  }
}

/** The label to adopt the settings from. */
export function labelAfterMerge(label: Label, dir: string, merged: MergedSettings | undefined): Label {
  if (!merged?.keepsAny) return label;
  // A bento.yaml that git tracks keeps its bytes, if they mean just what is adopted.
  const own = label.trackedSettings && readIfPresent(join(dir, SETTINGS_FILE))?.toString("base64");
  return { ...label, settings: merged.arriving, trackedSettings: own };
}
