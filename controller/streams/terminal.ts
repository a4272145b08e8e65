import type { Readable } from "node:stream";
import type { Channels } from "../../core/channels.ts";
import { drawingOnly } from "../../core/control-sequences.ts";
import { withBentoErrors } from "../../core/errors.ts";
import type { StreamMessage, TerminalSize } from "../../endpoint/stream-protocol.ts";
import { remoteError } from "../engine/remote-error.ts";
import type { SandboxOptions } from "../fleet/running-sandbox.ts";
import { type Followed, following, openChannel, withConnection } from "./connection.ts";

/** The terminal that a person sits at. */
export interface Viewer {
  /** What is typed. */
  readonly input: Readable;
  size(): TerminalSize;
  /** Returns a function that ends the calls. */
  onResize(listener: () => void): () => void;
  /** Called before a terminal's first output. */
  begin(): void;
  draw(text: string): Promise<void>;
}

type Terminal = { kind: "attach" } | { kind: "run"; command: readonly string[] };

/** Gives the exit code of what runs on the terminal, or undefined if the channel is cut first. */
export async function showTerminal(
  channels: Channels,
  terminal: Terminal,
  viewer: Viewer,
): Promise<number | undefined> {
  let last: StreamMessage = {};
  const channel = openChannel(channels, { ...terminal, ...viewer.size() }, (message) => (last = message));
  const filter = drawingOnly();
  viewer.begin();
  viewer.input.pipe(channel, { end: false });
  const stopResizing = viewer.onResize(() => channel.tell(viewer.size()));
  try {
    for await (const chunk of channel as AsyncIterable<Buffer>) await viewer.draw(filter(chunk));
  } catch {
    // The channel was cut, which the missing exit code tells.
  } finally {
    stopResizing();
    viewer.input.unpipe(channel);
    channel.destroy();
  }
  if (last.error) throw remoteError(last.error);
  return last.exitCode;
}

/** Shows the workload's terminal until the workload exits, wherever migrations take it. */
export function attachToSandbox(options: SandboxOptions & { viewer: Viewer }): Promise<Followed<number>> {
  return withBentoErrors(() =>
    following(options, ({ channels }) => showTerminal(channels, { kind: "attach" }, options.viewer)),
  );
}

/** Runs a command, or without one a shell, on a new terminal. Gives its exit code. */
export function runOnTerminal(
  options: SandboxOptions & { command: readonly string[]; viewer: Viewer },
): Promise<number> {
  const { command, viewer } = options;
  return withBentoErrors(() =>
    withConnection(options, ({ channels }) => showTerminal(channels, { kind: "run", command }, viewer)),
  );
}
