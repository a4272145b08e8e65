import { type Operation, operationOf } from "../../core/operation.ts";
import { DEFAULT_WORKSPACE } from "../../providers/provider.ts";
import { findEngine } from "../engine/install.ts";
import { isUnrestored } from "../migration/checks.ts";
import { connectSide, findSandbox, type Side } from "../side.ts";

const PROBE_TIMEOUT_MS = 10_000;
/** A workspace gets its bento.yaml at the end of a restore. $1 is its path. */
const HAS_SETTINGS = '[ -e "$1/bento.yaml" ] || [ -e ~/workspace/bento.yaml ]';

/** Looks into a running sandbox that should hold a workspace. Installs nothing. */
export async function restoreState(side: Side, options: Operation): Promise<"running" | "unrestored" | "unreachable"> {
  const signals = [AbortSignal.timeout(PROBE_TIMEOUT_MS), ...(options.signal ? [options.signal] : [])];
  const operation = { ...operationOf(options), signal: AbortSignal.any(signals) };
  try {
    const sandbox = await findSandbox(side, operation);
    if (!sandbox) return "unreachable";
    const workspace = sandbox.info.workspace ?? DEFAULT_WORKSPACE;
    if ((await sandbox.exec(["/bin/sh", "-c", HAS_SETTINGS, "sh", workspace], operation)).exitCode === 0)
      return "running";
    // The workload may only have moved the file away, which the engine can tell.
    const engineCommand = await findEngine(sandbox, { ...operation, label: side.label });
    if (!engineCommand) return "unrestored";
    const { endpoint, hello } = await connectSide(side, sandbox, {
      ...operation,
      role: "source",
      transferId: "none",
      engineCommand,
    });
    await endpoint.close();
    return isUnrestored(sandbox.info, hello) ? "unrestored" : "running";
  } catch {
    options.signal?.throwIfAborted();
    return "unreachable";
  }
}
