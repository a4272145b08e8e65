import { Readable, type Writable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import * as z from "zod/mini";
import { mapConcurrently } from "../../core/concurrency.ts";
import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { operationOf } from "../../core/operation.ts";
import { formatAddress } from "../../providers/address.ts";
import { type ExecResult, MANAGED_LABEL, MAX_STDIN_BYTES, type SandboxInfo } from "../../providers/provider.ts";
import { ensureEngine, findEngine } from "../engine/install.ts";
import { MIGRATION_LABEL } from "../migration/obtain-sandbox.ts";
import { type ControllerOptions, connectSide, locateProvider } from "../side.ts";
import { type Activity, healthOf } from "./health.ts";
import {
  type FoundSandbox,
  inWorkspace,
  isolatedSandbox,
  runningSandbox,
  type SandboxOptions,
  workloadCommand,
} from "./running-sandbox.ts";
import { parseSelector } from "./selector.ts";

export interface ListOptions extends ControllerOptions {
  /** A provider's address, such as `docker://` or `k8s://NAMESPACE`. */
  provider: string;
  /** Default: the sandboxes that bento created, unless `all` is set. */
  selector?: string | undefined;
  all?: boolean | undefined;
}

export interface ListedSandbox extends Pick<SandboxInfo, "name" | "image" | "labels" | "workspace">, Activity {
  address: string;
  /** `unrestored`: it runs without its files. `unreachable`: its provider says that it runs, and it does not answer. */
  state: SandboxInfo["state"] | "unrestored" | "unreachable";
}

const PARALLEL_PROBES = 8;

/** Lists sandboxes, and looks into those that run and should hold a workspace. */
export async function listSandboxes(options: ListOptions): Promise<ListedSandbox[]> {
  const sandboxes = await selectSandboxes(options);
  const all = await locateProvider(options.provider, options);
  if (!all.definition.capabilities.isolated) return sandboxes;
  return mapConcurrently(sandboxes, PARALLEL_PROBES, async (sandbox) => {
    const { name, state, labels, workspace } = sandbox;
    if (state !== "running" || !(MIGRATION_LABEL in labels || workspace !== undefined)) return sandbox;
    const side = { ...all, label: sandbox.address, address: { ...all.address, name } };
    return { ...sandbox, ...(await healthOf(side, options)) };
  });
}

/** The sandboxes that match, as their provider describes them. */
export function selectSandboxes(options: ListOptions): Promise<ListedSandbox[]> {
  return withBentoErrors(async () => {
    const selector = options.selector ?? (options.all ? undefined : `${MANAGED_LABEL}=true`);
    const matches = selector === undefined ? () => true : parseSelector(selector);
    const { provider, address } = await locateProvider(options.provider, options);
    return (await provider.list(options))
      .filter(({ labels }) => matches(labels))
      .map(({ name, state, image, labels, workspace }) => {
        return { address: formatAddress({ ...address, name }), name, state, image, labels, workspace };
      })
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  });
}

/** Deletes a sandbox with its files. One that bento did not create needs `force`. */
export function removeSandbox(options: SandboxOptions & { force?: boolean | undefined }): Promise<void> {
  return withBentoErrors(async () => {
    const { side, sandbox } = await isolatedSandbox(options);
    if (sandbox.info.labels[MANAGED_LABEL] !== "true" && !options.force) {
      throw new BentoError("CONFLICT", `bento did not create ${side.label}`, {
        hint: "Pass --force to delete it anyway.",
      });
    }
    await sandbox.destroy(options);
  });
}

export interface ExecInSandboxOptions extends SandboxOptions {
  command: readonly string[];
  stdin?: Readable | undefined;
  /** Neither is ended. */
  stdout: Writable;
  stderr: Writable;
}

/** Runs a command in a sandbox's workspace with the workload's environment, and gives its exit code. */
export function execInSandbox(options: ExecInSandboxOptions): Promise<number> {
  return withBentoErrors(async () => {
    const found = await runningSandbox(options);
    const { side, sandbox } = found;
    // The engine knows the workload's environment. A sandbox that is not bento's is not given one for this.
    const getEngine = sandbox.info.labels[MANAGED_LABEL] === "true" ? ensureEngine : findEngine;
    const engine = await getEngine(sandbox, { ...operationOf(options), label: side.label });
    const command = inWorkspace(found, [...(engine ? [...engine, "workload", "exec", "--"] : []), ...options.command]);
    const input = options.stdin ?? Readable.from([]);
    if (!sandbox.spawn) {
      const stdin = await text(input);
      if (Buffer.byteLength(stdin) > MAX_STDIN_BYTES) {
        throw new BentoError("LIMIT", `${side.label} takes at most ${MAX_STDIN_BYTES} bytes of input`);
      }
      const result = await sandbox.exec(command, { ...operationOf(options), stdin });
      options.stdout.write(result.stdout);
      options.stderr.write(result.stderr);
      return result.exitCode;
    }
    const child = await sandbox.spawn(command, options);
    // The command may exit without reading its input.
    pipeline(input, child.stdin).catch(() => {});
    const [exitCode] = await Promise.all([
      child.wait(),
      pipeline(child.stdout, options.stdout, { end: false }),
      pipeline(child.stderr, options.stderr, { end: false }),
    ]);
    child.stdin.destroy();
    return exitCode;
  });
}

/** Runs a bento command on a sandbox's workspace, with an engine that is installed if it is missing. */
export function runEngineInSandbox(options: SandboxOptions & { args: readonly string[] }): Promise<ExecResult> {
  return withBentoErrors(async () => {
    const { side, sandbox } = await runningSandbox(options);
    const operation = operationOf(options);
    const { endpoint } = await connectSide(side, sandbox, { ...operation, role: "source", transferId: "none" });
    return endpoint.call("run", { args: options.args }, operation).finally(() => endpoint.close());
  });
}

const workloadSchema = z.object({ command: z.array(z.string()), pid: z.int(), tty: z.optional(z.boolean()) });

/** Ends the sandbox's workload, and starts it or `command`. */
export function restartWorkload(
  options: SandboxOptions & { command: readonly string[]; tty?: boolean | undefined },
): Promise<z.infer<typeof workloadSchema>> {
  return withBentoErrors(async () => {
    const found = await runningSandbox(options);
    await requireScript(found, options.command[0] ?? "", options);
    const call = await workloadCommand(found, options);
    const tty = options.tty === undefined ? [] : [options.tty ? "--tty" : "--no-tty"];
    return call(["restart", ...tty, "--", ...options.command], workloadSchema);
  });
}

/** The sidecar refuses other programs that cannot run before it ends the workload, but not paths in the workspace. */
async function requireScript(found: FoundSandbox, program: string, options: SandboxOptions): Promise<void> {
  if (!/^[^/-][^/]*\//.test(program)) return;
  const test = inWorkspace(found, ["/bin/sh", "-c", '[ -f "$1" ] && [ -x "$1" ]', "sh", program]);
  if ((await found.sandbox.exec(test, operationOf(options))).exitCode === 0) return;
  throw new BentoError("USAGE", `${found.side.label}: Cannot run ${JSON.stringify(program)}: no such command`, {
    hint: "It must be an executable file in the workspace.",
  });
}
