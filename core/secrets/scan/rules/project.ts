import { RE2JS } from "re2js";
import { isMasked } from "../mask.ts";
import type { Finding } from "./detector.ts";
import { entropy } from "./plausibility.ts";
import type { Allowlist, ProjectConfig, ProjectRule } from "./project-config.ts";
import type { RankedFinding } from "./search.ts";

// RE2 finds one match in linear time, but finding all of them can be quadratic: `a.*b|a` reads to the end each time.
// So a rule sees the text in pieces, and in much smaller ones where its matches are dense.
const PIECE = 12 * 1024;
const OVERLAP = 4 * 1024;
const DENSE_MATCHES = 64;
const DENSE_PIECE = 256;
const LINE_REACH = 500;

/** Where findings overlap, a project's rule names the result, not a built-in one. */
const RANK = -1;

/** A finding, with the range of the whole match where that is wider than the secret. */
export interface ProjectFinding extends RankedFinding {
  match?: [number, number];
}

export interface ProjectScanner {
  find(bytes: Buffer, path: string): ProjectFinding[];
  isExcepted(bytes: Buffer, path: string, finding: ProjectFinding): boolean;
}

/** The part of its line that lies near a finding. A transcript's lines run to megabytes. */
function surroundingLine(bytes: Buffer, { start, end }: Finding): string {
  const before = bytes.toString("utf8", Math.max(0, start - LINE_REACH), start);
  const after = bytes.toString("utf8", end, end + LINE_REACH);
  return before.slice(before.lastIndexOf("\n") + 1) + bytes.toString("utf8", start, end) + after.split("\n", 1)[0];
}

function compileAllowlist(list: Allowlist): ProjectScanner["isExcepted"] {
  const paths = list.paths.map((pattern) => RE2JS.compile(pattern));
  const regexes = list.regexes.map((pattern) => RE2JS.compile(pattern));
  const needsAll = /^(?:and|&&)$/i.test(list.condition ?? "");
  return (bytes, path, finding) => {
    if (list.targetRules.length > 0 && !list.targetRules.includes(finding.ruleId)) return false;
    const secret = bytes.toString("utf8", finding.start, finding.end);
    let target = secret;
    if (list.regexTarget === "match" && finding.match) target = bytes.toString("utf8", ...finding.match);
    // Built-in rules report only the secret, so `match` is tested against its line, which holds the name.
    else if (list.regexTarget === "match" || list.regexTarget === "line") target = surroundingLine(bytes, finding);

    const verdicts: boolean[] = [];
    if (list.commits.length > 0) verdicts.push(false);
    if (paths.length > 0) verdicts.push(paths.some((pattern) => pattern.matcher(path).find()));
    if (regexes.length > 0) verdicts.push(regexes.some((pattern) => pattern.matcher(target).find()));
    if (list.stopwords.length > 0) {
      verdicts.push(list.stopwords.some((word) => secret.toLowerCase().includes(word.toLowerCase())));
    }
    return verdicts.includes(true) && !(needsAll && verdicts.includes(false));
  };
}

/** The group that gitleaks takes for the secret: the one named, else the first that matched, else everything. */
function secretGroupOf(matcher: ReturnType<RE2JS["matcher"]>, rule: ProjectRule): number {
  if (rule.secretGroup) return rule.secretGroup;
  for (let group = 1; group <= matcher.groupCount(); group++) if (matcher.group(group)) return group;
  return 0;
}

interface Search {
  rule: ProjectRule;
  pattern: RE2JS;
  text: string;
  findings: ProjectFinding[];
}

/** Collects the matches that start from `from` up to `to`, and end within `overlap` of that. */
function findInPiece(search: Search, from: number, to: number, overlap: number): void {
  const { rule, pattern, text, findings } = search;
  // One character of context lets `\b` and `^` see what came before the piece.
  const offset = Math.max(0, from - 1);
  const matcher = pattern.matcher(text.slice(offset, to + overlap));
  let count = 0;
  for (let found = matcher.find(from - offset); found && offset + matcher.start() < to; found = matcher.find()) {
    if (overlap > DENSE_PIECE && ++count > DENSE_MATCHES) {
      for (let at = offset + matcher.start(); at < Math.min(to, text.length); at += DENSE_PIECE) {
        findInPiece(search, at, Math.min(to, at + DENSE_PIECE), DENSE_PIECE);
      }
      return;
    }
    const group = secretGroupOf(matcher, rule);
    const secret = matcher.group(group) ?? "";
    if (isMasked(secret) || (rule.entropy && entropy(secret) <= rule.entropy)) continue;
    findings.push({
      ruleId: rule.id,
      rank: RANK,
      start: offset + matcher.start(group),
      end: offset + matcher.end(group),
      match: [offset + matcher.start(), offset + matcher.end()],
    });
  }
}

/** Runs a project's own rules and allowlists with RE2, which never backtracks. */
export function createProjectScanner(config: ProjectConfig): ProjectScanner {
  const allowlists = config.allowlists.map(compileAllowlist);
  const rules = config.rules.map((rule) => ({
    rule,
    pattern: rule.regex ? RE2JS.compile(rule.regex) : undefined,
    path: rule.path ? RE2JS.compile(rule.path) : undefined,
    keywords: rule.keywords.map((keyword) => Buffer.from(keyword).toString("latin1").toLowerCase()),
  }));

  return {
    isExcepted: (bytes, path, finding) =>
      config.disabledRules.includes(finding.ruleId) || allowlists.some((allows) => allows(bytes, path, finding)),

    find(bytes, path) {
      const findings: ProjectFinding[] = [];
      const applicable = rules.filter((rule) => rule.path?.matcher(path).find() ?? true);
      if (applicable.length === 0) return findings;
      const text = bytes.toString("latin1");
      for (const { rule, pattern } of applicable) {
        // A rule with a path alone says that the whole file is secret.
        if (!pattern && !isMasked(text)) findings.push({ ruleId: rule.id, rank: RANK, start: 0, end: text.length });
      }
      for (let offset = 0; offset < text.length; offset += PIECE) {
        const nearby = text.slice(Math.max(0, offset - OVERLAP), offset + PIECE + OVERLAP).toLowerCase();
        for (const { rule, pattern, keywords } of applicable) {
          const isWorthRunning = keywords.length === 0 || keywords.some((keyword) => nearby.includes(keyword));
          if (pattern && isWorthRunning)
            findInPiece({ rule, pattern, text, findings }, offset, offset + PIECE, OVERLAP);
        }
      }
      return findings;
    },
  };
}
