import { resolve } from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import type { Operation } from "../core/operation.ts";
import { clearProgress, noteLine, printable, showProgress } from "./output/notes.ts";

export interface CommandModule {
  /** Gives the command its description, arguments, options and action. */
  define(command: Command): void;
  /** Left out of the help: a command that only bento itself runs. */
  hidden?: boolean;
}

/** What an action needs from the command line's conventions. */
export interface Invocation {
  /** `--dir`, absolute. */
  dir: string;
  json: boolean;
  /** Notes and progress go to stderr. The first SIGINT or SIGTERM aborts; the second ends the process. */
  operation: Operation;
  /** Prints `value` with `--json`, else `text()`, made safe for a terminal. */
  print(value: unknown, text: () => string): void;
}

export function invocation(command: Command): Invocation {
  const { dir, json } = command.optsWithGlobals<{ dir?: string; json?: boolean }>();
  const interrupt = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"] as const) process.once(signal, () => interrupt.abort());
  return {
    dir: resolve(dir ?? "."),
    json: json === true,
    operation: { signal: interrupt.signal, env: process.env, onNote: noteLine, onProgress: showProgress },
    print(value, text) {
      clearProgress();
      const output = json ? JSON.stringify(value) : printable(text());
      if (output) process.stdout.write(`${output}\n`);
    },
  };
}

export function examples(command: Command, ...lines: string[]): Command {
  return command.addHelpText("after", `\nExamples:\n${lines.map((line) => `  ${line}`).join("\n")}`);
}

/** Parses an option that takes a comma-separated list and may be repeated. */
export function commaList(value: string, earlier: string[] = []): string[] {
  return [...earlier, ...value.split(",").flatMap((item) => item.trim() || [])];
}

export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function wholeNumber(value: string): number {
  if (!/^\d{1,15}$/.test(value)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(value);
}
