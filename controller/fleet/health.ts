import * as z from "zod/mini";
import { parseJson } from "../../core/oci/spec.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import { DEFAULT_WORKSPACE, type Sandbox } from "../../providers/provider.ts";
import { findEngine } from "../engine/install.ts";
import { isUnrestored } from "../migration/checks.ts";
import { connectSide, findSandbox, type Side } from "../side.ts";
import { summarizeWorkload, type WorkloadSummary } from "./workload-summary.ts";

const PROBE_TIMEOUT_MS = 10_000;
/** A workspace gets its bento.yaml at the end of a restore. $1 is its path. Prints where it is. */
const HAS_SETTINGS = 'for dir in "$1" ~/workspace; do [ -e "$dir/bento.yaml" ] && printf %s "$dir" && exit; done';

const text = z.optional(z.string());
const event = z.optional(z.object({ at: z.string() }));
const statusSchema = z.object({
  command: z.optional(z.array(z.string())),
  exitCode: z.optional(z.int()),
  sidecar: z.optional(
    z.object({
      state: text,
      remote: text,
      workload: z.optional(z.object({ exitCode: z.optional(z.int()) })),
      lastSave: event,
      lastPush: event,
      unpushedSince: text,
      pushError: text,
    }),
  ),
});
const historySchema = z.object({ checkpoints: z.array(z.object({ created: text })) });

/** What a sandbox says about its work. Times are RFC 3339. */
export interface Activity {
  workload?: WorkloadSummary | undefined;
  /** When its newest checkpoint was made. */
  savedAt?: string | undefined;
  /** Where its sidecar pushes. */
  remote?: string | undefined;
  /** When that sidecar last pushed. */
  pushedAt?: string | undefined;
  /** When the oldest change was noticed that the remote lacks. */
  unpushedSince?: string | undefined;
  /** Why its sidecar's work does not reach the remote. */
  pushError?: string | undefined;
}

export interface Health extends Activity {
  state: "running" | "unrestored" | "unreachable";
}

async function activityIn(sandbox: Sandbox, dir: string, label: string, operation: Operation): Promise<Activity> {
  const engine = await findEngine(sandbox, { ...operation, label });
  if (!engine) return {};
  async function ask<T>(schema: z.ZodMiniType<T>, ...args: string[]): Promise<T | undefined> {
    const { exitCode, stdout } = await sandbox.exec([...(engine ?? []), "--json", "--dir", dir, ...args], operation);
    return exitCode === 0 ? parseJson(stdout, schema, `The status of ${label}`) : undefined;
  }
  const status = (await ask(statusSchema, "workload", "status")) ?? {};
  const { sidecar } = status;
  return {
    workload: summarizeWorkload({ ...status, exitCode: status.exitCode ?? sidecar?.workload?.exitCode }),
    // A sidecar that has saved nothing yet started on a checkpoint.
    savedAt: sidecar?.lastSave?.at ?? (await ask(historySchema, "list", "--limit", "1"))?.checkpoints[0]?.created,
    remote: sidecar?.remote,
    pushedAt: sidecar?.lastPush?.at,
    unpushedSince: sidecar?.unpushedSince,
    pushError: sidecar?.pushError?.slice(0, 1000),
  };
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
      return { state: "running", ...(await activityIn(sandbox, found.stdout, side.label, operation)) };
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
    if (isUnrestored(sandbox.info, hello)) return { state: "unrestored" };
    return { state: "running", ...(await activityIn(sandbox, hello.dir, side.label, operation)) };
  } catch {
    options.signal?.throwIfAborted();
    return { state: "unreachable" };
  }
}
