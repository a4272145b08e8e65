import type { PackedShard } from "../../archive/pack.ts";
import { BentoError } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import { loadScanRules, type ScanRules } from "../../secrets/scan/scanner.ts";
import { isScannedLayer } from "../../workspace/rules.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { SaveOptions } from "./types.ts";

const MOST_LISTED = 50;

/** What one save does about secrets. */
export interface SecretPolicy {
  /** Undefined when nothing is scanned. */
  rules: ScanRules | undefined;
  /** Whether a finding in a project file stops the save. */
  blocks: boolean;
  /** Whether a layer's credential files are sealed and, given `rules`, its other files scanned. */
  guards(layer: string): boolean;
}

export async function secretPolicy(
  { dir, settings }: Workspace,
  options: Omit<SaveOptions, "dir">,
): Promise<SecretPolicy> {
  const { unattended, skipSecretScan } = options;
  const mode = settings.secrets?.mode ?? "block";
  return {
    rules: mode === "off" || skipSecretScan ? undefined : await scanRules(dir, options),
    blocks: mode === "block" && !unattended,
    guards: (layer) => mode !== "off" && isScannedLayer(layer, settings),
  };
}

async function scanRules(dir: string, { unattended, onNote }: Omit<SaveOptions, "dir">): Promise<ScanRules> {
  try {
    return await loadScanRules(dir);
  } catch (error) {
    // An unattended save must not fail because .gitleaks.toml is broken.
    if (!unattended || !(error instanceof BentoError)) throw error;
    onNote?.(`Scanning with the built-in rules only. ${error.message}`);
    return loadScanRules(dir, { builtInOnly: true });
  }
}

/** Fails on findings in files that the user can edit. Agent state and outside files are only scrubbed. */
export function refuseFindings(packed: { layer: string; scrubbed: PackedShard["scrubbed"] }[]): void {
  const fingerprints = packed
    .flatMap(({ layer, scrubbed }) => (layer === "agent" ? [] : scrubbed))
    .filter(({ path }) => !isOutside(path))
    .flatMap(({ path, secrets }) => secrets.map(({ ruleId, line }) => `${path}:${ruleId}:${line}`));
  if (fingerprints.length === 0) return;
  const listed = [...new Set(fingerprints)].sort();
  const more = listed.length > MOST_LISTED ? [`and ${listed.length - MOST_LISTED} more`] : [];
  const lines = ["Nothing was saved, because these look like secrets:", ...listed.slice(0, MOST_LISTED), ...more];
  throw new BentoError("SECRETS_FOUND", lines.join("\n"), {
    hint: "Remove them, copy false alarms into .gitleaksignore, or set `secrets.mode: scrub` in bento.yaml to seal them.",
  });
}
