import type { Command } from "commander";
import * as z from "zod/mini";
import { runEngineInSandbox } from "../controller/fleet/sandboxes.ts";
import { parseJson } from "../core/oci/spec.ts";
import { invocation } from "./command.ts";
import { note } from "./output/notes.ts";

/** Runs this very command on the workspace that `--sandbox` names, and shows what it printed there. */
export async function forwardToSandbox(command: Command): Promise<void> {
  const { sandbox: address } = command.optsWithGlobals<{ sandbox: string }>();
  const { operation, json, print } = invocation(command);
  const args = [...(json ? ["--json"] : []), ...wordsOf(command), "--", ...command.args];
  const { exitCode, stdout, stderr } = await runEngineInSandbox({ ...operation, address, args });
  if (stderr.trim()) note(stderr.trimEnd());
  const answer = json
    ? parseJson(stdout, z.union([z.looseObject({}), z.array(z.unknown())]), `The answer from ${address}`)
    : undefined;
  print(answer, () => stdout.replace(/\n$/, ""));
  process.exitCode = exitCode;
}

/** The names of a command and of those above it, each with its own options. */
function wordsOf(command: Command): string[] {
  return command.parent ? [...wordsOf(command.parent), command.name(), ...givenOptions(command)] : [];
}

function givenOptions(command: Command): string[] {
  return command.options.flatMap((option) => {
    const name = option.attributeName();
    if (name === "sandbox" || command.getOptionValueSource(name) !== "cli") return [];
    const [flag = "", value] = [option.long, command.getOptionValue(name)];
    if (typeof value === "boolean") return value === option.negate ? [] : [flag];
    return [value].flat().map((item) => `${flag}=${item}`);
  });
}
