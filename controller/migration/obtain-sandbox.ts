// Creates or starts a target's sandbox, and registers how to take that back.
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import { type Operation, operationOf } from "../../core/operation.ts";
import { MANAGED_LABEL, type Sandbox, type SandboxSpec } from "../../providers/provider.ts";
import type { Cleanup } from "../cleanup.ts";
import { DEVCONTAINER_LABEL } from "../devcontainer/load.ts";
import { loadEngine } from "../engine/load.ts";
import { findSandbox, type Side } from "../side.ts";
import { portsSpec } from "./ports.ts";
import type { TargetPlan } from "./target.ts";

/** Says which migration created a sandbox, so that a repeated command knows what it may remove. */
export const MIGRATION_LABEL = "dev.bento.migration";

/** A provider can hold a name for a while before it shows the sandbox that has it. */
const LATE_SANDBOX_MS = 10_000;
const LATE_SANDBOX_POLL_MS = 200;

export async function obtainSandbox(plan: TargetPlan, cleanup: Cleanup, operation: Operation): Promise<Sandbox> {
  const { side, existing, disposable } = plan;
  const { label, address } = side;
  if (existing && !disposable) {
    if (existing.info.state === "running") return existing;
    cleanup.onFailure(`stop ${label} again`, (later) => existing.putBack?.(later) ?? existing.stop(later));
    return existing.start({ ...operation, workspace: address.workspace ?? existing.info.workspace });
  }
  cleanup.onFailure(`remove ${label}, which this command created`, async (later) => {
    // Also when `create` gave no answer: the request may have got through.
    const found = sandbox ?? (await findSandbox(side, later));
    if (sandbox || found?.info.labels[MIGRATION_LABEL] === plan.migrationId) await found?.destroy(later);
  });
  let sandbox = existing?.info.state === "running" ? existing : undefined;
  if (sandbox) return sandbox;
  await existing?.destroy(operation);
  operation.onProgress?.({ phase: `create ${label}` });
  side.log?.info({ target: label, image: plan.image }, `Creating ${label}`);
  const { ports, labels } = portsSpec(plan.ports);
  const spec: SandboxSpec = {
    name: address.name,
    image: plan.image,
    workspace: address.workspace,
    ports,
    labels: {
      ...labels,
      ...(plan.container && { [DEVCONTAINER_LABEL]: plan.container.name }),
      [MANAGED_LABEL]: "true",
      [MIGRATION_LABEL]: plan.migrationId,
    },
    options: plan.providerOptions ?? {},
    launch: plan.handOver.launch,
    engine: (architecture) => loadEngine(architecture, operationOf(operation)),
  };
  sandbox = await side.provider.create(spec, operation).catch(async (error) => {
    // What an interrupted run asked for may have been made since we looked.
    const isTaken = plan.resumed && error instanceof BentoError && error.code === "CONFLICT";
    const late = isTaken ? await awaitSandbox(side, operation) : undefined;
    if (late?.info.labels[MIGRATION_LABEL] !== plan.migrationId) throw error;
    await late.destroy(operation);
    return side.provider.create(spec, operation);
  });
  return sandbox;
}

async function awaitSandbox(side: Side, operation: Operation): Promise<Sandbox | undefined> {
  for (const limit = Date.now() + LATE_SANDBOX_MS; ; await sleep(LATE_SANDBOX_POLL_MS)) {
    const found = await findSandbox(side, operation);
    if (found || Date.now() >= limit) return found;
  }
}
