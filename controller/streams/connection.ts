import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../core/backoff.ts";
import { type Channel, type Channels, multiplex } from "../../core/channels.ts";
import { BentoError, toBentoError } from "../../core/errors.ts";
import { type StreamMessage, type StreamRequest, streamMessageSchema } from "../../endpoint/stream-protocol.ts";
import { schemeOf } from "../../providers/address.ts";
import { ensureEngine, findEngine } from "../engine/install.ts";
import { remoteError } from "../engine/remote-error.ts";
import { inWorkspace, runningSandbox, type SandboxOptions } from "../fleet/running-sandbox.ts";

const RECONNECT_MS = 60_000;
const RECONNECT_BACKOFF = { firstMs: 100, longestMs: 5_000 };
const STDERR_TAIL = 1000;

/** Channels to the engine in one sandbox. */
export interface Connection {
  readonly label: string;
  readonly channels: Channels;
  /** The sandbox's last word on its workspace, and on a migration of it. */
  report: StreamMessage;
  /** Resolves when the connection is lost or the workload has moved away. */
  readonly ended: Promise<void>;
  isLost: boolean;
  close(): void;
}

/** Opens a channel whose messages are checked before `onMessage` sees them. */
export function openChannel(
  channels: Channels,
  request: StreamRequest,
  onMessage: (message: StreamMessage) => void,
): Channel {
  const channel = channels.open(request);
  return channel.on("message", (raw: unknown) => {
    const message = streamMessageSchema.safeParse(raw).data;
    if (message) onMessage(message);
    else channel.destroy();
  });
}

function askForReport(channels: Channels, onReport: (report: StreamMessage) => void): Promise<Channel | undefined> {
  return new Promise((resolve) => {
    const channel = openChannel(channels, { kind: "watch" }, (report) => {
      onReport(report);
      resolve(channel);
    });
    channel.resume().on("close", () => resolve(undefined));
  });
}

/** With `workspaceId`, the address came from a sandbox: nothing is installed, and the workspace must be that one. */
async function connect(options: SandboxOptions, workspaceId?: string): Promise<Connection> {
  const running = await runningSandbox(options);
  const { sandbox, side } = running;
  const { label } = side;
  const engine = await (workspaceId === undefined ? ensureEngine : findEngine)(sandbox, { ...options, label });
  if (!engine) {
    throw new BentoError("CONFLICT", `${label} has no engine of this bento`, {
      hint: `Another version may have moved the workload there. Run this command again with ${label}.`,
    });
  }
  const spawn = (sandbox.spawn ?? sandbox.spawnText)?.bind(sandbox);
  if (!spawn) {
    const line = sandbox.terminalCommand?.(inWorkspace(running, [...engine, "workload", "attach"]));
    const others = "`bento sandbox logs`, `exec` and `restart` work there.";
    throw new BentoError("USAGE", `The provider of ${label} carries no streams, which terminals and ports need`, {
      hint: line ? `Its own tool shows the workload's terminal:\n  ${line}\n${others}` : others,
    });
  }
  const child = await spawn(inWorkspace(running, [...engine, "workload", "streams"]), options);
  let stderr = "";
  child.stderr.setEncoding("utf8").on("data", (text: string) => (stderr = (stderr + text).slice(-STDERR_TAIL)));
  const channels = multiplex(child.stdout, child.stdin);
  let end = (): void => {};
  const connection: Connection = {
    label,
    channels,
    report: {},
    ended: new Promise((resolve) => (end = resolve)),
    isLost: false,
    close() {
      child.stdin.end();
      child.stdout.destroy();
    },
  };
  void channels.closed.then(() => {
    connection.isLost = true;
    end();
  });
  await askForReport(channels, (report) => {
    connection.report = report;
    if (report.released) end();
  });
  const { report } = connection;
  if (report.workspaceId !== undefined && report.workspaceId === (workspaceId ?? report.workspaceId)) return connection;
  connection.close();
  if (report.error) throw remoteError(report.error, label);
  if (report.workspaceId !== undefined) throw new BentoError("CONFLICT", `${label} holds another workspace`);
  throw new BentoError("PROVIDER", `Cannot open a stream to ${label}: ${stderr.trim() || "the connection ended"}`);
}

/** Runs `work` on one connection, and fails if that is lost first. */
export async function withConnection<T>(
  options: SandboxOptions,
  work: (connection: Connection) => Promise<T | undefined>,
): Promise<T> {
  const connection = await connect(options);
  const result = await work(connection).finally(() => connection.close());
  options.signal?.throwIfAborted();
  if (result !== undefined) return result;
  throw new BentoError("NETWORK", `The connection to ${connection.label} has ended`);
}

export type Followed<T> = { address: string } & ({ result: T } | { movedToDirectory: string });

/**
 * Runs `work` on a connection to the sandbox, and again after a lost connection or a migration. `work` resolves to
 * undefined when its channels were cut.
 */
export async function following<T>(
  options: SandboxOptions,
  work: (connection: Connection) => Promise<T | undefined>,
): Promise<Followed<T>> {
  let connection = await connect(options);
  const { workspaceId } = connection.report;
  for (;;) {
    const current = connection;
    const address = current.label;
    const working = current.report.released ? Promise.resolve(undefined) : work(current);
    await Promise.race([working.catch(() => {}), current.ended]);
    // A migration ends the workload too, and the news of the two can come in either order.
    if (!options.signal?.aborted) await askForReport(current.channels, (report) => (current.report = report));
    const { isLost, report } = current;
    current.close();
    options.signal?.throwIfAborted();
    const result = await working.catch((error) => (report.released ? undefined : Promise.reject(error)));
    if (!report.released && result !== undefined) return { address, result };
    if (!report.released && !isLost) throw new BentoError("NETWORK", `${address} has closed the stream`);
    const next = await reconnect({ ...options, address }, report, workspaceId);
    if (typeof next === "string") return { address, movedToDirectory: next };
    connection = next;
  }
}

/** Gives a path if the workspace has gone to a directory. */
async function reconnect(
  options: SandboxOptions,
  { movingTo, released }: StreamMessage,
  workspaceId: string | undefined,
): Promise<Connection | string> {
  const { signal, onNote } = options;
  let address = options.address;
  let hasMoved = released === true;
  if (!hasMoved && !movingTo) onNote?.(`Lost the connection to ${address}. Trying again`);
  const limit = Date.now() + RECONNECT_MS;
  for (let failures = 1; ; failures++) {
    if (hasMoved && movingTo && address !== movingTo) {
      if (schemeOf(movingTo) === "local") return movingTo;
      onNote?.(`The workload has moved to ${movingTo}`);
      address = movingTo;
    }
    try {
      return await connect({ ...options, address }, workspaceId);
    } catch (cause) {
      const error = toBentoError(cause);
      const isGone = error.code === "NOT_FOUND" || error.code === "CONFLICT";
      // The source of a migration may be stopped before it can say that the migration has succeeded.
      if (isGone && movingTo && !hasMoved) hasMoved = true;
      else if (isGone || signal?.aborted || Date.now() > limit) throw error;
      else await sleep(backoffMs(failures, RECONNECT_BACKOFF), undefined, { signal });
    }
  }
}
