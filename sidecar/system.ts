// A sidecar's part in carrying the sandbox's system changes.
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { loadHead } from "../core/checkpoint/save/baseline.ts";
import { saveWorkspace } from "../core/checkpoint/save/save.ts";
import { BentoError } from "../core/errors.ts";
import type { Env } from "../core/operation.ts";
import { loadWorkspace } from "../core/workspace/workspace.ts";
import { noteOnce } from "./log.ts";
import type { Inheritance, RestoreOptions } from "./remote/restore.ts";
import { readLaunchRecord } from "./workload/launch-record.ts";
import { readProcess } from "./workload/processes.ts";

/**
 * Throws in the sidecar's own container of a pod. The workload's root file system is another container's, and
 * saving this one's would report success over nothing.
 */
export function assertSharesRoot(dir: string, env: Env, runsWorkload: boolean): void {
  if (runsWorkload || readProcess(1)?.name !== "pause" || readLaunchRecord(dir, env)) return;
  throw new BentoError("USAGE", "System changes cannot be carried from a container beside the workload's", {
    hint: "Run `bento sidecar --system -- COMMAND` as the workload's own command, as `bento k8s inject --system` does.",
  });
}

/** Applies the head's system changes to a root that has not had them. Returns whether the sidecar saves them. */
export async function restoreSystem(
  context: RestoreOptions,
  inheritance: Inheritance,
  runsWorkload: boolean,
): Promise<boolean> {
  const { dir, env, log, options, signal } = context;
  const workspace = loadWorkspace(dir, { env });
  const isOn = Boolean(options.system ?? workspace.settings.system?.enabled);
  // The mark outlives this start, after which the template's files look like the sandbox's own.
  const fromTemplate = workspace.store.statePath("system", "from-template");
  const isNewTemplate = options.from && inheritance.beginning === "empty" && !inheritance.restored;
  if (isNewTemplate && loadHead(workspace, {})?.label.system) {
    mkdirSync(dirname(fromTemplate), { recursive: true });
    writeFileSync(fromTemplate, "");
  }
  const isUntrusted = existsSync(fromTemplate) && !options.trust;
  if (!isOn) {
    if (!isUntrusted) return false;
    // Pushed on, they would pass for this sandbox's own with a replacement that has --system.
    const request = { dir, env, signal, message: "start", unattended: true, skipHooks: true };
    await saveWorkspace({ ...request, allowEmpty: true, dropsSystem: true });
    rmSync(fromTemplate);
    log.warn({}, `The system changes of ${options.from} are left out. --system and --trust apply them`);
    return false;
  }
  assertSharesRoot(dir, env, runsWorkload);
  const [{ openRoot }, { readSystemState }] = await Promise.all([
    import("../core/system/root.ts"),
    import("../core/system/baseline.ts"),
  ]);
  const isUnderWay = readSystemState(workspace, openRoot(workspace)) !== undefined;
  const label = isUnderWay ? undefined : loadHead(workspace, {})?.label.system;
  if (!label) return true;
  if (isUntrusted) {
    throw new BentoError("CONFLICT", `${options.from} has system changes, which can replace any program here`, {
      hint: "Look at them with `bento inspect`, and pass --trust.",
    });
  }
  const { applySystem } = await import("../core/system/apply.ts");
  await workspace.store.keepingBlobs({ signal }, () =>
    applySystem(workspace, label, {
      env,
      signal,
      onNote: noteOnce(log),
      undoId: `restore-${Date.now()}`,
      keepsOwnHome: true,
    }),
  );
  rmSync(fromTemplate, { force: true });
  log.info({}, "Restored the system changes");
  return true;
}
