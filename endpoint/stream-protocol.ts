// Terminals, logs and ports are channels (core/channels.ts) of one process in the sandbox, `bento workload streams`.
import * as z from "zod/mini";

export interface TerminalSize {
  columns: number;
  rows: number;
}

/** What opens a channel. On a terminal's channel, each later message is a new `TerminalSize`. */
export type StreamRequest =
  | ({ kind: "attach" } & TerminalSize)
  /** Without a command, a shell. */
  | ({ kind: "run"; command: readonly string[] } & TerminalSize)
  /** A reader that has lost its connection goes on from the `next` that it was last told. */
  | { kind: "logs"; next?: number | undefined }
  | { kind: "connect"; port: number }
  /** Reports the workspace, and again whenever a migration takes it away. */
  | { kind: "watch" };

const text = z.string().check(z.maxLength(8192));

/** What the sandbox says on a channel, which is not trusted. */
export const streamMessageSchema = z.object({
  error: z.optional(z.object({ code: text, message: text, hint: z.optional(text) })),
  exitCode: z.optional(z.int().check(z.gte(0), z.lte(255))),
  workspaceId: z.optional(text),
  /** The target of a migration that is under way, or with `released` has ended. */
  movingTo: z.optional(text),
  released: z.optional(z.boolean()),
});

export type StreamMessage = z.infer<typeof streamMessageSchema>;

/** Where the next read of a workload's log starts. */
export const logPositionSchema = z.object({ next: z.int().check(z.gte(0)) });
