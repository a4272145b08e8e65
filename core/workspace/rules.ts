import ignore, { type Ignore } from "ignore";
import type { Settings } from "../config/settings.ts";
import { isHistory } from "../extensions/git/layout.ts";
import { isOutsidePattern } from "../extensions/outside/collect.ts";
import type { Label } from "../format/label.ts";
import { digestOf } from "../oci/spec.ts";
import { currentIgnoreText } from "./kept-settings.ts";

export { IGNORE_FILE } from "./kept-settings.ts";

/** Other people's code and what was built from ours: large, and not where the user's secrets are. */
const UNSCANNED_LAYERS = new Set(["deps", "build-cache"]);

/** Which paths are saved, and in which layer. Patterns have gitignore syntax; the first layer that matches wins. */
export type Rules = NonNullable<Label["rules"]>;

interface Contribution {
  layers: Rules["layers"];
  ignore: string[];
}

/** `./x` anchors a pattern to the workspace. To git it would match nothing. */
function anchored(pattern: string): string {
  return pattern.replace(/^(!?)\.\//, "$1/");
}

export function buildRules(dir: string, settings: Settings, extensions: Contribution): Rules {
  const custom = settings.layers ?? [];
  const layers = new Map<string, string[]>();
  for (const { name, patterns = [] } of [...custom, ...extensions.layers]) {
    layers.set(name, [...(layers.get(name) ?? []), ...patterns]);
  }
  // In bento.yaml, and only there, a leading slash names a path outside the workspace.
  const outside = new Set(custom.flatMap(({ patterns = [] }) => patterns.filter(isOutsidePattern)));
  const fileLines = currentIgnoreText(dir)?.split("\n") ?? [];
  return {
    ignore: [...extensions.ignore, ...(settings.ignore ?? []), ...fileLines]
      .map((line) => anchored(line.replace(/(?<![\\\s])\s+$/, "")))
      .filter((line) => line.trim() !== "" && !line.startsWith("#")),
    layers: [...layers].map(([name, patterns]) => ({
      name,
      patterns: patterns.filter((one) => !outside.has(one)).map(anchored),
    })),
    catchAll: custom.find((layer) => layer.catch_all)?.name ?? "project",
  };
}

export function rulesFingerprint(rules: Rules): string {
  return digestOf(JSON.stringify([rules.ignore, rules.layers, rules.catchAll]));
}

export function isScannedLayer(layer: string, settings: Settings): boolean {
  const skip = settings.layers?.find(({ name }) => name === layer)?.skip_secret_scan;
  return !(skip ?? UNSCANNED_LAYERS.has(layer));
}

export function hasOutsidePatterns(layer: string, settings: Settings): boolean {
  return settings.layers?.find(({ name }) => name === layer)?.patterns?.some(isOutsidePattern) ?? false;
}

export interface Matcher {
  isIgnored(path: string, isDirectory: boolean): boolean;
  /** What is in a folder is in the folder's layer or an earlier one, so `parentLayer` saves most tests. */
  layerOf(path: string, isDirectory: boolean, parentLayer?: string): string;
}

type Test = (path: string, isDirectory: boolean) => boolean;

/** A `.git`, or a bare repository that is named like one. */
const IN_GIT_DIR = /^(.*?\.git)\/(.+)$/s;
const NAMES_GIT_DIR = /\.git(?:\/|$)/;

/**
 * A pattern such as `logs/` or `*.idx` is meant for the project's files, and would break its repository. So git's
 * history goes with its git directory, unless a pattern names that directory.
 */
function compile(patterns: string[]): Test {
  const matches = compilePlain(patterns);
  const matchesInGitDir = compilePlain(patterns.filter((pattern) => NAMES_GIT_DIR.test(pattern)));
  return (path, isDirectory) => {
    const [, gitDir, rest] = (patterns.length > 0 && path.includes(".git/") && IN_GIT_DIR.exec(path)) || [];
    if (!gitDir || !rest || !isHistory(rest)) return matches(path, isDirectory);
    return matches(gitDir, true) || matchesInGitDir(path, isDirectory);
  };
}

function compilePlain(patterns: string[]): Test {
  if (patterns.length === 0) return () => false;
  let compiled: Ignore | undefined;
  return (path, isDirectory) => {
    compiled ??= ignore({ ignorecase: false, allowRelativePaths: true }).add(patterns);
    return compiled.ignores(isDirectory ? `${path}/` : path);
  };
}

/** It remembers every path that it is asked about, so make one per walk. */
export function matcherFor(rules: Rules): Matcher {
  const layers = rules.layers.map(({ name, patterns }) => ({ name, matches: compile(patterns) }));
  return {
    isIgnored: compile(rules.ignore),
    layerOf(path, isDirectory, parentLayer) {
      for (const { name, matches } of layers) {
        if ((name === parentLayer && name !== rules.catchAll) || matches(path, isDirectory)) return name;
      }
      return rules.catchAll;
    },
  };
}
