import { setTimeout as sleep } from "node:timers/promises";
import * as z from "zod/mini";
import { textOnly } from "../../core/control-sequences.ts";
import { withBentoErrors } from "../../core/errors.ts";
import { SIDECAR_LINE } from "../../core/log.ts";
import type { StreamMessage } from "../../endpoint/stream-protocol.ts";
import { logPositionSchema } from "../../endpoint/stream-protocol.ts";
import { remoteError } from "../engine/remote-error.ts";
import { runningSandbox, type SandboxOptions, workloadCommand } from "../fleet/running-sandbox.ts";
import { following, openChannel } from "./connection.ts";

/** Within the rate limits of providers that have only single commands. */
const POLL_MS = 2_000;
const pieceSchema = z.extend(logPositionSchema, { base64: z.string() });

export interface LogOptions extends SandboxOptions {
  follow: boolean;
  colour: boolean;
  /** The sidecar's own lines, in place of the workload's. */
  sidecar: boolean;
  write(text: string): Promise<void>;
}

/** Writes the workload's output as text. With `follow`, goes on until `signal` aborts, wherever migrations take it. */
export function showLog(options: LogOptions): Promise<void> {
  return withBentoErrors(async () => {
    const toText = textOnly(options);
    const write = (bytes: Buffer): Promise<void> => {
      const text = toText(bytes);
      return options.write(
        options.sidecar ? (text.match(SIDECAR_LINE) ?? []).join("") : text.replace(SIDECAR_LINE, ""),
      );
    };
    const running = await runningSandbox(options);
    if (options.follow && (running.sandbox.spawn ?? running.sandbox.spawnText)) return stream(options, write);
    const call = await workloadCommand(running, options);
    for (let args = ["log"]; ; await sleep(POLL_MS, undefined, { signal: options.signal })) {
      const { base64, next } = await call(args, pieceSchema);
      await write(Buffer.from(base64, "base64"));
      if (!options.follow) return;
      args = ["log", "--start", String(next)];
    }
  });
}

async function stream(options: LogOptions, write: (bytes: Buffer) => Promise<void>): Promise<void> {
  /** So that a lost connection repeats nothing. Another sandbox has another log. */
  let read: { label: string; next?: number } | undefined;
  const outcome = await following(options, async ({ channels, label }) => {
    if (read?.label !== label) read = { label };
    const position = read;
    const request = { kind: "logs", next: position.next } as const;
    let last: StreamMessage = {};
    const channel = openChannel(channels, request, (message) => (last = message));
    channel.on("message", (message: unknown) => Object.assign(position, logPositionSchema.safeParse(message).data));
    try {
      for await (const bytes of channel as AsyncIterable<Buffer>) await write(bytes);
    } catch {
      // The channel was cut.
    }
    if (last.error) throw remoteError(last.error, label);
    return undefined;
  });
  if ("movedToDirectory" in outcome) options.onNote?.(`The workspace has moved to ${outcome.movedToDirectory}`);
}
