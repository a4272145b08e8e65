import type { Command } from "commander";
import { flagOf, type OptionName, optionSpecs } from "../../sidecar/options.ts";

export function addSidecarOptions(command: Command, names: OptionName[]): Command {
  for (const name of names) {
    const { value, help } = optionSpecs[name];
    command.option(`${name === "message" ? "-m, " : ""}${flagOf(name)}${value ? ` <${value}>` : ""}`, help);
  }
  return command;
}

/** Exits even if a hook or a transfer that ran out of time is still there. */
export function exitSoon(code: number): void {
  process.exitCode = code;
  setTimeout(() => process.exit(), 200).unref();
}
