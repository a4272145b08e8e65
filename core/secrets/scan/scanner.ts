import { createHash } from "node:crypto";
import { join } from "node:path";
import { readUserText } from "../../fs/text.ts";
import { isBuildKey } from "./generated.ts";
import { mask } from "./mask.ts";
import { assignmentDetector } from "./rules/assignments.ts";
import type { Finding } from "./rules/detector.ts";
import { type FileKind, kindOf } from "./rules/file-kind.ts";
import type { ProjectConfig } from "./rules/project-config.ts";
import { createSearch, type RankedFinding } from "./rules/search.ts";
import { STRUCTURE_DETECTORS } from "./rules/structures.ts";
import { tokenDetectors } from "./rules/tokens.ts";
import { narrowUtf16 } from "./utf16.ts";

export { isCredentialContent, isCredentialFile } from "./credential-files.ts";
export { MAX_SECRET_SPAN } from "./rules/structures.ts";
export type { Finding };
export { mask };

/** Raise this with any change to the built-in rules, so that cached verdicts are dropped. */
const RULES_VERSION = 2;

/** A `gitleaks:allow` comment later in the line. A JSON escape for a line break ends the line too. */
const ALLOW_COMMENT = /^(?:(?!\\n)[^\n])*gitleaks:allow/;
const ALLOW_COMMENT_REACH = 200;

/** A workspace's scan settings, as plain data that can be sent to a worker. */
export interface ScanRules {
  /** Changes whenever a verdict could. */
  fingerprint: string;
  /** `file:rule:line` entries of .gitleaksignore. */
  allowed: string[];
  project?: ProjectConfig;
  /** Whether the keys that a framework makes up for a build count as secrets. */
  strict?: boolean | undefined;
}

export interface Scanner {
  /** The secrets in these bytes, in order and never overlapping. */
  scan(bytes: Buffer, path: string): Finding[];
  /** Equal for two paths at which `scan` finds the same in the same bytes. */
  scopeOf(path: string): string;
  /** Whether .gitleaksignore lists this finding. Lines count from 1. */
  isAllowed(path: string, ruleId: string, line: number): boolean;
}

/** Reads a workspace's .gitleaks.toml and .gitleaksignore. Both are optional; `builtInOnly` reads neither. */
export async function loadScanRules(
  dir: string,
  options: { builtInOnly?: boolean; strict?: boolean } = {},
): Promise<ScanRules> {
  const read = (path: string): string | undefined => (options.builtInOnly ? undefined : readUserText(path));
  const allowed = (read(join(dir, ".gitleaksignore")) ?? "")
    .split("\n")
    .map((line) => line.trim().replace(/^\.\//, ""))
    .filter((line) => line !== "" && !line.startsWith("#"));
  const file = join(dir, ".gitleaks.toml");
  const text = read(file);
  const project = text ? (await import("./rules/project-config.ts")).parseProjectConfig(file, text) : undefined;
  const strict = options.strict === true;
  const fingerprint = createHash("sha256")
    .update(JSON.stringify([RULES_VERSION, allowed, project, strict]))
    .digest("hex");
  return { fingerprint, allowed, project, strict };
}

/** Joins overlapping findings into one that covers them all, named by the most specific rule. */
function merge(findings: RankedFinding[]): RankedFinding[] {
  const merged: RankedFinding[] = [];
  for (const finding of findings.sort((a, b) => a.start - b.start)) {
    const last = merged.at(-1);
    if (!last || finding.start >= last.end) merged.push(finding);
    else {
      const { ruleId, rank } = finding.rank < last.rank ? finding : last;
      Object.assign(last, { ruleId, rank, end: Math.max(last.end, finding.end) });
    }
  }
  return merged;
}

function hasAllowComment(bytes: Buffer, { end }: Finding): boolean {
  return ALLOW_COMMENT.test(bytes.toString("latin1", end, end + ALLOW_COMMENT_REACH));
}

let builtInSearch: ReturnType<typeof createSearch> | undefined;

function findBuiltIn(bytes: Buffer, kind: FileKind): RankedFinding[] {
  builtInSearch ??= createSearch([...tokenDetectors(), ...STRUCTURE_DETECTORS, assignmentDetector()]);
  return merge(builtInSearch(bytes, kind));
}

export async function createScanner(rules: ScanRules): Promise<Scanner> {
  const project = rules.project && (await import("./rules/project.ts")).createProjectScanner(rules.project);
  const allowed = new Set(rules.allowed);
  function find(bytes: Buffer, path: string, kind: FileKind): RankedFinding[] {
    // Merging comes before exceptions, or a broader rule would report an excepted value again.
    return [...(project?.find(bytes, path) ?? []), ...findBuiltIn(bytes, kind)].filter(
      (finding) =>
        !hasAllowComment(bytes, finding) &&
        !project?.isExcepted(bytes, path, finding) &&
        (rules.strict || !isBuildKey(bytes, kind, finding)),
    );
  }
  function findInUtf16(wide: Buffer, path: string, kind: FileKind): RankedFinding[] {
    const narrowed = narrowUtf16(wide);
    if (!narrowed) return [];
    const { bytes, shift } = narrowed;
    return find(bytes, path, kind).map((found) => ({
      ...found,
      start: 2 * found.start + shift,
      end: 2 * found.end + shift - 1,
    }));
  }
  return {
    isAllowed: (path, ruleId, line) => allowed.has(`${path}:${ruleId}:${line}`),
    // A project's own rules can name any path.
    scopeOf: (path) => (project ? path : kindOf(path)),
    scan(bytes, path) {
      const kind = kindOf(path);
      if (kind === "git-data") return [];
      return merge([...find(bytes, path, kind), ...findInUtf16(bytes, path, kind)]).map(({ ruleId, start, end }) => ({
        ruleId,
        start,
        end,
      }));
    },
  };
}

function masked(text: string, scan: Scanner["scan"]): string {
  const bytes = Buffer.from(text);
  const findings = scan(bytes, "");
  for (const { start, end } of findings) mask(bytes, start, end);
  return findings.length > 0 ? bytes.toString() : text;
}

/** Masks the secrets in a message or another short text. */
export async function scrubText(text: string, rules: ScanRules): Promise<string> {
  return masked(text, (await createScanner(rules)).scan);
}

/** Like `scrubText`, with the built-in rules alone. */
export function maskKnownSecrets(text: string): string {
  return masked(text, (bytes) => findBuiltIn(bytes, "other"));
}
