// One connection carries one request and its reply, each a line of JSON.
import type { Socket } from "node:net";
import { join } from "node:path";
import type { OwnSaveOptions, SaveOptions, SaveResult } from "../../core/checkpoint/save/types.ts";
import type { ErrorCode } from "../../core/errors.ts";
import type { Operation } from "../../core/operation.ts";
import { directoryKey } from "../../core/workspace/directory-record.ts";

export const PROTOCOL_VERSION = 1;

export interface SaveRequest extends Omit<SaveOptions, keyof Operation | "dir">, Pick<OwnSaveOptions, "frozen"> {
  /** Replies only when the remote has the checkpoint. */
  push?: boolean | undefined;
}

export interface RestartRequest {
  command?: string[] | undefined;
  /** Default: as before. */
  tty?: boolean | undefined;
}

export interface WorkloadState {
  command: string[];
  pid: number;
  /** It runs on a terminal that `bento sandbox attach` shows. */
  tty?: boolean | undefined;
  /** Set once it has ended; 128 plus the number of the signal that ended it. */
  exitCode?: number | undefined;
}

/** Times are RFC 3339. */
export interface SidecarStatus {
  version: string;
  pid: number;
  dir: string;
  store: string;
  state: "starting" | "watching" | "frozen" | "retired" | "stopping";
  remote?: string | undefined;
  user?: string | undefined;
  workload?: WorkloadState | undefined;
  /** It saves the system changes too. */
  system?: boolean | undefined;
  lastSave?: { tag: string; digest: string; at: string } | undefined;
  lastPush?: { digest: string; at: string } | undefined;
  /** When the oldest change was noticed that is in no checkpoint. */
  unsavedSince?: string | undefined;
  /** When the oldest change was noticed that the remote lacks. */
  unpushedSince?: string | undefined;
  /** Why saving or pushing fails at present. */
  error?: string | undefined;
  /** Why a replacement would not get the work: the remote cannot be reached or written, or has another history. */
  pushError?: string | undefined;
  /** The tag under which the remote has this work, while its `latest` names another history. */
  setAsideAs?: string | undefined;
  /** The last checkpoint that was pinned because `files` were deleted or emptied after it. */
  lastPin?: { tag: string; digest: string; files: number; at: string } | undefined;
}

export interface Methods {
  save(request: SaveRequest): SaveResult;
  status(request: object): SidecarStatus;
  /** Starts no save or push of its own until `thaw`, or until the lease runs out. */
  freeze(request: { leaseMs: number }): null;
  thaw(request: object): null;
  /** Never saves or pushes again. */
  retire(request: { endWorkload?: boolean | undefined }): null;
  /** Ends the workload as on SIGTERM, and starts it again, or `command` in its place. */
  restart(request: RestartRequest): WorkloadState;
  /** Shuts down as on SIGTERM, and replies after the final save and push. */
  stop(request: object): null;
  /** When the sandbox will end without a signal, in milliseconds since 1970. */
  deadline(request: { at: number }): null;
}

export interface Reply {
  result?: unknown;
  error?: { code: ErrorCode; message: string; hint?: string | undefined };
  notes?: string[];
}

export type SocketKind = "control" | "terminal";

/** `dir` is the workspace's real path. */
export function socketPath(runtimeDir: string, dir: string, kind: SocketKind = "control"): string {
  const name = directoryKey(dir).slice(0, 16);
  if (process.platform === "win32") return `\\\\.\\pipe\\bento-${name}`;
  return join(runtimeDir, `${name}.${kind === "control" ? "sock" : "tty"}`);
}

/** The first line that arrives; undefined if the connection ends before it does, or it is too long. */
export function readLine(socket: Socket, maxLength = Number.POSITIVE_INFINITY): Promise<string | undefined> {
  return new Promise((resolve) => {
    let text = "";
    socket.setEncoding("utf8").on("data", (chunk: string) => {
      text += chunk;
      if (chunk.includes("\n")) resolve(text.slice(0, text.indexOf("\n")));
      else if (text.length > maxLength) socket.destroy();
    });
    for (const event of ["error", "end", "close"]) socket.on(event, () => resolve(undefined));
  });
}
