import { type Command, InvalidArgumentError, Option } from "commander";
import type { TargetOptions } from "../../controller/migration/target-options.ts";
import type { RouteOptions } from "../../controller/transfer/route.ts";
import { LOG_LEVELS, type Log, type LogLevel } from "../../core/log.ts";
import type { Operation } from "../../core/operation.ts";
import type { Port } from "../../providers/provider.ts";
import { portList } from "./ports.ts";

export interface TargetFlags {
  via?: string;
  relay?: boolean;
  image?: string;
  option?: Record<string, string>;
  agent?: string;
  prompt?: string;
  devcontainer?: boolean;
  devcontainerName?: string;
  tty?: boolean;
  system?: boolean;
  publish?: Port[];
  shareLogin?: boolean;
  settle?: number;
  allowMissingEnv?: boolean;
  allowMissingSecrets?: boolean;
  logLevel?: LogLevel;
  trust?: boolean;
  allowExternal?: boolean;
}

/** The options of every command that puts a workspace into a sandbox. */
export function addTargetOptions(command: Command): Command {
  return command
    .option("--via <repository>", "the registry repository to go through (default: `remote` in bento.yaml)")
    .option("--relay", "go through this machine, even if bento.yaml names a remote")
    .option("--image <image>", "the image of a sandbox that has to be created")
    .option(
      "-o, --option <key=value>",
      "a provider's option for a sandbox that has to be created (repeatable)",
      keyValue,
    )
    .option("--system", "also carry installed packages, the home and all else that changed since the image")
    .option("--no-system", "do not, although the source does")
    .option("--agent <name>", "install claude, codex or opencode, and run it on its latest conversation")
    .option("--prompt <text>", "the agent's next instruction")
    .option("--allow-missing-env", "go ahead without the agent's key, or variables that the source's workload has")
    .option("-t, --tty", "run the workload on a terminal (default: with an agent, or if the source's had one)")
    .option("--no-tty", "run it without one")
    .option("-p, --publish <[[host:]local:]port>", "publish a port of a new sandbox (repeatable)", portList)
    .option("--devcontainer", "take the image, user, variables and ports from devcontainer.json")
    .option("--devcontainer-name <name>", "the same, from .devcontainer/NAME/devcontainer.json")
    .option("--no-devcontainer", "do not follow it, although the source did")
    .option("--share-login", "give sandboxes this machine's registry login, not a limited token or none")
    .option("--settle <seconds>", "how long the workload must live to count as started (default: 2)", seconds)
    .addOption(new Option("--log-level <level>", "log each step as JSON lines on stderr").choices(LOG_LEVELS));
}

/** The options of the commands that have a source. */
export function addSourceOptions(command: Command): Command {
  return command
    .option("--trust", "approve the hooks and other sensitive settings that the source has")
    .option("--allow-external", "also write files outside the workspace that are not its agent sessions")
    .option("--allow-missing-secrets", "start the target even if files there lack their secrets");
}

export function targetOptionsOf(flags: TargetFlags): TargetOptions & RouteOptions {
  const { via, relay, image, option: providerOptions, shareLogin, trust, allowExternal, settle } = flags;
  return {
    via,
    relay,
    image,
    providerOptions,
    shareLogin,
    trust,
    allowExternal,
    settle,
    agent: flags.agent,
    prompt: flags.prompt,
    allowMissingEnv: flags.allowMissingEnv,
    allowMissingSecrets: flags.allowMissingSecrets,
    devcontainer: flags.devcontainerName ?? flags.devcontainer,
    tty: flags.tty,
    system: flags.system,
    ports: flags.publish,
  };
}

/** With `--log-level`, notes go to the log, and no progress bar garbles it. pino loads only then. */
export async function loggingOf({ logLevel }: TargetFlags): Promise<Operation & { log?: Log }> {
  if (logLevel === undefined) return {};
  const log = await (await import("../../sidecar/log.ts")).jsonLog(logLevel);
  return { log, onNote: (note) => log.warn({}, note), onProgress: undefined };
}

/** Separates a command's operands from the workload after `--`, which Commander runs together. */
export function splitAtDashes(operands: string[]): { own: string[]; workload: string[] } {
  const dashes = process.argv.indexOf("--");
  const count = dashes === -1 ? 0 : Math.min(operands.length, process.argv.length - dashes - 1);
  return { own: operands.slice(0, operands.length - count), workload: operands.slice(operands.length - count) };
}

function seconds(text: string): number {
  if (!/^\d*\.?\d+s?$/.test(text)) throw new InvalidArgumentError("It must be a number of seconds.");
  return Number.parseFloat(text);
}

function keyValue(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, key, value = ""] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined) throw new InvalidArgumentError("It must be KEY=VALUE.");
  return { ...earlier, [key]: value };
}
