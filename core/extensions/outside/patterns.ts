import { join, posix, resolve, sep } from "node:path";
import { messageOf } from "../../errors.ts";
import { dataDir, keysDir, storeDir } from "../../fs/locations.ts";
import { inside } from "../../fs/paths.ts";
import type { ExtensionContext } from "../extension.ts";
import { filesUnder, realPath, statOf, textOf } from "../files.ts";
import type { Host } from "../host.ts";
import { cacheDir } from "./exports.ts";

/** A file outside the workspace that goes into a checkpoint. */
export interface OutsideFile {
  /** Its path in the checkpoint: `/~/…` under the home directory, else absolute. */
  path: string;
  /** Where its bytes are read from. */
  source: string;
  layer: string;
}

const GLOB = /[*?[{]/;

export function isOutsidePattern(pattern: string): boolean {
  return /^!?~?\//.test(pattern);
}

/** The files that custom layers name with `~/` and `/` patterns. A later `!` pattern takes files out again. */
export async function matchOutside(context: ExtensionContext, host: Host): Promise<OutsideFile[]> {
  const found: OutsideFile[] = [];
  for (const { name: layer, patterns = [] } of context.settings.layers ?? []) {
    const sources = new Map<string, string>();
    for (const pattern of patterns.filter(isOutsidePattern)) {
      const negated = pattern.startsWith("!");
      const matches = await expand(context, host, pattern.slice(negated ? 1 : 0));
      for (const [file, source] of matches ?? []) {
        if (negated) sources.delete(file);
        else sources.set(file, source);
      }
      if (!matches && !negated) host.note(`The layer "${layer}" names ${pattern}, which does not exist`);
    }
    for (const [file, source] of sources) found.push({ path: storedPath(host, file), source, layer });
  }
  return found;
}

/** The matching files, each with its real path; undefined if even the pattern's fixed start is missing. */
async function expand(context: ExtensionContext, host: Host, pattern: string): Promise<[string, string][] | undefined> {
  const parts = posix.normalize(pattern.replace(/^~/, "")).split("/").filter(Boolean);
  const firstGlob = parts.findIndex((part) => GLOB.test(part));
  const fixed = firstGlob < 0 ? parts : parts.slice(0, firstGlob);
  const base = resolve(pattern.startsWith("~") ? host.home : sep, ...fixed);
  const stat = statOf(base);
  if (!stat) return undefined;

  // The workspace is saved anyway, and bento's keys and store must never be.
  const { env, dir, settings } = context;
  const barred = [dir, cacheDir(host), dataDir(env), keysDir(env), storeDir(settings, dir, env)].map(realPath);
  const realBase = realPath(base);
  const isBarred = (path: string): boolean => barred.some((each) => inside(each, join(realBase, path)) !== undefined);
  if (isBarred("")) return [];
  if (!stat.isDirectory()) return stat.isFile() && firstGlob < 0 ? [[base, realBase]] : [];

  const glob = parts.slice(fixed.length);
  const matcher = glob.length > 0 ? await globMatcher(glob) : undefined;
  const files = filesUnder(base, {
    skip: (path) => isBarred(path) || matcher?.mayLeadTo(path) === false,
    onUnreadable: (error) => host.note(`Part of ${pattern} is not saved: ${messageOf(error)}`),
  });
  return files.filter((path) => matcher?.matches(path) ?? true).map((path) => [join(base, path), join(realBase, path)]);
}

async function globMatcher(parts: string[]): Promise<Record<"matches" | "mayLeadTo", (path: string) => boolean>> {
  const { default: picomatch } = await import("picomatch");
  const options = { dot: true, noextglob: true };
  const glob = parts.join("/");
  const deep = parts.indexOf("**");
  const leading = (deep < 0 ? parts : parts.slice(0, deep)).map((part) => picomatch(part, options));
  const whole = picomatch(glob, options);
  return {
    // As in gitignore, a pattern that matches a folder takes all that is in it.
    matches: (path) => path.split("/").some((_name, index, names) => whole(names.slice(0, index + 1).join("/"))),
    mayLeadTo: (path) => path.split("/").every((name, index) => leading[index]?.(name) ?? true),
  };
}

function storedPath(host: Host, file: string): string {
  const underHome = inside(host.home, file);
  return underHome ? `/~/${underHome}` : posix.join("/", file.replaceAll(sep, "/").replace(/^[a-z]:/i, ""));
}

/** A test for stored paths that an ignore rule starting with `~/` leaves out. */
export async function outsideIgnoreTest({ dir, settings }: ExtensionContext): Promise<(path: string) => boolean> {
  const lines = [...(settings.ignore ?? []), ...(textOf(join(dir, ".bentoignore"))?.split(/\r?\n/) ?? [])];
  const rules = lines.filter((line) => /^!?~\//.test(line));
  if (rules.length === 0) return () => false;
  const { default: ignore } = await import("ignore");
  const matcher = ignore({ ignorecase: false, allowRelativePaths: true }).add(
    rules.map((rule) => rule.replace("~/", "/~/")),
  );
  return (path) => matcher.ignores(path.slice(1));
}
