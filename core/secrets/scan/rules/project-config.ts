import { dirname, resolve } from "node:path";
import { RE2JS } from "re2js";
import { parse } from "smol-toml";
import * as z from "zod/mini";
import { BentoError } from "../../../errors.ts";
import { readUserText } from "../../../fs/text.ts";

const MAX_EXTEND_DEPTH = 2;

const strings = z._default(z.array(z.string()), []);

const allowlistSchema = z.object({
  condition: z.optional(z.string()),
  regexTarget: z.optional(z.enum(["secret", "match", "line", ""])),
  commits: strings,
  paths: strings,
  regexes: strings,
  stopwords: strings,
  targetRules: strings,
});

const allowlistKeys = {
  allowlist: z.optional(allowlistSchema),
  allowlists: z._default(z.array(allowlistSchema), []),
};

const ruleSchema = z.object({
  id: z.string().check(z.minLength(1)),
  regex: z.optional(z.string()),
  path: z.optional(z.string()),
  secretGroup: z.optional(z.int().check(z.nonnegative())),
  entropy: z.optional(z.number()),
  keywords: strings,
});

const fileSchema = z.object({
  extend: z.optional(z.object({ path: z.optional(z.string()), disabledRules: strings })),
  rules: z._default(z.array(z.extend(ruleSchema, allowlistKeys)), []),
  ...allowlistKeys,
});

export type ProjectRule = z.infer<typeof ruleSchema>;
export type Allowlist = z.infer<typeof allowlistSchema>;

/** What a project's .gitleaks.toml adds, as plain data that can be sent to a worker. */
export interface ProjectConfig {
  rules: ProjectRule[];
  allowlists: Allowlist[];
  disabledRules: string[];
}

function invalid(file: string, problem: string, cause?: unknown): BentoError {
  return new BentoError("CONFIG", `${file}: ${problem}`, {
    hint: "Correct the file. Its patterns use Go's regular expression syntax.",
    cause,
  });
}

const CAMEL_CASE_KEYS = ["regexTarget", "targetRules", "secretGroup", "disabledRules"];

/** gitleaks reads keys in any case. */
function withKnownCase(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withKnownCase);
  if (typeof value !== "object" || value === null) return value;
  const known = (key: string): string => CAMEL_CASE_KEYS.find((each) => each.toLowerCase() === key) ?? key;
  return Object.fromEntries(
    Object.entries(value).map(([key, each]) => [known(key.toLowerCase()), withKnownCase(each)]),
  );
}

function parseFile(file: string, text: string): z.infer<typeof fileSchema> {
  let document: unknown;
  try {
    document = withKnownCase(parse(text));
  } catch (cause) {
    const { message, line } = cause as Error & { line?: number };
    throw invalid(file, `line ${line}: ${message.split("\n")[0]}`, cause);
  }
  const result = fileSchema.safeParse(document);
  if (result.success) return result.data;
  const issue = result.error.issues[0];
  const expected = issue && "expected" in issue ? ` (expected ${issue.expected})` : "";
  throw invalid(file, `${issue?.path.join(".")} is missing or wrong${expected}`);
}

function checkPatterns(file: string, { rules, allowlists }: ProjectConfig): void {
  const compile = (pattern: string, owner: string): RE2JS => {
    try {
      return RE2JS.compile(pattern);
    } catch (cause) {
      throw invalid(file, `${owner}: ${(cause as Error).message}`, cause);
    }
  };
  for (const { id, regex = "", path = "", secretGroup = 0 } of rules) {
    compile(path, `rule ${id}`);
    if (compile(regex, `rule ${id}`).groupCount() < secretGroup) {
      throw invalid(file, `rule ${id}: its regex has no group ${secretGroup}`);
    }
  }
  for (const { paths, regexes } of allowlists)
    for (const pattern of [...paths, ...regexes]) compile(pattern, "allowlist");
}

/** Parses a .gitleaks.toml and the files it extends, and checks every pattern. */
export function parseProjectConfig(file: string, text: string, depth = 0): ProjectConfig {
  const { extend, rules, allowlist, allowlists } = parseFile(file, text);
  const config: ProjectConfig = {
    rules: [],
    allowlists: allowlist ? [allowlist, ...allowlists] : allowlists,
    disabledRules: extend?.disabledRules ?? [],
  };
  for (const { allowlist: single, allowlists: several, ...rule } of rules) {
    // A rule with no pattern only adds exceptions to the built-in rule of that id.
    if (rule.regex || rule.path) config.rules.push(rule);
    for (const list of single ? [single, ...several] : several)
      config.allowlists.push({ ...list, targetRules: [rule.id] });
  }
  checkPatterns(file, config);
  if (!extend?.path || depth >= MAX_EXTEND_DEPTH) return config;

  const baseFile = resolve(dirname(file), extend.path);
  const baseText = readUserText(baseFile);
  if (baseText === undefined) throw invalid(file, `it extends ${baseFile}, which does not exist`);
  const base = parseProjectConfig(baseFile, baseText, depth + 1);
  return {
    rules: [...config.rules, ...base.rules.filter(({ id }) => !config.rules.some((rule) => rule.id === id))],
    allowlists: [...config.allowlists, ...base.allowlists],
    disabledRules: [...config.disabledRules, ...base.disabledRules],
  };
}
