import { CommanderError } from "commander";
import { errno, exitCodes, toBentoError } from "../core/errors.ts";
import { METADATA, METADATA_COMMAND, withoutDockerPrefix } from "./docker-plugin.ts";
import { errorText } from "./output/format.ts";
import { note } from "./output/notes.ts";
import { buildProgram } from "./program.ts";

function beforeDashes(args: string[]): string[] {
  return args.includes("--") ? args.slice(0, args.indexOf("--")) : args;
}

function fail(error: unknown): void {
  if (error instanceof CommanderError && error.exitCode === 0) return;
  const { code, message, hint } =
    error instanceof CommanderError
      ? { code: "USAGE" as const, message: error.message.replace(/^error: /, ""), hint: undefined }
      : toBentoError(error);
  const ownArgs = beforeDashes(process.argv.slice(2));
  // Commander has printed its own errors already.
  if (!(error instanceof CommanderError)) note(`error: ${errorText(code, message)}${hint ? `\n${hint}` : ""}`);
  if (ownArgs.includes("--json")) process.stdout.write(`${JSON.stringify({ error: { code, message, hint } })}\n`);
  if (ownArgs.includes("--verbose") || ownArgs.includes("-v")) console.error(error);
  process.exitCode = exitCodes[code];
}

// A reader such as `head` may leave early.
process.stdout.on("error", (error) => {
  if (errno(error) !== "EPIPE") fail(error);
  process.exit();
});

async function main(): Promise<void> {
  const args = withoutDockerPrefix(process.argv.slice(2), process.env);
  if (args[0] === METADATA_COMMAND) return console.log(JSON.stringify(METADATA));
  const name = beforeDashes(args).find((arg, position) => !arg.startsWith("-") && args[position - 1] !== "--dir");
  await (await buildProgram(name)).parseAsync(args, { from: "user" });
}

main().catch(fail);
