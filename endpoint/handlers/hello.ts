import { accessSync, constants, existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { SETTINGS_FILE } from "../../core/config/settings.ts";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import { homeDir } from "../../core/fs/locations.ts";
import { stagingRoot } from "../../core/workspace/staging.ts";
import type { Workspace } from "../../core/workspace/workspace.ts";
import { DEFAULT_WORKSPACE } from "../../providers/provider.ts";
import type { SidecarStatus } from "../../sidecar/client.ts";
import { sidecarRecipients } from "../../sidecar/recipients.ts";
import { hasFinished, readLaunchRecord } from "../../sidecar/workload/launch-record.ts";
import { readProc } from "../../sidecar/workload/processes.ts";
import { checkSandbox, workloadStatus } from "../../sidecar/workload.ts";
import { MAX_LISTED, type Requests } from "../protocol.ts";
import type { Replies } from "../replies.ts";
import { at, type OwnSide, workspaceOf } from "../side.ts";
import { agentOf } from "./agent.ts";
import { bundleFile, prepareBundles } from "./bundle.ts";
import { assertUnlocked, takeLock } from "./lock.ts";
import { initIdles } from "./processes.ts";

/** Checks that this side can play its role, and describes it. A source's files are not changed. */
export async function hello(start: OwnSide, { role, workspace: given }: Requests["hello"]): Promise<Replies["hello"]> {
  const { sandbox } = start;
  if (sandbox && role === "source") checkSandbox(sandbox, start.env);
  const side = await at(given ?? defaultWorkspace(start, role), start);
  if (sandbox && role === "target") assertUnlocked(side);
  const workspace = workspaceOf(side);
  const { dir } = workspace;
  const stats = statSync(dir, { throwIfNoEntry: false });
  if (role === "source" && !stats) {
    throw new BentoError("NOT_FOUND", `There is no directory ${dir}`, {
      hint: "Put the workspace's path after the sandbox's name, as in docker://NAME/srv/app.",
    });
  }
  if (role === "target") {
    if (!isWritable(dir)) {
      throw new BentoError("IO", `This user may not write ${dir}`, {
        hint: "Choose another path, or change its owner.",
      });
    }
    prepareBundles(side);
  }
  await takeLock(side);
  const status = sandbox ? await workloadStatus(side) : undefined;
  const record = sandbox ? readLaunchRecord(dir, side.env) : undefined;
  const names = stats ? readdirSync(dir) : [];
  const kernel = readIfPresent("/proc/sys/kernel/random/boot_id")?.toString().trim();
  return {
    dir,
    identity: stats && kernel && `${kernel} ${stats.dev} ${stats.ino} ${stats.birthtimeMs}`,
    isEmpty: names.length === 0,
    hasFiles: names.some((name) => name !== SETTINGS_FILE),
    restored: restoredState(workspace, status?.sidecar),
    bundleFile: bundleFile(side, role),
    workspaceId: workspace.id,
    settings: workspace.settingsText,
    command: status?.command && [...status.command],
    tty: status?.tty,
    system: status?.sidecar?.system ?? record?.launch.sidecarEnv?.BENTO_SYSTEM === "1",
    sidecarRemote: status?.sidecar?.remote ?? record?.launch.sidecarEnv?.BENTO_REMOTE,
    recipients: sandbox && role === "source" ? sidecarRecipients(dir, side.env) : [],
    exitCode: hasFinished(status?.exitCode) ? status.exitCode : undefined,
    variables: [...Object.keys(record?.launch.env ?? {}), ...inheritedVariables(status?.sidecar)].slice(0, MAX_LISTED),
    released: !side.sidecar && record?.released === true,
    user: process.getuid?.() ? `${process.getuid()}:${process.getgid?.()}` : undefined,
    sidecarPid: side.sidecar && status?.sidecar?.pid,
    agent: agentOf(record),
    initIdles: sandbox === undefined || initIdles(sandbox),
  };
}

function restoredState(workspace: Workspace, sidecar: SidecarStatus | undefined): Replies["hello"]["restored"] {
  if (sidecar?.state === "starting" || workspace.record?.opening) return "partial";
  if (workspace.head ?? workspace.settings.head ?? workspace.record?.head) return "whole";
  return existsSync(stagingRoot(workspace.dir)) ? "partial" : "none";
}

/** What a sidecar was started with, as by an entrypoint script, and has passed on to its workload. */
function inheritedVariables(sidecar: SidecarStatus | undefined): string[] {
  const entries = sidecar?.workload ? readProc(`${sidecar.pid}/environ`).split("\0") : [];
  return entries.map((entry) => entry.split("=")[0] ?? "").filter((name) => name && !(name in process.env));
}

function defaultWorkspace({ env }: OwnSide, role: "source" | "target"): string {
  const inHome = join(homeDir(env), "workspace");
  const places = [DEFAULT_WORKSPACE, inHome];
  const present = places.filter((path) => existsSync(path));
  const withSettings = present.find((path) => existsSync(join(path, "bento.yaml")));
  return withSettings ?? (role === "source" ? present[0] : places.find(isWritable)) ?? DEFAULT_WORKSPACE;
}

/** Whether the directory can be written, or made. */
function isWritable(path: string): boolean {
  if (!existsSync(path) && dirname(path) !== path) return isWritable(dirname(path));
  try {
    accessSync(path, constants.W_OK | constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
