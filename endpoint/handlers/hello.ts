import { accessSync, constants, existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import { homeDir } from "../../core/fs/locations.ts";
import { DEFAULT_WORKSPACE } from "../../providers/provider.ts";
import { readLaunchRecord } from "../../sidecar/workload/launch-record.ts";
import { checkSandbox, workloadStatus } from "../../sidecar/workload.ts";
import type { Replies, Requests } from "../protocol.ts";
import { at, type OwnSide, workspaceOf } from "../side.ts";
import { bundleFile, prepareBundles } from "./bundle.ts";
import { initIdles } from "./processes.ts";

/** Checks that this side can play its role, and describes it. A source is not changed. */
export async function hello(start: OwnSide, { role, workspace: given }: Requests["hello"]): Promise<Replies["hello"]> {
  const { sandbox } = start;
  if (sandbox && role === "source") checkSandbox(sandbox, start.env);
  const side = await at(given ?? defaultWorkspace(start, role), start);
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
  const status = sandbox ? await workloadStatus(side) : undefined;
  const kernel = readIfPresent("/proc/sys/kernel/random/boot_id")?.toString().trim();
  return {
    dir,
    identity: stats && kernel && `${kernel} ${stats.dev} ${stats.ino} ${stats.birthtimeMs}`,
    isEmpty: !stats || readdirSync(dir).length === 0,
    bundleFile: bundleFile(side, role),
    workspaceId: workspace.id,
    settings: workspace.settingsText,
    command: status?.command && [...status.command],
    sidecarRemote:
      status?.sidecar?.remote ?? (sandbox && readLaunchRecord(dir, side.env)?.launch.sidecarEnv?.BENTO_REMOTE),
    released: sandbox !== undefined && !side.sidecar && readLaunchRecord(dir, side.env)?.released === true,
    user: process.getuid?.() ? `${process.getuid()}:${process.getgid?.()}` : undefined,
    sidecarPid: side.sidecar && status?.sidecar?.pid,
    initIdles: sandbox === undefined || initIdles(sandbox),
  };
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
