import { existsSync, readdirSync, statSync } from "node:fs";
import type { SaveResult } from "../core/checkpoint/save/types.ts";
import { BentoError } from "../core/errors.ts";
import type { Env, Operation } from "../core/operation.ts";
import { realDir } from "../core/workspace/workspace.ts";
import {
  type Methods,
  PROTOCOL_VERSION,
  type Reply,
  type RestartRequest,
  readLine,
  type SaveRequest,
  type SidecarStatus,
  type SocketKind,
  socketPath,
  type WorkloadState,
} from "./control/protocol.ts";
import { existingRuntimeDirs, ownUid, runtimeBases } from "./runtime-dir.ts";

export type { SaveRequest, SidecarStatus } from "./control/protocol.ts";

/** A sidecar answers all but `save`, `restart` and `stop` at once, unless it is stopped or stuck. */
const ANSWER_TIMEOUT_MS = 20_000;

export interface SidecarClient {
  /** Saves with the sidecar's warm index, into its store. Also works while it is frozen. */
  save(request?: SaveRequest, operation?: Operation): Promise<SaveResult>;
  status(operation?: Operation): Promise<SidecarStatus>;
  freeze(leaseMs: number, operation?: Operation): Promise<null>;
  thaw(operation?: Operation): Promise<null>;
  retire(request?: { endWorkload?: boolean }, operation?: Operation): Promise<null>;
  restart(request: RestartRequest, operation?: Operation): Promise<WorkloadState>;
  stop(operation?: Operation): Promise<null>;
  setDeadline(at: Date, operation?: Operation): Promise<null>;
}

/** The sidecar or `watch` of the workspace in `dir`, if one runs. Costs a few `stat` calls when none does. */
export async function connectSidecar(dir: string, env: Env): Promise<SidecarClient | undefined> {
  // A command in a hook works by itself: through the sidecar it would run that hook again, for ever.
  if (env.BENTO_HOOK) return undefined;
  const path = await findSocket(dir, env, "control");
  return path === undefined ? undefined : clientFor(path);
}

/** The path of the workspace's socket of this kind, if something listens there. */
export async function findSocket(dir: string, env: Env, kind: SocketKind): Promise<string | undefined> {
  const workspace = realDir(dir);
  for (const runtime of runtimeDirsOf(workspace, env)) {
    const path = socketPath(runtime, workspace, kind);
    if (await isListening(path)) return path;
  }
  return undefined;
}

/** The runtime directories in which the workspace's sidecar may keep its files. */
export function runtimeDirsOf(dir: string, env: Env): string[] {
  return [...trustedUsers(dir, env)].flatMap((uid) => existingRuntimeDirs(env, uid));
}

async function isListening(path: string): Promise<boolean> {
  if (process.platform !== "win32" && !existsSync(path)) return false;
  const { connect } = await import("node:net");
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on("error", () => resolve(false));
  });
}

/** Root also talks to the sidecar of a user who may write the workspace anyway. */
function trustedUsers(dir: string, env: Env): Set<number> {
  const users = new Set([ownUid()]);
  const found = ownUid() === 0 ? statSync(dir, { throwIfNoEntry: false }) : undefined;
  if (!found) return users;
  users.add(found.uid);
  if ((found.mode & 0o002) === 0) return users;
  for (const name of runtimeBases(env).flatMap((base) => (existsSync(base) ? readdirSync(base) : []))) {
    if (/^bento-\d+$/.test(name)) users.add(Number(name.slice("bento-".length)));
  }
  return users;
}

function clientFor(path: string): SidecarClient {
  return {
    save: (request = {}, operation) => call(path, "save", request, operation),
    status: (operation) => call(path, "status", {}, operation),
    freeze: (leaseMs, operation) => call(path, "freeze", { leaseMs }, operation),
    thaw: (operation) => call(path, "thaw", {}, operation),
    retire: (request = {}, operation) => call(path, "retire", request, operation),
    restart: (request, operation) => call(path, "restart", request, operation),
    stop: (operation) => call(path, "stop", {}, operation),
    setDeadline: (at, operation) => call(path, "deadline", { at: at.getTime() }, operation),
  };
}

async function call<Name extends keyof Methods>(
  path: string,
  method: Name,
  params: Parameters<Methods[Name]>[0],
  { signal, onNote }: Operation = {},
): Promise<ReturnType<Methods[Name]>> {
  signal?.throwIfAborted();
  const { connect } = await import("node:net");
  const socket = connect(path);
  const hangUp = (): void => void socket.destroy();
  signal?.addEventListener("abort", hangUp);
  if (!["save", "restart", "stop"].includes(method)) socket.setTimeout(ANSWER_TIMEOUT_MS, hangUp);
  socket.write(`${JSON.stringify({ version: PROTOCOL_VERSION, method, params })}\n`);
  const line = await readLine(socket);
  signal?.removeEventListener("abort", hangUp);
  hangUp();
  signal?.throwIfAborted();
  if (line === undefined) {
    throw new BentoError("IO", `The sidecar did not answer "${method}" on ${path}`, {
      hint: "It has ended or is suspended. Look at its log, then try again.",
    });
  }
  const { result, error, notes = [] }: Reply = JSON.parse(line);
  for (const note of notes) onNote?.(note);
  if (error) throw new BentoError(error.code, error.message, error.hint ? { hint: error.hint } : {});
  return result as ReturnType<Methods[Name]>;
}
