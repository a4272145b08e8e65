import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, existsSync, fstatSync, mkdirSync, openSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError } from "../../core/errors.ts";
import { readIfPresent } from "../../core/fs/atomic.ts";
import { type Env, envOf, type Operation } from "../../core/operation.ts";
import { selfCommand } from "../../core/self.ts";
import { connectSidecar, type SidecarStatus } from "../client.ts";
import { writeRunRecord } from "../revival/run-record.ts";
import { existingRuntimeDirs } from "../runtime-dir.ts";
import { restoresFirst } from "./kept-launch.ts";
import { type Launch, markReleased, readLaunchRecord, runtimeFile, writeLaunchRecord } from "./launch-record.ts";
import { leaseName } from "./lease.ts";
import { initIsWorkload, OWN_PROCESS_VARIABLE } from "./ownership.ts";
import { readProcLink } from "./processes.ts";

const START_TIMEOUT_MS = 30_000;

type Options = Operation & { dir: string };

interface StartOptions extends Options {
  launch: Launch;
  /** The launch's workload has finished already, so only the sidecar starts. */
  exitCode?: number | undefined;
}

export interface WorkloadStatus {
  frozen: boolean;
  sidecar?: SidecarStatus | undefined;
  /** What the sidecar runs, or last ran. */
  command?: readonly string[] | undefined;
  /** Set once that command has exited. */
  exitCode?: number | undefined;
  /** It runs, or ran, on a terminal: its own, or the one that the sidecar was started on. */
  tty: boolean;
  initIsWorkload: boolean;
}

export async function workloadStatus(options: Options): Promise<WorkloadStatus> {
  const env = envOf(options);
  const sidecar = await (await connectSidecar(options.dir, env))?.status(options);
  const record = readLaunchRecord(options.dir, env);
  return {
    frozen: existingRuntimeDirs(env).some((folder) => existsSync(join(folder, leaseName()))),
    sidecar,
    command: sidecar?.workload?.command ?? record?.launch.command,
    exitCode: sidecar?.workload ? sidecar.workload.exitCode : record?.exitCode,
    tty:
      sidecar?.workload?.tty ??
      (record
        ? record.launch.sidecarEnv?.BENTO_TTY === "1"
        : readProcLink(`${sidecar?.workload?.pid}/fd/0`)?.startsWith("/dev/pts/") === true),
    initIsWorkload: initIsWorkload(),
  };
}

/** Makes the workspace's sidecar stop saving and pushing for good. False if none runs. */
export async function retireSidecar(options: Options & { endWorkload?: boolean }): Promise<boolean> {
  const sidecar = await connectSidecar(options.dir, envOf(options));
  await sidecar?.retire({ endWorkload: options.endWorkload ?? false }, options);
  return sidecar !== undefined;
}

/**
 * Starts a sidecar that outlives this process, on files that are in place, and resolves once it has started
 * the workload. It replaces a sidecar that runs, and that one's workload. Once begun it ignores `signal`:
 * killing the sidecar halfway could leave a workload that nothing ends.
 */
export async function startSidecar(options: StartOptions): Promise<{ pid: number; logFile: string }> {
  const { dir, signal } = options;
  const env = envOf(options);
  signal?.throwIfAborted();
  await retireSidecar({ dir, env, endWorkload: true });
  mkdirSync(dir, { recursive: true });
  // A sidecar that was killed before this launch must not be revived beside it.
  writeRunRecord(dir, env, {});
  writeLaunchRecord(dir, env, options.launch, { exitCode: options.exitCode });
  const logFile = runtimeFile(dir, env, "log");
  rmSync(`${logFile}.old`, { force: true });
  const log = openSync(logFile, constants.O_RDWR | constants.O_CREAT | constants.O_TRUNC | constants.O_APPEND, 0o600);
  try {
    return {
      pid: await spawnSidecar({ dir, env, log, logFile, flags: [], restores: restoresFirst(options.launch) }),
      logFile,
    };
  } catch (error) {
    markReleased(dir, env);
    throw error;
  } finally {
    closeSync(log);
  }
}

interface SpawnOptions {
  dir: string;
  env: Env;
  log: number;
  logFile: string;
  flags: string[];
  /** A restore takes as long as it takes, so it is not waited for. */
  restores?: boolean;
}

/** Starts the sidecar of the recorded launch, and resolves to its process id once it watches. */
export async function spawnSidecar({ dir, env, log, logFile, flags, restores }: SpawnOptions): Promise<number> {
  const logged = fstatSync(log).size;
  const child = await spawnEngine(["sidecar", "--detached", ...flags, "--dir", dir], env, log);
  for (const limit = Date.now() + START_TIMEOUT_MS; Date.now() < limit; await sleep(4)) {
    const status = await (await connectSidecar(dir, env))?.status().catch(() => undefined);
    if (status && (status.state !== "starting" || restores)) return status.pid;
    if (child.exitCode !== null || child.signalCode !== null) break;
  }
  child.kill("SIGKILL");
  const lastWords = (readIfPresent(logFile)?.subarray(logged).toString() ?? "")
    .trim()
    .slice(-1000)
    .replace(/^error: /m, "");
  throw new BentoError("PROVIDER", `The sidecar did not start: ${lastWords || "it gave no reason"}`);
}

/** Starts this engine again, in a session of its own. */
export async function spawnEngine(args: string[], env: Env, output?: number): Promise<ChildProcess> {
  const [program = "", ...prefix] = selfCommand(env);
  const child = spawn(program, [...prefix, ...args], {
    detached: true,
    // Until a launcher script has handed over to the binary, only this mark shows that the process is ours.
    env: { ...env, [OWN_PROCESS_VARIABLE]: "1" },
    stdio: ["ignore", output ?? "ignore", output ?? "ignore"],
  });
  await once(child, "spawn");
  child.unref();
  return child;
}
