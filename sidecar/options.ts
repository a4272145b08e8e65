import { resolve } from "node:path";
import { BentoError } from "../core/errors.ts";
import { isRemoteReference, parseReference, parseRemote, repositoryName } from "../core/oci/reference.ts";
import type { Env } from "../core/operation.ts";
import { LOG_LEVELS } from "./log.ts";
import { findAccount } from "./user.ts";
import { parseBytes, parseChoice, parseListenAddress, parseSeconds, parseSwitch, parseTime } from "./values.ts";

export const DEFAULT_DEBOUNCE_MS = 10_000;
export const DEFAULT_MAX_WAIT_MS = 60_000;
export const DEFAULT_MESSAGE = "auto-save";
/** `docker stop` kills after 10 s. */
export const DEFAULT_GRACE_MS = 9_000;
export const DEFAULT_MAX_STORE_BYTES = 10e9;

interface Spec<Value> {
  /** The placeholder of its value. A switch has none. */
  value?: string;
  help: string;
  parse(text: string, name: string): Value;
}

function spec<Value>(value: string, parse: Spec<Value>["parse"], help: string): Spec<Value> {
  return { value, parse, help };
}

function toggle(help: string): Spec<boolean> {
  return { parse: parseSwitch, help };
}

function parseFrom(text: string, name: string): string {
  if (!isRemoteReference(text)) {
    throw new BentoError("USAGE", `${name} must be a remote reference such as HOST/REPOSITORY:TAG, not "${text}"`);
  }
  const reference = parseReference(text);
  // An absolute path, because `open` takes a relative one from the workspace.
  return repositoryName(reference) + (reference.digest ? `@${reference.digest}` : `:${reference.tag ?? "latest"}`);
}

/** Every option of the sidecar. `maxWait` is `--max-wait` and `BENTO_MAX_WAIT`. */
export const optionSpecs = {
  dir: spec("dir", (text) => resolve(text), "the workspace"),
  remote: spec("repository", (text) => repositoryName(parseRemote(text)), "restore from here, and push here"),
  from: spec("ref", parseFrom, "start from this checkpoint when the remote has none"),
  debounce: spec("seconds", parseSeconds, "save after this much quiet (default: 10)"),
  maxWait: spec("seconds", parseSeconds, "save a change after this long, quiet or not (default: 60)"),
  message: spec("text", (text) => text, "the message of the checkpoints (default: auto-save)"),
  skipSecretScan: toggle("do not scan for secrets"),
  grace: spec("seconds", parseSeconds, "time to end the workload, save and push (default: 9)"),
  deadline: spec("time", parseTime, "when the sandbox will end without a signal"),
  maxStore: spec("size", parseBytes, "cap the local store (default: 10GB)"),
  pruneRemote: toggle("apply retention to the remote too"),
  user: spec("user[:group]", findAccount, "started as root, become this user"),
  system: toggle("also save and restore what the sandbox changes outside the workspace"),
  tty: toggle("run the workload on a terminal, which `bento sandbox attach` shows"),
  http: spec("[host:]port", parseListenAddress, "serve /healthz, /readyz and /metrics"),
  trust: toggle("approve the restored checkpoint's hooks and other settings"),
  allowExternal: toggle("restore files outside the workspace besides agent sessions"),
  allowMissingSecrets: toggle("start even if project files are masked, or credential files are missing"),
  logLevel: spec(
    "level",
    (text, name) => parseChoice(text, name, LOG_LEVELS),
    `${LOG_LEVELS.join(", ")} (default: info)`,
  ),
};

export type OptionName = keyof typeof optionSpecs;
export type SidecarOptions = { [Name in OptionName]?: ReturnType<(typeof optionSpecs)[Name]["parse"]> | undefined } & {
  /** `bento watch` runs on the user's own machine, and stops none of their processes. */
  isWatch?: boolean;
};
export type Flags = { [Name in OptionName]?: string | boolean | undefined };

export function flagOf(name: OptionName): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

function variableOf(name: OptionName): string {
  return `BENTO_${name.replace(/[A-Z]/g, "_$&").toUpperCase()}`;
}

/** A flag wins over its variable, and an empty variable counts as unset. */
export function parseOptions(flags: Flags, env: Env): SidecarOptions {
  const entries = (Object.keys(optionSpecs) as OptionName[]).flatMap((name) => {
    const flag = flags[name];
    const text = flag === undefined ? env[variableOf(name)] || undefined : String(flag);
    const source = flag === undefined ? variableOf(name) : flagOf(name);
    return text === undefined ? [] : [[name, optionSpecs[name].parse(text, source)]];
  });
  return Object.fromEntries(entries);
}
