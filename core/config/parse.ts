import { type Document, isMap, isNode, isPair, isScalar, isSeq, parseDocument, visit } from "yaml";
import type * as z from "zod/mini";
import { BentoError } from "../errors.ts";
import { nearest } from "../nearest.ts";
import { parseDuration } from "./duration.ts";
import { type Settings, settingsSchema } from "./schema.ts";

export interface ParsedSettings {
  settings: Settings;
  text: string;
  /** Keys that mean nothing to this version. They stay in the file. */
  warnings: string[];
}

type KeyPath = readonly PropertyKey[];
interface Problem {
  path: KeyPath;
  rule: string;
}

const NUMBER_KEYS = new Set(["timeout", "keep_last", "debounce"]);
const BOOLEANS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));
const TYPE_NAMES: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "a set of keys",
  record: "a set of keys",
};
const SYNTAX_HINTS: Record<string, string> = {
  TAB_AS_INDENT: "Indent with spaces.",
  DUPLICATE_KEY: "Remove one of the two keys.",
};
const QUOTE_HINT = 'Check the indentation, and quote text that starts with * or !, or holds ": ".';

function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split("\n").length;
}

/** Text pasted from a web page has them, and they look like the spaces that YAML needs. */
function noBreakSpaceHint(text: string): string | undefined {
  const offset = text.indexOf("\u00a0");
  return offset < 0 ? undefined : `Line ${lineAt(text, offset)} has a no-break space (U+00A0). Type a plain one.`;
}

function fenceHint(text: string): string | undefined {
  return /^```/m.test(text) ? "Remove the ``` lines: they are Markdown, not YAML." : undefined;
}

/** Parses YAML, or throws its first syntax error with the line. */
export function parseYaml(text: string, file: string): Document {
  const document = parseDocument(text, { merge: true, prettyErrors: false, logLevel: "error" });
  // An unquoted `!keep.log` is a tag to YAML, and would quietly become an empty pattern.
  const error = document.errors[0] ?? document.warnings.find(({ code }) => code === "TAG_RESOLVE_FAILED");
  if (!error) return document;
  const line = lineAt(text, error.pos[0]);
  const key = /^[\s-]*([\w.-]+):/.exec(text.split("\n")[line - 1] ?? "")?.[1];
  throw new BentoError("CONFIG", `${file}:${line}: ${key ? `${key}: ` : ""}${error.message}`, {
    hint: SYNTAX_HINTS[error.code] ?? noBreakSpaceHint(text) ?? fenceHint(text) ?? QUOTE_HINT,
  });
}

/** The document as plain data. A value means what was typed: `PORT: 3000` and `VERSION: 1.10` are text. */
function toData(document: Document, text: string, file: string): unknown {
  const anchors = new Set<string | undefined>();
  visit(document, {
    Collection: (_key, { anchor }) => void anchors.add(anchor),
    Alias(_key, alias) {
      if (anchors.has(alias.source)) return;
      const line = lineAt(text, alias.range?.[0] ?? 0);
      throw new BentoError("CONFIG", `${file}:${line}: *${alias.source} is not a YAML anchor`, { hint: QUOTE_HINT });
    },
    Scalar(role, scalar, ancestors) {
      anchors.add(scalar.anchor);
      if (role === "key") return;
      const keys = ancestors.filter(isPair).map(({ key }) => (isScalar(key) ? String(key.source ?? key.value) : ""));
      const key = keys.at(-1) ?? "";
      const isVariable = keys.at(-2) === "env";
      const isBlank = scalar.value === null || (scalar.value === "" && key === "head");
      if (isBlank && !isVariable) {
        if (typeof role === "number") return visit.REMOVE;
        scalar.value = undefined;
      } else if (isVariable || !NUMBER_KEYS.has(key)) {
        scalar.value = scalar.source ?? String(scalar.value);
      }
      return undefined;
    },
  });
  try {
    // The round trip drops blank keys, and gives each use of an anchor its own copy.
    return JSON.parse(JSON.stringify(document.toJS() ?? {}));
  } catch (cause) {
    throw new BentoError("CONFIG", `${file}: its YAML anchors cannot be expanded`, { cause });
  }
}

function locate(document: Document, text: string, file: string, path: KeyPath): string {
  let node: unknown = document.contents;
  let offset = 0;
  for (const key of path) {
    const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
    const marker = isSeq(node) ? node.items[Number(key)] : pair?.key;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
    node = pair ? pair.value : marker;
  }
  return `${file}:${lineAt(text, offset)}:`;
}

function keyName(path: KeyPath): string {
  return path
    .map((key, index) => (typeof key === "number" ? `[${key}]` : `${index ? "." : ""}${String(key)}`))
    .join("");
}

function valueAt(data: unknown, path: KeyPath): unknown {
  return path.reduce((value, key) => (value as Record<PropertyKey, unknown> | undefined)?.[key], data);
}

function keysAt(path: KeyPath): string[] {
  type Definition = { innerType?: Node; element?: Node; shape?: Record<PropertyKey, Node> };
  type Node = { def: Definition };
  const unwrap = (node: Node | undefined): Definition | undefined => (node?.def.innerType ?? node)?.def;
  let definition = unwrap(settingsSchema as unknown as Node);
  for (const key of path) definition = unwrap(definition?.element ?? definition?.shape?.[key]);
  return Object.keys(definition?.shape ?? {});
}

