import * as z from "zod/mini";
import { parseJson } from "../../core/oci/spec.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import { DEFAULT_WORKSPACE, type Sandbox } from "../../providers/provider.ts";
import { findEngine } from "../engine/install.ts";
import { isUnrestored } from "../migration/checks.ts";
import { connectSide, findSandbox, type Side } from "../side.ts";

const PROBE_TIMEOUT_MS = 10_000;
/** A workspace gets its bento.yaml at the end of a restore. $1 is its path. Prints where it is. */
const HAS_SETTINGS = 'for dir in "$1" ~/workspace; do [ -e "$dir/bento.yaml" ] && printf %s "$dir" && exit; done';

const statusSchema = z.object({ sidecar: z.optional(z.object({ pushError: z.optional(z.string()) })) });

export interface Health {
  state: "running" | "unrestored" | "unreachable";
  /** Why its sidecar's work does not reach the remote. */
  pushError?: string | undefined;
}

async function pushErrorIn(
  sandbox: Sandbox,
  dir: string,
  label: string,
  operation: Operation,
): Promise<string | undefined> {
  const engine = await findEngine(sandbox, { ...operation, label });
  const status = engine && (await sandbox.exec([...engine, "--json", "--dir", dir, "workload", "status"], operation));
  if (status?.exitCode !== 0) return undefined;
  return parseJson(status.stdout, statusSchema, `The status of ${label}`).sidecar?.pushError?.slice(0, 1000);
}

/** Looks into a running sandbox that should hold a workspace. Installs nothing. */
export async function healthOf(side: Side, options: Operation): Promise<Health> {
  const signals = [AbortSignal.timeout(PROBE_TIMEOUT_MS), ...(options.signal ? [options.signal] : [])];
  const operation = { ...operationOf(options), signal: AbortSignal.any(signals) };
  try {
    const sandbox = await findSandbox(side, operation);
    if (!sandbox) return { state: "unreachable" };
    const workspace = sandbox.info.workspace ?? DEFAULT_WORKSPACE;
    const found = await sandbox.exec(["/bin/sh", "-c", HAS_SETTINGS, "sh", workspace], operation);
    if (found.exitCode === 0) {
      return { state: "running", pushError: await pushErrorIn(sandbox, found.stdout, side.label, operation) };
    }
    // The workload may only have moved the file away, which the engine can tell.
    const engineCommand = await findEngine(sandbox, { ...operation, label: side.label });
    if (!engineCommand) return { state: "unrestored" };
    const { endpoint, hello } = await connectSide(side, sandbox, {
      ...operation,
      role: "source",
      transferId: "none",
      engineCommand,
    });
    await endpoint.close();
    return { state: isUnrestored(sandbox.info, hello) ? "unrestored" : "running" };
  } catch {
    options.signal?.throwIfAborted();
    return { state: "unreachable" };
  }
}
