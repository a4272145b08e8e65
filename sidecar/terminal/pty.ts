import { constants } from "node:os";
import * as z from "zod/mini";
import type { Channel } from "../../core/channels.ts";
import { BentoError } from "../../core/errors.ts";
import type { Env } from "../../core/operation.ts";
import { cannotRun } from "../workload/child.ts";

/** A background process can keep the terminal open after the command has ended. */
const LAST_OUTPUT_MS = 200;

const extent = z.int().check(z.gte(1), z.lte(2000));
export const sizeSchema = z.object({ columns: extent, rows: extent });
export type Size = z.infer<typeof sizeSchema>;

/** A command on a pseudo-terminal of its own. It leads a session and a process group. */
export interface Pty {
  readonly pid: number;
  /** Resolves after the last output. */
  readonly exited: Promise<number>;
  write(input: Uint8Array | string): void;
  resize(size: Size): void;
  signal(signal: NodeJS.Signals): void;
}

export interface PtyOptions {
  cwd: string;
  env: Env;
  size: Size;
  onOutput(bytes: Uint8Array): void;
}

/** The part of Bun's API that we use. */
interface BunRuntime {
  spawn(
    command: readonly string[],
    options: object,
  ): {
    pid: number;
    exited: Promise<number>;
    signalCode: NodeJS.Signals | null;
    terminal: {
      closed: boolean;
      write(input: Uint8Array | string): void;
      resize(columns: number, rows: number): void;
      close(): void;
    };
  };
}

export function spawnOnPty(command: readonly string[], { cwd, env, size, onOutput }: PtyOptions): Pty {
  const bun = (globalThis as { Bun?: BunRuntime }).Bun;
  if (!bun) {
    throw new BentoError("USAGE", "Node cannot make a terminal", { hint: "Use bento's standalone binary." });
  }
  const drained = Promise.withResolvers<void>();
  const options = {
    cwd,
    env: { LANG: "C.UTF-8", ...env, TERM: "xterm-256color", PWD: cwd },
    terminal: {
      cols: size.columns,
      rows: size.rows,
      data: (_terminal: unknown, bytes: Uint8Array) => onOutput(bytes),
      exit: () => drained.resolve(),
    },
  };
  let child: ReturnType<BunRuntime["spawn"]>;
  try {
    child = bun.spawn(command, options);
  } catch (cause) {
    throw cannotRun(command[0] ?? "", cause);
  }
  const { terminal, pid } = child;
  const exited = child.exited.then(async (code) => {
    const timer = setTimeout(drained.resolve, LAST_OUTPUT_MS);
    await drained.promise;
    clearTimeout(timer);
    terminal.close();
    return child.signalCode ? 128 + constants.signals[child.signalCode] : code;
  });
  return {
    pid,
    exited,
    write: (input) => void (terminal.closed || terminal.write(input)),
    resize: ({ columns, rows }) => void (terminal.closed || terminal.resize(columns, rows)),
    signal(signal) {
      try {
        if (!terminal.closed) process.kill(-pid, signal);
      } catch {
        // It has just ended.
      }
    },
  };
}

/** Calls `resize` for each size that a viewer sends. */
export function onResize(viewer: Channel, resize: (size: Size) => void): void {
  viewer.on("message", (message: unknown) => {
    const size = sizeSchema.safeParse(message);
    if (size.success) resize(size.data);
  });
}