function ruleOf(issue: z.core.$ZodIssue, value: unknown): string {
  if (value === undefined) return "is missing";
  if (issue.code === "invalid_type") return `must be ${TYPE_NAMES[issue.expected] ?? issue.expected}`;
  if (issue.code === "invalid_union") return 'must be a value, or a reference with a "source"';
  if (issue.code !== "invalid_value") return issue.message;
  const choices = issue.values.map(String);
  const [guess] = nearest(String(value), choices);
  return `must be one of ${choices.join(", ")}${guess ? `; did you mean "${guess}"?` : ""}`;
}

/** Rules that relate one value to another. */
function* findConflicts({ layers = [], recipients = [], retention }: Settings): Generator<Problem> {
  for (const [key, entries] of Object.entries({ layers, recipients })) {
    const names = entries.map(({ name }) => name);
    const index = names.findIndex((name, position) => names.indexOf(name) !== position);
    if (index >= 0) yield { path: [key, index, "name"], rule: `repeats the name "${names[index]}"` };
  }
  let catchAlls = 0;
  for (const [index, layer] of layers.entries()) {
    if (layer.catch_all || layer.name === "project") {
      if (++catchAlls > 1) yield { path: ["layers", index], rule: 'is a second catch-all (the name "project" is one)' };
    } else if (!layer.patterns) {
      yield { path: ["layers", index], rule: "needs patterns, or catch_all: true" };
    }
  }
  let previousAge = 0;
  for (const [index, tier] of (retention?.tiers ?? []).entries()) {
    const path = ["retention", "tiers", index];
    const age = parseDuration(tier.max_age);
    if (age <= previousAge) {
      yield { path: [...path, "max_age"], rule: `must be longer than ${index ? "that of the tier before" : "0"}` };
    }
    if (parseDuration(tier.resolution ?? "0") >= age) {
      yield { path: [...path, "resolution"], rule: "must be shorter than max_age" };
    }
    previousAge = age;
  }
}

/** Parses and checks the text of a bento.yaml. Errors and warnings name `file`, the line and the key. */
export function parseSettings(text: string, file: string): ParsedSettings {
  // One save asks for the same text several times, and a sidecar asks again on every save.
  if (lastParsed?.text !== text || lastParsed.warnings.length > 0) lastParsed = parseAfresh(text, file);
  return { ...lastParsed, settings: structuredClone(lastParsed.settings) };
}

let lastParsed: ParsedSettings | undefined;

/** Reads what can mean only one thing as that: `"20"` for a number, `yes` for true, `Scrub` for `scrub`. */
function coerce(data: unknown, issue: z.core.$ZodIssue): boolean {
  const [parent, key = ""] = [valueAt(data, issue.path.slice(0, -1)), issue.path.at(-1)];
  const value = valueAt(data, issue.path);
  if (typeof parent !== "object" || parent === null || issue.path.length === 0) return false;
  const text = typeof value === "string" ? value.trim().toLowerCase() : "";
  const expected = issue.code === "invalid_type" ? issue.expected : undefined;
  let meant: unknown;
  if (issue.code === "invalid_value") meant = issue.values.find((choice) => choice === text);
  else if ((expected === "number" || expected === "int") && /^\d+(?:\.\d+)?$/.test(text)) meant = Number(text);
  else if (expected === "boolean") meant = BOOLEANS.get(text);
  else if (keyName(issue.path) === "system" && BOOLEANS.has(text)) meant = { enabled: BOOLEANS.get(text) };
  return meant !== undefined && Reflect.set(parent, key, meant);
}

function parseAfresh(text: string, file: string): ParsedSettings {
  const document = parseYaml(text, file);
  const data = toData(document, text, file);
  const warnings: string[] = [];
  const problems: Problem[] = [];
  const check = (): z.core.$ZodIssue[] => settingsSchema.safeParse(data).error?.issues ?? [];
  const first = check();
  for (const issue of first.filter((one) => coerce(data, one)).length > 0 ? check() : first) {
    const value = valueAt(data, issue.path);
    if (issue.code !== "unrecognized_keys") {
      problems.push({ path: issue.path, rule: ruleOf(issue, value) });
      continue;
    }
    for (const key of issue.keys) {
      delete (value as Record<string, unknown>)[key];
      if (key.startsWith("x-")) continue;
      const path = [...issue.path, key];
      const [guess] = nearest(key, keysAt(issue.path));
      const advice = guess ? `; did you mean "${guess}"?` : "";
      warnings.push(`${locate(document, text, file, path)} unknown key "${keyName(path)}" is ignored${advice}`);
    }
  }
  const [problem] = problems.length > 0 ? problems : findConflicts(data as Settings);
  if (!problem) return { settings: data as Settings, text, warnings };
  const subject = keyName(problem.path) || "the file";
  throw new BentoError("CONFIG", `${locate(document, text, file, problem.path)} ${subject} ${problem.rule}`, {
    hint: warnings.join("\n") || "Correct the file. `bento schema` prints every key.",
  });
}
