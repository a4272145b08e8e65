import { resolve } from "node:path";
import type { Command } from "commander";
import { exitCodes } from "../../core/errors.ts";
import type { Log } from "../../sidecar/log.ts";
import { type Flags, parseOptions } from "../../sidecar/options.ts";
import { examples } from "../command.ts";
import { addSidecarOptions, exitSoon } from "../options/sidecar.ts";
import { formatTime, oneLine } from "../output/format.ts";
import { note } from "../output/notes.ts";

/** Unlike a sidecar, `watch` has no platform's deadline, so its final save may take long. A second Ctrl-C ends it. */
const GRACE_MS = 10 * 60_000;

export function define(command: Command): void {
  addSidecarOptions(command, ["message", "debounce", "maxWait", "skipSecretScan"])
    .description("Save a checkpoint whenever the workspace changes, until Ctrl-C")
    .action(async () => {
      const { runSidecar } = await import("../../sidecar/sidecar.ts");
      const flags = command.optsWithGlobals<Flags & { json?: boolean }>();
      const { dir = resolve("."), ...parsed } = parseOptions(flags, {});
      process.once("SIGINT", () => process.once("SIGINT", () => process.exit(exitCodes.ABORTED)));
      const options = { ...parsed, grace: GRACE_MS, isWatch: true };
      const { failure, status } = await runSidecar({ dir, options, env: process.env, log: plainLog(), restore: false });
      exitSoon(0);
      if (failure) throw failure;
      if (flags.json) process.stdout.write(`${JSON.stringify(status)}\n`);
    });
  examples(command, "bento watch", 'bento watch --debounce 3 --max-wait 30 -m "agent at work"');
}

function plainLog(): Log {
  const show =
    (prefix: string): Log["info"] =>
    ({ hint }, message) =>
      note(`${formatTime(new Date().toISOString()).slice(11)} ${prefix}${oneLine(message)}${hint ? `\n${hint}` : ""}`);
  return { debug() {}, info: show(""), warn: show("warning: "), error: show("error: "), fatal: show("error: ") };
}
