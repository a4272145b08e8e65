// From a command line and an environment to a running sidecar.

import { mkdirSync } from "node:fs";
import { isatty } from "node:tty";
import { dataDir, homeDir } from "../core/fs/locations.ts";
import type { Env, Operation } from "../core/operation.ts";
import { configuredRemote } from "../core/sync/sync.ts";
import { keepSettings } from "../core/workspace/kept-settings.ts";
import { loadWorkspace, realDir } from "../core/workspace/workspace.ts";
import { jsonLog, type Log, logFailure } from "./log.ts";
import { DEFAULT_MAX_STORE_BYTES, type Flags, parseOptions, type SidecarOptions } from "./options.ts";
import { restoreWorkspace } from "./remote/restore.ts";
import { readRunRecord } from "./revival/run-record.ts";
import { Watchdog } from "./revival/watchdog.ts";
import { runSidecar, type SidecarOutcome } from "./sidecar.ts";
import { becomeUser, environmentOf } from "./user.ts";
import { adoptChild } from "./workload/child.ts";
import { finishedEarlier } from "./workload/finished.ts";
import { keepHandedLogin } from "./workload/handed-login.ts";
import { restoresFirst } from "./workload/kept-launch.ts";
import { type Launch, readLaunchRecord } from "./workload/launch-record.ts";
import { boundLog } from "./workload/output.ts";
import { OWN_PROCESS_VARIABLE } from "./workload/ownership.ts";
import { readProcess } from "./workload/processes.ts";
import { reapOrphans } from "./workload/reaper.ts";
import { standBy } from "./workload/standby.ts";

export interface MainOptions {
  flags: Flags;
  command: string[];
  env: Env;
  /** Started by `startSidecar`, which has recorded what to run. */
  detached: boolean;
  /** Detached, in place of a sidecar that was killed. */
  revived?: boolean | undefined;
  /** The output of a later sidecar, while this process stands by for it. */
  onOutput(bytes: Buffer): void;
}

/** Undefined if it only stood by. */
export async function sidecarMain({
  flags,
  detached,
  revived,
  onOutput,
  ...given
}: MainOptions): Promise<SidecarOutcome | undefined> {
  // A container's own port belongs to its main process.
  const inherited = without(given.env, OWN_PROCESS_VARIABLE, ...(detached ? ["BENTO_HTTP"] : []));
  const dir = parseOptions({ dir: flags.dir }, { BENTO_DIR: inherited.BENTO_DIR }).dir ?? process.cwd();
  const record = readLaunchRecord(dir, inherited);
  const launch: Launch = detached ? (record?.launch ?? {}) : { command: given.command };
  const command = detached && record?.exitCode !== undefined ? [] : (launch.command ?? []);
  const parsed = parseOptions(flags, { ...inherited, ...launch.sidecarEnv });
  // JSON lines would garble a workload's screen.
  const log = await jsonLog(parsed.logLevel ?? (command.length > 0 && isatty(2) ? "warn" : "info"));
  for (const event of ["uncaughtException", "unhandledRejection"]) {
    process.on(event, (error) => logFailure(log, "error", "Unexpected error", error));
  }
  if (process.pid === 1 && !(await reapOrphans())) {
    log.warn({}, "Node cannot reap orphaned processes as PID 1. Use the standalone binary, or `docker run --init`");
  }
  const stand = (signal: AbortSignal, restarted: boolean): Promise<void> =>
    standBy({ env: inherited, signal, restarted, onOutput, onNote: (note) => log.error({}, note) });

  if (!detached && record && isMainProcess()) {
    log.warn({}, "A migration has replaced this sidecar, so it stands by. `bento workload start` starts one");
    await stand(untilStopped(), true);
    return undefined;
  }

  const earlier = revived ? readRunRecord(dir, inherited) : undefined;
  const workloadEnv = takeUser(dir, parsed, { ...inherited, ...launch.env });
  const env = sidecarEnvironment(dir, workloadEnv, launch);
  if (detached) boundLog(dir, env);
  // A sidecar that has become another user is started again as that user.
  const successorEnv = { ...inherited, ...(parsed.user && { HOME: workloadEnv.HOME }) };
  const canBeRevived = detached && record && process.platform === "linux";
  return runSidecar({
    dir,
    env,
    log,
    options: withDefaults(dir, parsed, env),
    workload: { command, tty: parsed.tty === true, env: without(workloadEnv, "BENTO_SECRET_KEY", "BENTO_TTY") },
    restore: !detached || restoresFirst(launch),
    detached,
    revived: earlier && !earlier.isStarting ? { child: earlier.workload && adoptChild(earlier.workload) } : undefined,
    startWatchdog: canBeRevived ? () => new Watchdog({ launch: record, earlier, env: successorEnv, log }) : undefined,
    whileRetired: !detached && isMainProcess() ? (signal) => stand(signal, false) : undefined,
  });
}

/**
 * Restores a workspace as a sidecar with this launch would at its start, for `startSidecar` to follow.
 * Gives the status of a workload that has finished before.
 */
export async function restoreForLaunch({
  dir,
  launch,
  env: base = process.env,
  signal,
}: Operation & { dir: string; launch: Launch }): Promise<{ exitCode: number | undefined }> {
  mkdirSync(dir, { recursive: true });
  const env = sidecarEnvironment(dir, { ...base, ...launch.env }, launch);
  const options = withDefaults(dir, parseOptions({}, env), env);
  const log: Log = await jsonLog(options.logLevel ?? "info");
  const context = { dir, env, log, options, signal: signal ?? new AbortController().signal };
  await restoreWorkspace(context);
  signal?.throwIfAborted();
  return { exitCode: await finishedEarlier(context) };
}

function without(env: Env, ...names: string[]): Env {
  return Object.fromEntries(Object.entries(env).filter(([name]) => !names.includes(name)));
}

/** Whether a container would end or restart with this process: it has no parent there, or only an init. */
function isMainProcess(): boolean {
  const self = readProcess(process.pid);
  return (
    self?.parent === 0 ||
    (self?.parent === 1 && /^(docker-init|podman-init|tini|catatonit|dumb-init|init)$/.test(readProcess(1)?.name ?? ""))
  );
}

function untilStopped(): AbortSignal {
  const stop = new AbortController();
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => stop.abort());
  return stop.signal;
}

/** Creates the workspace if it is missing, becomes `--user`, and returns that user's environment. */
function takeUser(dir: string, { user }: SidecarOptions, env: Env): Env {
  mkdirSync(dir, { recursive: true });
  if (!user) return env;
  const own = environmentOf(user, env);
  becomeUser(user, [dir, homeDir(own), dataDir(own), loadWorkspace(dir, { env: own }).store.root]);
  return own;
}

function sidecarEnvironment(dir: string, env: Env, { sidecarEnv, dockerConfig }: Launch): Env {
  return { ...keepHandedLogin(dir, env, dockerConfig), ...sidecarEnv };
}

/** bento.yaml's remote is read only now, so a workload cannot send later pushes elsewhere. */
function withDefaults(dir: string, options: SidecarOptions, env: Env): SidecarOptions {
  keepSettings(realDir(dir), env);
  const remote = options.remote ?? configuredRemote(loadWorkspace(dir, { env }));
  return { maxStore: DEFAULT_MAX_STORE_BYTES, ...options, remote };
}
