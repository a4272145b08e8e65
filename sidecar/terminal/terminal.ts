// The workload's terminal. It is a process of its own, between the sidecar and the workload: a save never delays a
// keystroke, and a sidecar that is killed does not hang the terminal up.
import type { Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { type Channel, multiplex } from "../../core/channels.ts";
import { textOnly } from "../../core/control-sequences.ts";
import type { Env } from "../../core/operation.ts";
import { realDir } from "../../core/workspace/workspace.ts";
import { keepListening } from "../control/listen.ts";
import { onResize, type Size, sizeSchema, spawnOnPty } from "./pty.ts";
import { Screen } from "./screen.ts";

const FIRST_SIZE: Size = { columns: 120, rows: 40 };
const FORWARDED_SIGNALS: NodeJS.Signals[] = ["SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2"];
const FAREWELL_MS = 500;

/** The last message to a viewer. */
export interface Farewell {
  exitCode: number;
  /** The sidecar asked the command to end, so it may start another. */
  wasEnded: boolean;
}

export interface TerminalOptions {
  dir: string;
  env: Env;
  command: readonly string[];
  /** The output as text, for the log. */
  onText(text: string): void;
}

/** Runs the command on a terminal that viewers can attach to, and gives its exit code. */
export async function holdTerminal({ dir, env, command, onText }: TerminalOptions): Promise<number> {
  const screen = new Screen(FIRST_SIZE, (answer) => pty.write(answer));
  const toText = textOnly({ colour: true });
  const pty = spawnOnPty(command, {
    cwd: dir,
    env,
    size: FIRST_SIZE,
    onOutput(bytes) {
      screen.write(bytes);
      onText(toText(bytes));
    },
  });
  for (const signal of FORWARDED_SIGNALS) process.on(signal, () => pty.signal(signal));
  let wasEnded = false;
  process.on("SIGTERM", () => (wasEnded = true));

  const viewers = new Set<Channel>();
  const admit = (viewer: Channel, request: unknown): void => {
    let size = sizeSchema.safeParse(request).data;
    // The screen has the size of whoever last attached, resized or typed.
    const fit = (): void => void (size && screen.resize(size) && pty.resize(size));
    fit();
    screen.show(viewer);
    viewers.add(viewer.on("close", () => viewers.delete(viewer)));
    onResize(viewer, (changed) => {
      size = changed;
      fit();
    });
    viewer.on("data", (input: Buffer) => {
      fit();
      pty.write(input);
    });
  };
  const onConnection = (socket: Socket): void => void multiplex(socket, socket, admit).closed.then(() => socket.end());
  const listener = await keepListening(realDir(dir), env, "terminal", onConnection);

  const exitCode = await pty.exited;
  listener.close();
  await screen.flushed();
  for (const viewer of viewers) {
    viewer.tell({ exitCode, wasEnded } satisfies Farewell);
    viewer.end();
  }
  for (const limit = Date.now() + FAREWELL_MS; viewers.size > 0 && Date.now() < limit; ) await sleep(5);
  return exitCode;
}
