import { BentoError } from "../../core/errors.ts";
import { nearest } from "../../core/nearest.ts";
import type { Operation } from "../../core/operation.ts";
import type { Port } from "../../providers/provider.ts";
import type { AgentOptions } from "../agent/plan.ts";
import type { Side } from "../side.ts";
import { settleMs } from "./settle.ts";

/** What `migrate`, `drain` and `startFrom` let the user say about a target. */
export interface TargetOptions extends AgentOptions {
  /** For a sandbox that has to be created. */
  image?: string | undefined;
  /** For a sandbox that has to be created: the provider's own options. */
  providerOptions?: Readonly<Record<string, string>> | undefined;
  /** The workload. */
  command?: readonly string[] | undefined;
  /** Runs the workload on a terminal. Default: if the source's had one. */
  tty?: boolean | undefined;
  /** For a sandbox that has to be created: the ports to publish. Default: the source's. */
  ports?: readonly Port[] | undefined;
  /** Carries what the sandbox has changed since its image. Default: as the source does, or as bento.yaml says. */
  system?: boolean | undefined;
  /** Follows the workspace's devcontainer.json, or that of the folder with this name in `.devcontainer`. Default: as the source did. */
  devcontainer?: boolean | string | undefined;
  /** Approves the checkpoint's hooks and other sensitive settings. */
  trust?: boolean | undefined;
  /** Writes files outside the workspace that are not its agent sessions. */
  allowExternal?: boolean | undefined;
  /** Lets a sandbox start although project files are masked, or credential files are missing. */
  allowMissingSecrets?: boolean | undefined;
  /** Lets sandboxes have this machine's registry login. Without it they get a limited token that expires, or none. */
  shareLogin?: boolean | undefined;
  /** For how many seconds the workload must live, unless it exits with 0. Default: `BENTO_SETTLE`, else 2. */
  settle?: number | undefined;
}

export function checkTargetOptions(
  { definition, label }: Pick<Side, "definition" | "label">,
  options: TargetOptions & Operation,
): void {
  settleMs(options);
  if (!definition.capabilities.isolated && (options.command?.length || options.image !== undefined)) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no ${options.image ? "--image" : "command"}`);
  }
  if (!definition.capabilities.isolated && (options.tty || options.ports?.length)) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no ${options.tty ? "--tty" : "--publish"}`);
  }
  if (!definition.capabilities.isolated && (options.agent ?? options.prompt) !== undefined) {
    throw new BentoError("USAGE", `${label} is a directory, so it takes no --${options.agent ? "agent" : "prompt"}`, {
      hint: "The agent's conversation arrives without it, and the command that resumes it is printed.",
    });
  }
  if (options.prompt?.trim() === "") throw new BentoError("USAGE", "--prompt is empty");
  const accepted = Object.keys(definition.options);
  const unknown = Object.keys(options.providerOptions ?? {}).find((key) => !accepted.includes(key));
  if (unknown === undefined) return;
  const [likely] = nearest(unknown, accepted);
  const list = accepted.map((key) => `\n  ${key}: ${definition.options[key]}`).join("");
  throw new BentoError("USAGE", `${label} has no option "${unknown}"`, {
    hint: likely ? `Did you mean "${likely}"?` : list ? `Its options:${list}` : "It takes none.",
  });
}
