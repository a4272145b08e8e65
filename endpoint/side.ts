import { homeDir } from "../core/fs/locations.ts";
import type { Env, Operation } from "../core/operation.ts";
import { loadWorkspace, type Workspace } from "../core/workspace/workspace.ts";
import { connectSidecar, type SidecarClient } from "../sidecar/client.ts";
import { becomeUser, environmentOf, findAccount } from "../sidecar/user.ts";
import { withHandedLogin } from "../sidecar/workload/handed-login.ts";
import { OWN_PROCESS_VARIABLE } from "../sidecar/workload/ownership.ts";
import type { Context, ReadyBlob } from "./protocol.ts";

/** This side of a transfer, for one request. It can be passed wherever an operation is wanted. */
export interface OwnSide extends Operation, Omit<Context, "env"> {
  env: Env;
  /** The workspace's sidecar, unless it has retired. */
  sidecar: SidecarClient | undefined;
  /** This process answers all of the controller's requests, and ends with its connection. */
  persistent: boolean;
  onReady?: ((blob: ReadyBlob) => void) | undefined;
}

export async function ownSideOf(context: Context, operation: Operation & { persistent: boolean }): Promise<OwnSide> {
  // Hooks and workloads must not inherit the mark of bento's own processes.
  const { [OWN_PROCESS_VARIABLE]: _, ...inherited } = process.env;
  return at(context.dir, { ...context, ...operation, env: { ...inherited, ...context.env }, sidecar: undefined });
}

/** The side for the workspace in `dir`. Where a sidecar runs, its store is the workspace's. */
export async function at(dir: string, side: OwnSide): Promise<OwnSide> {
  const sidecar = dir ? await connectSidecar(dir, side.env) : undefined;
  const status = await sidecar?.status(side).catch(() => undefined);
  const env =
    dir && side.sandbox ? withHandedLogin(dir, takeUser(status?.user ?? side.env.BENTO_USER, dir, side.env)) : side.env;
  if (!status) return { ...side, dir, env };
  const isActive = status.state === "watching" || status.state === "frozen";
  return { ...side, dir, env: { ...env, BENTO_STORE: status.store }, sidecar: isActive ? sidecar : undefined };
}

/**
 * Where a root container's sidecar runs as another user, so do we: the keys and sessions are in that user's home,
 * its store must stay its own, and a hook that the workload wrote must not run as root.
 */
function takeUser(user: string | undefined, dir: string, env: Env): Env {
  if (!user || process.getuid?.() !== 0) return env;
  const account = findAccount(user);
  const own = environmentOf(account, env);
  becomeUser(account, [dir, homeDir(own)]);
  // Later requests start from this process's environment.
  for (const name of ["HOME", "USER", "LOGNAME"]) if (own[name]) process.env[name] = own[name];
  return own;
}

export function workspaceOf({ dir, env }: OwnSide): Workspace {
  return loadWorkspace(dir, { env, mayBeMissing: true });
}
