import * as z from "zod/mini";
import { isWorkspaceId } from "../oci/layout.ts";
import { DURATION_PATTERN } from "./duration.ts";

export const DEFAULT_KEEP_LAST = 10;
export const HOOK_NAMES = ["pre_save", "post_save", "post_restore", "pre_push", "post_push", "post_fork"] as const;
const HOOK_SYSTEMS = ["linux", "darwin", "macos", "windows"] as const;
export type HookName = (typeof HOOK_NAMES)[number];
export type HookKey = HookName | `${HookName}.${(typeof HOOK_SYSTEMS)[number]}`;

function optional<Schema extends z.ZodMiniType>(schema: Schema, description: string): z.ZodMiniOptional<Schema> {
  const described = z.optional(schema);
  z.globalRegistry.add(described, { description });
  return described;
}

function text(pattern: RegExp, rule: string): z.ZodMiniString<string> {
  return z.string().check(z.regex(pattern, rule));
}

const name = text(/^[^,\r\n]+$/, "must be a name on one line, with no commas");
const count = z.int().check(z.gte(0, "must not be negative"));
const seconds = z.number().check(z.gte(0, "must not be negative"));
const duration = text(DURATION_PATTERN, "must be a duration such as 30m, 1h or 7d");

const layer = z.strictObject({
  name,
  patterns: optional(z.array(z.string()), "Patterns in gitignore syntax. ~/ and / start paths outside the workspace."),
  catch_all: optional(z.boolean(), "Take every file that no other layer matches."),
  watch: optional(z.enum(["realtime", "periodic", "off"]), "How watch and the sidecar notice changes."),
  skip_secret_scan: optional(z.boolean(), "Do not scan this layer for secrets."),
});

const envReference = z.catchall(
  z.object({ source: z.string().check(z.minLength(1, "must not be empty")) }),
  z.string(),
);

const hookCommand = optional(z.string(), "A shell command, run in the workspace.");
const hookCommands = Object.fromEntries(
  HOOK_NAMES.flatMap((hook) => [hook, ...HOOK_SYSTEMS.map((system) => `${hook}.${system}`)]).map((key) => [
    key,
    hookCommand,
  ]),
) as Record<HookKey, typeof hookCommand>;

const tier = z.strictObject({
  max_age: duration,
  resolution: optional(duration, "Keep one checkpoint per interval. Absent keeps all, and 0 keeps none."),
});

/** The keys that can hold something a checkpoint from elsewhere must not switch on. */
const guardedKeys = {
  store: optional(z.string(), "The local store. ~ and variables are expanded; BENTO_STORE overrides it."),
  remote: optional(z.string(), "The repository that push and pull use."),
  sender: optional(z.string(), "The name of the key pair that seals secrets."),
  layers: optional(z.array(layer), "Custom layers. The first match wins."),
  env: optional(z.record(z.string(), z.union([z.string(), envReference])), "Variables: values, or references."),
  secrets: optional(
    z.strictObject({
      mode: optional(z.enum(["block", "scrub", "off"]), "What a save does with a finding."),
      strict: optional(z.boolean(), "Make no exception for what git holds, for generated files or for binary data."),
    }),
    "Secret scanning.",
  ),
  recipients: optional(
    z.array(
      z.strictObject({
        name: z.string().check(z.minLength(1, "must not be empty")),
        key: text(/^(?:bento-pk-[\w-]{43}|age1[a-z0-9]{58,})$/, "must be a public key (bento-pk-… or age1…)"),
      }),
    ),
    "Who can open the secrets that are pushed.",
  ),
  hooks: optional(
    z.strictObject({ ...hookCommands, timeout: optional(seconds, "Seconds that a hook may run. Default 300.") }),
    "Commands that run around save, open, push and fork. NAME.linux, .darwin or .windows replaces NAME there.",
  ),
  retention: optional(
    z.strictObject({
      keep_last: optional(count, "How many recent checkpoints gc keeps."),
      keep_tagged: optional(z.boolean(), "Whether gc keeps checkpoints that you tagged."),
      tiers: optional(z.array(tier), "How automatic checkpoints thin out with age, youngest first."),
    }),
    "Which checkpoints are kept.",
  ),
  watch: optional(
    z.strictObject({
      debounce: optional(seconds, "Seconds of quiet before a save. Default 10."),
      message: optional(z.string(), "The message of automatic checkpoints."),
      skip_secret_scan: optional(z.boolean(), "Do not scan automatic saves for secrets."),
    }),
    "Automatic saves.",
  ),
};

export const settingsSchema = z.strictObject({
  id: optional(
    z.string().check(z.refine(isWorkspaceId, "must be usable as a folder name: letters, digits, dots, - and _")),
    "Names the workspace's history in the store. Written by bento.",
  ),
  head: optional(
    text(/^sha256:[0-9a-f]{64}$/, "must be a sha256: digest"),
    "This directory's checkpoint. Written by bento.",
  ),
  task: optional(z.string(), "What the work is for."),
  extensions: optional(z.array(z.string()), "The agents and languages to capture. Detected when absent."),
  ignore: optional(z.array(z.string()), "Files never saved, in gitignore syntax."),
  system: optional(
    z.strictObject({
      enabled: optional(z.boolean(), "As --system."),
      ignore: optional(z.array(z.string()), "More paths to leave out, in gitignore syntax. ~ is the home."),
    }),
    "Carry what a sandbox has changed since its image.",
  ),
  ...guardedKeys,
  untrusted: optional(z.strictObject(guardedKeys), "Settings that came with a checkpoint. Inert until `bento trust`."),
});

/** bento.yaml, under its own key names. */
export type Settings = z.infer<typeof settingsSchema>;
export type GuardedSettings = NonNullable<Settings["untrusted"]>;
export type LayerSettings = z.infer<typeof layer>;
export type EnvReference = z.infer<typeof envReference>;
