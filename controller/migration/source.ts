import { BentoError, messageOf } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { LEASE_MS, type MigrationLock } from "../../endpoint/protocol.ts";
import { MANAGED_LABEL, type Sandbox } from "../../providers/provider.ts";
import type { Cleanup } from "../cleanup.ts";
import { type ConnectedSide, connectSide, findSandbox, type Side } from "../side.ts";
import { describeProcesses, type Freeze } from "./freeze.ts";

export interface Source {
  /** For a stopped sandbox, this may be a temporary clone. */
  readonly side: ConnectedSide;
  /** The sandbox that the address names. */
  readonly original: Sandbox;
  /** Keeps the lock's next renewal out of a short pause. The lease outlasts the longer wait. */
  postponeRenewal(): Promise<void>;
  /** Ends the frozen workload for good. */
  release(freeze: Freeze, operation: Operation): Promise<void>;
  /** Deletes the sandbox, or the files of `digest` from a directory. */
  remove(digest: string, operation: Operation): Promise<void>;
}

export interface SourceOptions extends Operation {
  transferId: string;
  registry: string | undefined;
  lock: MigrationLock;
  shareLogin: boolean | undefined;
}

/** Connects to the source, and registers how to leave it as it was: thawed, or stopped. */
export async function prepareSource(
  located: Side,
  original: Sandbox,
  cleanup: Cleanup,
  options: SourceOptions,
): Promise<Source> {
  const { label } = located;
  let isGone = false;
  const sandbox = await wake(located, original, cleanup, options, () => isGone);
  const side = await connectSide(located, sandbox, { ...options, role: "source" });
  const { endpoint, hello } = side;
  let needsFinish = true;
  let renewing: Promise<unknown> | undefined;
  // One that is lost shows at the next request.
  const renewal = setInterval(() => {
    if (needsFinish && side.isolated) renewing = endpoint.call("renewLock", {}, options).catch(() => {});
  }, LEASE_MS / 3);
  cleanup.always(`thaw ${label}, which will do so by itself within a minute`, async (later) => {
    clearInterval(renewal);
    try {
      if (needsFinish) await endpoint.call("finish", {}, later);
    } catch (error) {
      // The freeze belongs to the migration that has the lock now.
      if (error instanceof BentoError && error.code === "LOCKED") return;
      await endpoint.close();
      // One that has vanished has nothing left to thaw.
      if ((await findSandbox(located, later))?.info.state === "running") await endpoint.call("finish", {}, later);
      else later.onNote?.(`${label} no longer runs: ${messageOf(error)}`);
    } finally {
      await endpoint.close();
    }
  });

  return {
    side,
    original,
    async postponeRenewal() {
      await renewing;
      renewal.refresh();
    },
    async release({ token }, operation) {
      const { info, freezeInit } = sandbox;
      // If the sandbox stops when its workload ends, ending the workload from inside would kill the engine too.
      const endsWithWorkload = !hello.initIdles && (freezeInit !== undefined || info.labels[MANAGED_LABEL] !== "true");
      const mustStayUp = info.restartsWorkload === true || (endsWithWorkload && info.ephemeral === true);
      const mustStop = !mustStayUp && endsWithWorkload && freezeInit !== undefined;
      const { survivors } = await endpoint.call("release", { token, keepFrozen: mustStayUp || mustStop }, operation);
      needsFinish = false;
      for (const released of new Set([sandbox, original])) {
        await released.released?.(operation).catch((error) => {
          operation.onNote?.(`${label} may run its workload again if it restarts: ${messageOf(error)}`);
        });
      }
      if (mustStop) {
        await endpoint.close();
        await sandbox.stop({ ...operation, kill: true });
      } else if (mustStayUp) {
        const reason = info.restartsWorkload ? "would only restart it" : "would delete its files";
        operation.onNote?.(
          `The workload of ${label} stays frozen, as ending it ${reason}. Stop the sandbox when you are done with it.`,
        );
      } else if (survivors.length > 0) {
        operation.onNote?.(`Could not end in ${label}: ${describeProcesses(survivors)}`);
      }
    },
    async remove(digest, operation) {
      needsFinish = false;
      if (side.isolated) {
        await endpoint.close();
        await original.destroy(operation);
        isGone = true;
        return;
      }
      const { left } = await endpoint.call("remove", { digest }, operation);
      if (left.length > 0) operation.onNote?.(`Left in ${label}, because they were not migrated: ${left.join(", ")}`);
    },
  };
}

async function wake(
  located: Side,
  sandbox: Sandbox,
  cleanup: Cleanup,
  operation: Operation,
  isGone: () => boolean,
): Promise<Sandbox> {
  if (sandbox.info.state === "running") return sandbox;
  operation.onProgress?.({ phase: `read stopped ${located.label}` });
  const workspace = located.address.workspace ?? sandbox.info.workspace;
  if (sandbox.clone) {
    const clone = await sandbox.clone({ ...operation, workspace });
    cleanup.always(`remove ${clone.info.name}, a temporary copy of ${located.label}`, (later) => clone.destroy(later));
    return clone;
  }
  let started: Sandbox | undefined;
  cleanup.always(`stop ${located.label} again`, async (later) => {
    if (!isGone()) await (sandbox.putBack ? sandbox.putBack(later) : started?.stop(later));
  });
  started = await sandbox.start({ ...operation, workspace });
  return started;
}
