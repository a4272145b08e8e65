import { BentoError, withBentoErrors } from "../../core/errors.ts";
import { formatAddress } from "../../providers/address.ts";
import { type MigrateResult, migrateGuarded } from "../migration/migrate.ts";
import type { Guards } from "../migration/move.ts";
import type { MigrateOptions } from "../migration/plan.ts";
import { checkTargetOptions } from "../migration/target-options.ts";
import { locateProvider } from "../side.ts";
import { explicitRepository } from "../transfer/route.ts";
import { type Failure, failureOf, mapFleet, operationFor } from "./fleet.ts";
import { selectSandboxes } from "./sandboxes.ts";

export interface DrainOptions extends Omit<MigrateOptions, "source" | "target" | "keepRunning" | "command"> {
  /** A provider's address: `docker://`, `k8s://NAMESPACE`, `fly://APP`, `e2b://`, or a directory of workspaces. */
  from: string;
  /** A provider's address. Each sandbox keeps its name. */
  to: string;
  /** Default: the sandboxes that bento created. */
  selector?: string | undefined;
  concurrency?: number | undefined;
  /** Only lists what matches. */
  dryRun?: boolean | undefined;
}

export interface DrainedSandbox {
  source: string;
  target: string;
  /** `skipped`: it had been moved already. `selected`: a dry run would try it. */
  status: "moved" | "skipped" | "failed" | "selected";
  result?: MigrateResult;
  error?: Failure;
}

const ALREADY_MOVED = new BentoError("CONFLICT", "It has been moved already");

/** `drain` runs unattended, so it refuses what `migrate` only warns about. */
const guards: Guards = {
  checkSource({ isolated, hello }, target) {
    if (isolated ? hello.released : target) throw ALREADY_MOVED;
  },
  checkTarget(source, { hello, label }) {
    if (hello.settings === undefined && hello.isEmpty) return;
    if (hello.workspaceId === source.hello.workspaceId) return;
    throw new BentoError("CONFLICT", `${label} exists, and holds another workspace`, {
      hint: "Move this one by itself with `bento migrate`.",
    });
  },
};

/** Migrates every matching sandbox, and goes on past those that fail. Running it again finishes the rest. */
export function drain(options: DrainOptions): Promise<DrainedSandbox[]> {
  return withBentoErrors(async () => {
    explicitRepository(options);
    const [from, to] = await Promise.all([locateProvider(options.from, options), locateProvider(options.to, options)]);
    if (from.label === to.label) throw new BentoError("USAGE", `${from.label} cannot be drained into itself`);
    checkTargetOptions(to, options);
    const [sandboxes] = await Promise.all([
      selectSandboxes({ ...options, provider: options.from }),
      to.provider.check(options),
    ]);
    return mapFleet(sandboxes, options.concurrency, async ({ address: source, name }): Promise<DrainedSandbox> => {
      const sides = { source, target: formatAddress({ ...to.address, name }) };
      if (options.dryRun) return { ...sides, status: "selected" };
      try {
        options.signal?.throwIfAborted();
        const result = await migrateGuarded({ ...options, ...operationFor(source, options), ...sides }, guards);
        return { ...sides, status: "moved", result };
      } catch (error) {
        return error === ALREADY_MOVED
          ? { ...sides, status: "skipped" }
          : { ...sides, status: "failed", error: failureOf(error) };
      }
    });
  });
}
