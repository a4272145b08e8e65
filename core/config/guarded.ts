import { DEFAULT_KEEP_LAST, type GuardedSettings, type LayerSettings } from "./schema.ts";

/**
 * One setting that can run a command, read or write outside the workspace, send data elsewhere, weaken the secret
 * scan or delete history. It is approved or withheld as a whole.
 */
export interface Guarded {
  /** Such as `hooks.pre_save`. Two settings with one key cannot both hold. */
  key: string;
  value: unknown;
  /** Settings that hold just this. */
  fragment: GuardedSettings;
}

/** Whether a layer pattern, or its negation, could name something outside the workspace. */
function reachesOutside(pattern: string): boolean {
  return /^[\s!]*([~/\\]|[a-z]:)|(^|[/\\!\s])\.\.($|[/\\\s])/i.test(pattern);
}

function splitLayer(layer: LayerSettings, guarded: Guarded[]): LayerSettings {
  const { name } = layer;
  const plain = { ...layer };
  // One setting for all of a layer's outside patterns: dropping a negation would widen the others.
  const patterns = layer.patterns?.filter(reachesOutside) ?? [];
  if (patterns.length > 0) {
    guarded.push({ key: `layers.${name}.patterns`, value: patterns, fragment: { layers: [{ name, patterns }] } });
    plain.patterns = layer.patterns?.filter((pattern) => !reachesOutside(pattern));
  }
  if (layer.skip_secret_scan) {
    const fragment = { layers: [{ name, skip_secret_scan: true }] };
    guarded.push({ key: `layers.${name}.skip_secret_scan`, value: true, fragment });
    delete plain.skip_secret_scan;
  }
  return plain;
}

/** Splits settings into plain ones, and those that need this machine's approval. */
export function splitGuarded<Whole extends GuardedSettings>(settings: Whole): { plain: Whole; guarded: Guarded[] } {
  const plain = structuredClone(settings);
  const guarded: Guarded[] = [];
  function takeEntries(section: "hooks" | "env" | "secrets" | "watch" | "retention", needsApproval: Predicate): void {
    const entries: Record<string, unknown> = plain[section] ?? {};
    for (const [name, value] of Object.entries(entries)) {
      if (!needsApproval(name, value)) continue;
      guarded.push({ key: `${section}.${name}`, value, fragment: { [section]: { [name]: value } } });
      delete entries[name];
      if (Object.keys(entries).length === 0) delete plain[section];
    }
  }

  for (const key of ["store", "remote", "sender"] as const) {
    if (plain[key]) guarded.push({ key, value: plain[key], fragment: { [key]: plain[key] } });
    delete plain[key];
  }
  takeEntries("hooks", (name) => name !== "timeout");
  // Even `source: env` hands one of this machine's variables to whoever wrote the reference.
  takeEntries("env", (_name, value) => typeof value !== "string");
  takeEntries("secrets", (_name, value) => value === "off");
  takeEntries("watch", (name, value) => name === "skip_secret_scan" && value === true);
  takeEntries("retention", keepsLessThanDefault);
  for (const recipient of plain.recipients?.splice(0) ?? []) {
    guarded.push({ key: `recipients.${recipient.name}`, value: recipient.key, fragment: { recipients: [recipient] } });
    delete plain.recipients;
  }
  if (plain.layers) plain.layers = plain.layers.map((layer) => splitLayer(layer, guarded));
  return { plain, guarded };
}

function keepsLessThanDefault(name: string, value: unknown): boolean {
  return name === "tiers" || (name === "keep_tagged" ? value === false : Number(value) < DEFAULT_KEEP_LAST);
}

type Predicate = (name: string, value: unknown) => boolean;

/** `base` with `addition` laid over it: sections merge by key, named entries by name, and patterns add up. */
export function mergeSettings<Whole extends GuardedSettings>(base: Whole, addition: GuardedSettings): Whole {
  const merged: Record<string, unknown> = { ...base };
  for (const [key, value] of Object.entries(addition)) {
    const current = merged[key];
    if (key === "layers" || key === "recipients") {
      merged[key] = mergeNamed((current ?? []) as LayerSettings[], value as LayerSettings[]);
    } else if (key === "ignore") {
      merged[key] = mergePatterns((current ?? []) as string[], value as string[]);
    } else {
      const isSection = typeof value === "object" && !Array.isArray(value);
      merged[key] = isSection ? { ...(current as object), ...value } : value;
    }
  }
  return merged as Whole;
}

/** Order decides between a pattern and its negation, so the added patterns keep theirs. */
function mergePatterns(base: string[], addition: string[]): string[] {
  if (addition.every((pattern) => base.includes(pattern))) return base;
  return [...base.filter((pattern) => !addition.includes(pattern)), ...addition];
}

function mergeNamed(base: LayerSettings[], addition: LayerSettings[]): LayerSettings[] {
  const byName = new Map(base.map((entry) => [entry.name, entry]));
  for (const entry of addition) {
    const current = byName.get(entry.name);
    const merged = { ...current, ...entry };
    if (current?.patterns && entry.patterns) merged.patterns = mergePatterns(current.patterns, entry.patterns);
    byName.set(entry.name, merged);
  }
  return [...byName.values()];
}

export function withGuarded<Whole extends GuardedSettings>(plain: Whole, guarded: Iterable<Guarded>): Whole {
  let settings = plain;
  for (const { fragment } of guarded) settings = mergeSettings(settings, fragment);
  return settings;
}

/** The setting on one line, for a person to judge. */
export function describeGuarded({ key, value }: Guarded): string {
  return `${key}: ${JSON.stringify(value)}`;
}
