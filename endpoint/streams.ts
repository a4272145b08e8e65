// The sandbox's side of endpoint/stream-protocol.ts.
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect } from "node:net";
import type { Readable, Writable } from "node:stream";
import { finished } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { type Channel, multiplex, splice } from "../core/channels.ts";
import { BentoError, toBentoError } from "../core/errors.ts";
import type { Env } from "../core/operation.ts";
import { loadWorkspace } from "../core/workspace/workspace.ts";
import { connectSidecar, findSocket } from "../sidecar/client.ts";
import type { SidecarStatus, WorkloadState } from "../sidecar/control/protocol.ts";
import { LEAVE_ALTERNATE_SCREEN, RESET_MODES } from "../sidecar/terminal/modes.ts";
import { onResize, spawnOnPty } from "../sidecar/terminal/pty.ts";
import type { Farewell } from "../sidecar/terminal/terminal.ts";
import { workloadEnvironment } from "../sidecar/workload/environment.ts";
import { readMove } from "../sidecar/workload/move.ts";
import { readLog, requireLog } from "../sidecar/workload/output.ts";
import type { StreamRequest, TerminalSize } from "./stream-protocol.ts";

const POLL_MS = 100;
/** A terminal that is starting, or whose socket the workload has deleted, listens within this time. */
const TERMINAL_WAIT_MS = 10_000;
/** The most that a restart is expected to take from the end of one workload to the start of the next. */
const RESTART_WAIT_MS = 5_000;

export interface Where {
  dir: string;
  env: Env;
}

/** Serves channels until the input ends. */
export function serveStreams(input: Readable, output: Writable, where: Where): Promise<void> {
  return multiplex(input, output, (channel, request) => {
    serve(channel, request as StreamRequest, where).catch((cause) => {
      const { code, message, hint } = toBentoError(cause);
      channel.tell({ error: { code, message, hint } });
      channel.destroy();
    });
  }).closed;
}

function serve(channel: Channel, request: StreamRequest, where: Where): Promise<void> {
  switch (request.kind) {
    case "attach":
      return attach(channel, request, where);
    case "run":
      return run(channel, request, where);
    case "logs":
      return followLog(channel, request.next, where);
    case "connect":
      return connectToPort(channel, request.port);
    case "watch":
      return watch(channel, where);
  }
}

async function attach(channel: Channel, { columns, rows }: TerminalSize, where: Where): Promise<void> {
  const size = { columns, rows };
  let terminal: Channel | undefined;
  onResize(channel, (changed) => {
    Object.assign(size, changed);
    terminal?.tell(changed);
  });
  channel.on("close", () => terminal?.destroy());
  while (!channel.destroyed) {
    const socket = connect(await terminalSocket(where));
    // Not awaited yet, since a sidecar that is saving must not delay the screen.
    const shown = statusOf(where).then((status) => status?.workload?.pid);
    terminal = multiplex(socket, socket).open(size);
    if (channel.destroyed) terminal.destroy();
    const farewell = await relay(channel, terminal).finally(() => socket.destroySoon());
    const next = farewell?.wasEnded === false || channel.destroyed ? undefined : await successorOf(await shown, where);
    if (next && next.pid !== (await shown)) {
      channel.write(LEAVE_ALTERNATE_SCREEN + RESET_MODES);
      continue;
    }
    channel.tell({ exitCode: farewell?.exitCode ?? next?.exitCode });
    return void channel.end();
  }
}

/** Joins a viewer to a terminal until that ends. One that is killed says no farewell. */
async function relay(viewer: Channel, terminal: Channel): Promise<Farewell | undefined> {
  let farewell: Farewell | undefined;
  terminal.on("message", (message: Farewell) => (farewell = message));
  viewer.pipe(terminal).pipe(viewer, { end: false });
  await finished(terminal, { writable: false }).catch(() => {});
  viewer.unpipe(terminal);
  terminal.destroy();
  return farewell;
}

