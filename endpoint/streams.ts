// The sandbox's side of endpoint/stream-protocol.ts.
import { once } from "node:events";
import { existsSync } from "node:fs";
import { connect } from "node:net";
import type { Readable, Writable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { type Channel, multiplex, splice } from "../core/channels.ts";
import { BentoError, toBentoError } from "../core/errors.ts";
import type { Env } from "../core/operation.ts";
import { loadWorkspace } from "../core/workspace/workspace.ts";
import { connectSidecar, findSocket } from "../sidecar/client.ts";
import { onResize, spawnOnPty } from "../sidecar/terminal/pty.ts";
import { workloadEnvironment } from "../sidecar/workload/environment.ts";
import { readMove } from "../sidecar/workload/move.ts";
import { readLog, requireLog } from "../sidecar/workload/output.ts";
import type { StreamRequest, TerminalSize } from "./stream-protocol.ts";

const POLL_MS = 100;
/** A terminal that is starting, or whose socket the workload has deleted, listens within this time. */
const TERMINAL_WAIT_MS = 10_000;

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
      return followLog(channel, where);
    case "connect":
      return connectToPort(channel, request.port);
    case "watch":
      return watch(channel, where);
  }
}

async function attach(channel: Channel, { columns, rows }: TerminalSize, where: Where): Promise<void> {
  const size = { columns, rows };
  onResize(channel, (changed) => Object.assign(size, changed));
  const socket = connect(await terminalSocket(where));
  const terminal = multiplex(socket, socket).open(size);
  terminal.on("message", (message) => channel.tell(message)).on("close", () => socket.destroySoon());
  onResize(channel, (changed) => terminal.tell(changed));
  splice(channel, terminal);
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

async function followLog(channel: Channel, { dir, env }: Where): Promise<void> {
  let start: number | undefined;
  while (!channel.destroyed) {
    const { bytes, next } = readLog(await requireLog(dir, env), start);
    start = next;
    await (bytes.length > 0 ? new Promise((written) => channel.write(bytes, written)) : sleep(POLL_MS));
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
