import { type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { accessSync, closeSync, constants, openSync, readFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** Debian's own tools come first: its docker client has BuildKit built in, which a newer one may lack. */
export const TOOL_PATH = ["/usr/sbin", "/usr/bin", "/sbin", "/bin", process.env.PATH ?? ""].join(delimiter);

export function findTool(name: string): string | undefined {
  return TOOL_PATH.split(delimiter)
    .map((dir) => join(dir, name))
    .find((file) => {
      try {
        accessSync(file, constants.X_OK);
        return true;
      } catch {
        return false;
      }
    });
}

/** Runs a program to its end, beside others. What it prints goes to standard error. */
export async function runToEnd(program: string, args: string[], options: SpawnOptions = {}): Promise<void> {
  const [status, signal] = await once(spawn(program, args, { stdio: ["ignore", 2, 2], ...options }), "close");
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} ended with ${status ?? signal}`);
}

/** Like `Promise.all`, but a failure waits for the others, so that nothing goes on writing after it. */
export async function allToEnd(tasks: Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(tasks);
  await Promise.all(tasks);
}

export interface Daemon {
  pid: number;
  /** Tells this process from a later one that reuses its id. */
  startedAt: string | undefined;
  log: string;
}

function startTime(pid: number): string | undefined {
  try {
    if (process.platform !== "linux") return process.kill(pid, 0) && "unknown";
    const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1)?.split(" ") ?? [];
    return fields[0] === "Z" ? undefined : fields[19];
  } catch {
    return undefined;
  }
}

export function isRunning(daemon: Daemon): boolean {
  return daemon.startedAt !== undefined && startTime(daemon.pid) === daemon.startedAt;
}

export function startDaemon([program = "", ...args]: string[], log: string, env: NodeJS.ProcessEnv = {}): Daemon {
  const output = openSync(log, "a");
  const child = spawn(findTool(program) ?? program, args, {
    env: { PATH: TOOL_PATH, ...env },
    stdio: ["ignore", output, output],
    detached: true,
  });
  closeSync(output);
  child.unref();
  if (child.pid === undefined) throw new Error(`could not start ${program}`);
  return { pid: child.pid, startedAt: startTime(child.pid), log };
}

export async function stopDaemon(daemon: Daemon, signals: NodeJS.Signals[] = ["SIGTERM", "SIGKILL"]): Promise<void> {
  for (const signal of signals) {
    if (isRunning(daemon)) process.kill(daemon.pid, signal);
    for (let waitedMs = 0; waitedMs < 20_000 && isRunning(daemon); waitedMs += 20) await sleep(20);
  }
}

export function killDaemon(daemon: Daemon): Promise<void> {
  return stopDaemon(daemon, ["SIGKILL"]);
}

/** Runs `action` while no other process holds `file`. The lock ends with this process, however that ends. */
export async function whileLocked<T>(file: string, action: () => Promise<T>): Promise<T> {
  const holder = spawn("flock", [file, "sh", "-c", "echo locked; exec cat"], { env: { PATH: TOOL_PATH } });
  await once(holder.stdout, "data");
  try {
    return await action();
  } finally {
    holder.stdin.end();
  }
}

export async function waitUntilReady(daemon: Daemon, isReady: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = Date.now() + 90_000;
  while (!(await isReady())) {
    if (!isRunning(daemon) || Date.now() > deadline) {
      const tail = readFileSync(daemon.log, "utf8").slice(-1500);
      await stopDaemon(daemon);
      throw new Error(`did not become ready; the end of ${daemon.log}:\n${tail}`);
    }
    await sleep(40);
  }
}

export async function freePort(): Promise<number> {
  const server = createServer();
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}
