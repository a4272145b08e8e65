import * as z from "zod/mini";
import { BentoError } from "../../core/errors.ts";
import { parseJson } from "../../core/oci/spec.ts";
import { operationOf } from "../../core/operation.ts";
import type { Sandbox } from "../../providers/provider.ts";
import { ensureEngine } from "../engine/install.ts";
import { remoteError } from "../engine/remote-error.ts";
import { type ControllerOptions, locate, requireSandbox, type Side } from "../side.ts";

export interface SandboxOptions extends ControllerOptions {
  address: string;
}

export interface FoundSandbox {
  side: Side;
  sandbox: Sandbox;
}

export async function isolatedSandbox(options: SandboxOptions): Promise<FoundSandbox> {
  const side = await locate(options.address, options);
  if (!side.definition.capabilities.isolated) {
    throw new BentoError("USAGE", `${options.address} is a directory, not a sandbox`, {
      hint: "A sandbox's address looks like docker://NAME.",
    });
  }
  return { side, sandbox: await requireSandbox(side, options) };
}

export async function runningSandbox(options: SandboxOptions): Promise<FoundSandbox> {
  const found = await isolatedSandbox(options);
  if (found.sandbox.info.state === "running") return found;
  throw new BentoError("CONFLICT", `${found.side.label} is stopped`, {
    hint: "Start it, or get its files with `bento migrate`.",
  });
}

/** The workspace's usual places, as in the engine, which a sandbox need not have for this. */
const IN_WORKSPACE = `
if [ -n "$1" ]; then cd "$1" || exit 126; else cd /workspace 2>/dev/null || cd ~/workspace 2>/dev/null; fi
shift
exec "$@"`;

/** `command`, run from the sandbox's workspace. */
export function inWorkspace({ side, sandbox }: FoundSandbox, command: readonly string[]): string[] {
  return ["/bin/sh", "-c", IN_WORKSPACE, "sh", side.address.workspace ?? sandbox.info.workspace ?? "", ...command];
}

const failureSchema = z.object({
  error: z.object({ code: z.string(), message: z.string(), hint: z.optional(z.string()) }),
});

/** A function that runs `bento workload ARGS` in the sandbox, which gets an engine if it has none. */
export async function workloadCommand(
  found: FoundSandbox,
  options: SandboxOptions,
): Promise<<T>(args: readonly string[], schema: z.ZodMiniType<T>) => Promise<T>> {
  const { label } = found.side;
  const engine = await ensureEngine(found.sandbox, { ...options, label });
  return async (args, schema) => {
    const command = inWorkspace(found, [...engine, "--json", "workload", ...args]);
    const { exitCode, stdout, stderr } = await found.sandbox.exec(command, operationOf(options));
    const what = `The answer from ${label}`;
    if (exitCode === 0) return parseJson(stdout, schema, what);
    if (stdout.startsWith("{")) throw remoteError(parseJson(stdout, failureSchema, what).error, label);
    throw remoteError({ code: "PROVIDER", message: stderr.trim() || `exit code ${exitCode}` }, label);
  };
}