/** The workload that a restart puts in the place of process `pid`. If none comes, the sidecar's last word on that one. */
async function successorOf(pid: number | undefined, where: Where): Promise<WorkloadState | undefined> {
  for (const limit = Date.now() + RESTART_WAIT_MS; ; await sleep(POLL_MS)) {
    const status = await statusOf(where);
    if (status?.state !== "watching") return undefined;
    if (status.workload?.pid !== pid || Date.now() > limit) return status.workload;
  }
}

function statusOf({ dir, env }: Where): Promise<SidecarStatus | undefined> {
  return connectSidecar(dir, env)
    .then((sidecar) => sidecar?.status())
    .catch(() => undefined);
}

async function terminalSocket({ dir, env }: Where): Promise<string> {
  for (const limit = Date.now() + TERMINAL_WAIT_MS; ; await sleep(POLL_MS)) {
    const path = await findSocket(dir, env, "terminal");
    if (path) return path;
    const status = await (await connectSidecar(dir, env))?.status();
    const workload = status?.workload;
    if (workload?.exitCode !== undefined) {
      throw new BentoError("NOT_FOUND", `The workload has exited with code ${workload.exitCode}`, {
        hint: "`bento sandbox logs` shows its output, and `bento sandbox restart` starts it again.",
      });
    }
    if ((workload?.tty || status?.state === "starting") && Date.now() < limit) continue;
    throw new BentoError("NOT_FOUND", workload ? "The workload has no terminal" : "No sidecar runs a workload here", {
      hint: "`bento sandbox restart --tty` starts it on one. `bento sandbox logs` and `shell` need none.",
    });
  }
}

async function run(channel: Channel, request: StreamRequest & { kind: "run" }, { dir, env }: Where): Promise<void> {
  const own = workloadEnvironment(dir, env);
  const shell = [own.SHELL, "/bin/bash"].find((path) => path && existsSync(path)) ?? "/bin/sh";
  const pty = spawnOnPty(request.command.length > 0 ? request.command : [shell], {
    cwd: dir,
    env: own,
    size: request,
    onOutput(bytes) {
      // A terminal's output cannot be held back, so a flood that the link cannot carry is dropped.
      if (channel.writable && channel.writableLength < 64 * 1024 * 1024) channel.write(Buffer.from(bytes));
    },
  });
  onResize(channel, pty.resize);
  channel.on("data", pty.write).on("close", () => pty.signal("SIGHUP"));
  channel.tell({ exitCode: await pty.exited });
  channel.end();
}

/** Each piece is followed by its position, which a reader that has lost its connection adds to its next request. */
async function followLog(channel: Channel, from: number | undefined, { dir, env }: Where): Promise<void> {
  for (let start = from; !channel.destroyed; ) {
    const { bytes, next } = readLog(await requireLog(dir, env), start);
    start = next;
    if (bytes.length === 0) await sleep(POLL_MS);
    else await new Promise((written) => channel.write(bytes, written)).then(() => channel.tell({ next }));
  }
}

/** A server that listens on "localhost" may have either loopback address. */
async function connectToPort(channel: Channel, port: number): Promise<void> {
  for (const host of ["127.0.0.1", "::1"]) {
    const socket = connect({ host, port, allowHalfOpen: true, noDelay: true });
    const isConnected = await once(socket, "connect").then(
      () => true,
      () => false,
    );
    if (isConnected) return channel.destroyed ? void socket.destroy() : splice(channel, socket);
  }
  throw new BentoError("NOT_FOUND", `Nothing listens on port ${port}`);
}

async function watch(channel: Channel, { dir, env }: Where): Promise<void> {
  const workspaceId = loadWorkspace(dir, { env, mayBeMissing: true }).id;
  for (let last = ""; !channel.destroyed; await sleep(POLL_MS)) {
    const report = { workspaceId, ...readMove(dir, env) };
    if (JSON.stringify(report) !== last) channel.tell(report);
    last = JSON.stringify(report);
  }
}
