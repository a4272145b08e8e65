import { closeSync, constants, openSync } from "node:fs";
import type { PackedShard } from "../../archive/pack.ts";
import { BentoError } from "../../errors.ts";
import { isOutside } from "../../format/entry.ts";
import { readFully } from "../../fs/io.ts";
import { toNative } from "../../fs/names.ts";
import { isGenerated } from "../../secrets/scan/generated.ts";
import { loadScanRules, type ScanRules } from "../../secrets/scan/scanner.ts";
import { narrowUtf16 } from "../../secrets/scan/utf16.ts";
import { isScannedLayer } from "../../workspace/rules.ts";
import type { Workspace } from "../../workspace/workspace.ts";
import type { SaveOptions } from "./types.ts";

const MOST_LISTED = 50;
const BINARY_SAMPLE_BYTES = 8000;

/** What one save does about secrets. */
export interface SecretPolicy {
  /** Undefined when nothing is scanned. */
  rules: ScanRules | undefined;
  /** Whether a finding in a project file stops the save. */
  blocks: boolean;
  /** Whether what git holds, generated files and binary data are treated like everything else. */
  strict: boolean;
  /** Whether a layer's credential files are sealed and, given `rules`, its other files scanned. */
  guards(layer: string): boolean;
}

export async function secretPolicy(
  { dir, settings }: Workspace,
  options: Omit<SaveOptions, "dir">,
): Promise<SecretPolicy> {
  const { unattended, skipSecretScan } = options;
  const mode = settings.secrets?.mode ?? "block";
  const strict = settings.secrets?.strict === true;
  return {
    rules: mode === "off" || skipSecretScan ? undefined : await scanRules(dir, strict, options),
    strict,
    blocks: mode === "block" && !unattended,
    guards: (layer) => mode !== "off" && isScannedLayer(layer, settings),
  };
}

async function scanRules(
  dir: string,
  strict: boolean,
  { unattended, onNote }: Omit<SaveOptions, "dir">,
): Promise<ScanRules> {
  try {
    return await loadScanRules(dir, { strict });
  } catch (error) {
    // An unattended save must not fail because .gitleaks.toml is broken.
    if (!unattended || !(error instanceof BentoError)) throw error;
    onNote?.(`Scanning with the built-in rules only. ${error.message}`);
    return loadScanRules(dir, { strict, builtInOnly: true });
  }
}

/** Git's test: a zero byte near the start. UTF-16 has those too, and is text. */
function isBinary(file: string): boolean {
  let fd: number | undefined;
  try {
    fd = openSync(toNative(file), constants.O_RDONLY | (constants.O_NONBLOCK ?? 0));
    const buffer = Buffer.allocUnsafe(BINARY_SAMPLE_BYTES);
    const head = buffer.subarray(0, readFully(fd, buffer, 0));
    return (narrowUtf16(head)?.bytes ?? head).includes(0);
  } catch {
    return false;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Fails on findings in files that the user can edit. Agent state, outside files, build output and binary data are only scrubbed. */
export function refuseFindings(
  dir: string,
  packed: { layer: string; scrubbed: PackedShard["scrubbed"] }[],
  { strict }: SecretPolicy,
): void {
  const fingerprints = packed
    .flatMap(({ layer, scrubbed }) => (layer === "agent" ? [] : scrubbed))
    .filter(({ path }) => !isOutside(path) && (strict || !(isGenerated(path) || isBinary(`${dir}/${path}`))))
    .flatMap(({ path, secrets }) =>
      secrets.map(({ ruleId, line }) => `${path.replaceAll("\n", "\\n")}:${ruleId}:${line}`),
    );
  if (fingerprints.length === 0) return;
  const listed = [...new Set(fingerprints)].sort();
  const more = listed.length > MOST_LISTED ? [`and ${listed.length - MOST_LISTED} more`] : [];
  const lines = ["Nothing was saved, because these look like secrets:", ...listed.slice(0, MOST_LISTED), ...more];
  throw new BentoError("SECRETS_FOUND", lines.join("\n"), {
    hint: "Remove them, copy false alarms into .gitleaksignore, or set `secrets.mode: scrub` in bento.yaml to seal them.",
  });
}
