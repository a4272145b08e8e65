import { isAbsolute, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import * as z from "zod/mini";
import { parseYaml } from "../core/config/parse.ts";
import { BentoError, messageOf } from "../core/errors.ts";
import { expandHome, homeDir } from "../core/fs/locations.ts";
import { readUserText } from "../core/fs/text.ts";
import type { Env } from "../core/operation.ts";
import { standalone } from "../core/version.ts";
import type { ProviderDefinition } from "./provider.ts";

const settingsSchema = z.nullish(
  z.object({ providers: z.nullish(z.record(z.string().check(z.regex(/^[a-z][a-z0-9+.-]+$/)), z.string())) }),
);
const definitionSchema = z.object({
  scheme: z.string(),
  scope: z.optional(z.string()),
  options: z.record(z.string(), z.string()),
  capabilities: z.object({ relay: z.boolean(), isolated: z.boolean(), ociImages: z.boolean() }),
  connect: z.instanceof(Function),
});

/** The user's own settings. A plugin is code that runs here, so no workspace has a say in which ones load. */
export function userSettingsFile(env: Env, platform: NodeJS.Platform = process.platform): string {
  const base = platform === "win32" ? env.APPDATA : env.XDG_CONFIG_HOME;
  // A relative one would be looked up in the workspace.
  return join(base && isAbsolute(base) ? base : join(homeDir(env), ".config"), "bento", "config.yaml");
}

/** The module of each third-party scheme. */
export function pluginModules(env: Env): Map<string, string> {
  const file = userSettingsFile(env);
  const text = readUserText(file);
  const parsed = settingsSchema.safeParse(text === undefined ? undefined : parseYaml(text, file).toJS());
  if (parsed.success) return new Map(Object.entries(parsed.data?.providers ?? {}));
  throw new BentoError("CONFIG", `${file}: ${parsed.error.issues[0]?.path.join(".") || "the file"} is not valid`, {
    hint: "`providers` maps each lower-case scheme to a package or a path, as in `acme: bento-provider-acme`.",
  });
}

/** Loads only the plugin for `scheme`, so that a broken one cannot get in another's way. */
export async function loadPlugin(scheme: string, env: Env): Promise<ProviderDefinition | undefined> {
  const specifier = pluginModules(env).get(scheme);
  if (specifier === undefined) return undefined;
  const file = userSettingsFile(env);
  const fail = (problem: string, hint: string, cause?: unknown) =>
    new BentoError("CONFIG", `${specifier}, the provider of ${scheme}:// in ${file}, ${problem}`, { hint, cause });

  const url = await locate(specifier, file, env);
  if (!url) throw fail("is not installed", `Run: npm install --prefix "${join(file, "..")}" ${specifier}`);
  const module = await import(url).catch((cause) => {
    throw fail(`cannot be loaded: ${messageOf(cause)}`, "Reinstall it, or remove it from that file.", cause);
  });
  // CommonJS that was compiled from a module has its default export one level down.
  const definition = module.default?.default ?? module.default;
  const issue = definitionSchema.safeParse(definition).error?.issues[0];
  if (issue) {
    const part = issue.path.length > 0 ? `has no valid \`${issue.path.join(".")}\` in its` : "has no";
    throw fail(`${part} default export`, "Its default export must be a ProviderDefinition.");
  }
  if (definition.scheme === scheme) return definition;
  throw fail(`handles ${definition.scheme}:// instead`, `List it under \`${definition.scheme}\`.`);
}

/** A path is relative to the settings. A package is looked for there, then beside bento's own. */
async function locate(specifier: string, settingsFile: string, env: Env): Promise<string | undefined> {
  const path = expandHome(specifier, env);
  if (isAbsolute(path) || path.startsWith(".")) return pathToFileURL(resolve(settingsFile, "..", path)).href;
  const { resolve: resolveFrom } = await import("import-meta-resolve");
  for (const parent of [pathToFileURL(settingsFile).href, ...(standalone ? [] : [import.meta.url])]) {
    try {
      return resolveFrom(specifier, parent);
    } catch {
      // Try the next place.
    }
  }
  return undefined;
}
