import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { BentoError, messageOf, toBentoError } from "../core/errors.ts";
import type { Env } from "../core/operation.ts";
import { keepSettings } from "../core/workspace/kept-settings.ts";
import { loadWorkspace, realDir, type Workspace } from "../core/workspace/workspace.ts";
import { Checkpointer } from "./checkpointer.ts";
import { serveHttp } from "./control/http.ts";
import type { SidecarStatus } from "./control/protocol.ts";
import { type Handlers, serveControl } from "./control/server.ts";
import { type Log, logFailure } from "./log.ts";
import { DEFAULT_GRACE_MS, type SidecarOptions } from "./options.ts";
import { repairUnlessJustOpened } from "./remote/repair.ts";
import { restoreWorkspace } from "./remote/restore.ts";
import type { Watchdog } from "./revival/watchdog.ts";
import { restoreSystem } from "./system.ts";
import { startChildOrAgent } from "./workload/agent.ts";
import type { Child, Workload } from "./workload/child.ts";
import { finishedEarlier, noteFinished } from "./workload/finished.ts";
import { hasFinished, recordExit } from "./workload/launch-record.ts";
import { recordRestart, restarted } from "./workload/restart.ts";

const STOP_SIGNALS: NodeJS.Signals[] = ["SIGTERM", "SIGINT"];
const FORWARDED_SIGNALS: NodeJS.Signals[] = ["SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGWINCH"];
/** A terminal sends these to the workload itself. */
const TERMINAL_SIGNALS: NodeJS.Signals[] = ["SIGINT", "SIGQUIT", "SIGWINCH"];
/** How long a change after Ctrl-C or the workload's exit skips the debounce. */
const HURRY_MS = 2_000;
/** A workload that takes longer than this to end is saved meanwhile, in case there is no time later. */
const EARLY_SAVE_MS = 300;
/** A scan blocks the control socket, and a migration's pause lasts until that has answered. */
const HANDOVER_MS = 1_000;

export interface SidecarRun {
  dir: string;
  options: SidecarOptions;
  env: Env;
  log: Log;
  /** Brings the workspace up to date with the remote before anything else. */
  restore: boolean;
  workload?: Workload | undefined;
  /** Started by a migration. It keeps watching when the workload has exited. */
  detached?: boolean;
  /** Set where this sidecar replaces one that was killed: it starts no workload, and takes over that one's. */
  revived?: { child: Child | undefined } | undefined;
  /** Arranges for this sidecar to be started again if it is killed. */
  startWatchdog?: (() => Watchdog) | undefined;
  /** What to do once retired, until `signal` aborts. Without it, a retired sidecar ends with its workload. */
  whileRetired?: ((signal: AbortSignal) => Promise<void>) | undefined;
}

export interface SidecarOutcome {
  /** The workload's exit status, if it had one. */
  exitCode?: number | undefined;
  /** Why the final save or push did not happen. */
  failure?: unknown;
  status: SidecarStatus;
}

/** Runs until a signal, the workload's exit or a request ends it. Throws only before the workload starts. */
export async function runSidecar(run: SidecarRun): Promise<SidecarOutcome> {
  const { options, env, log } = run;
  keepSettings(realDir(run.dir), env);
  const workspace = loadWorkspace(run.dir, { env });
  assertWritableStore(workspace);
  const { dir } = workspace;
  const graceMs = options.grace ?? DEFAULT_GRACE_MS;
  const checkpointer = new Checkpointer(workspace, options, env, log);
  /** Its reason is the signal to pass on. */
  const stopping = new AbortController();
  const retired = new AbortController();
  const interrupted = AbortSignal.any([stopping.signal, retired.signal]);
  const finished = new AbortController();
  let child: Child | undefined;
  let { workload } = run;
  let restarting = false;
  let watchdog: Watchdog | undefined;
  let failure: unknown;

  const startWorkload = async (next: Workload): Promise<Child> => {
    const started = await startChildOrAgent(next, { dir, env, log });
    [child, workload] = [started, next];
    return supervise(started);
  };
  const supervise = (started: Child): Child => {
    watchdog?.noteWorkload(started.state);
    void started.exited.then((exitCode) => {
      log.info({ exitCode }, "The workload has exited");
      if (restarting || child !== started) return;
      watchdog?.noteWorkload(started.state);
      if (run.detached) checkpointer.hurry(HURRY_MS);
      else if (checkpointer.state !== "retired") stopping.abort("SIGTERM");
      if (!run.detached || interrupted.aborted || checkpointer.state === "retired") return;
      if (hasFinished(exitCode))
        void noteFinished({ dir, env, log, options, signal: interrupted }, checkpointer, exitCode);
      recordExit(dir, env, exitCode);
    });
    return started;
  };

  const takeOver = (adopted: Child | undefined): void => {
    const exitCode = adopted?.state.exitCode;
    const fate = !adopted ? "" : exitCode === undefined ? ". The workload runs on" : ". The workload has ended";
    log.warn(
      { exitCode, hint: "`bento workload stop` ends it for good." },
      `The sidecar was killed, and has been started again${fate}`,
    );
    child = adopted && exitCode === undefined ? supervise(adopted) : adopted;
  };

  const status = (): SidecarStatus => {
    const user = options.user && `${options.user.uid}:${options.user.gid}`;
    return { ...checkpointer.status(), user, workload: child?.state };
  };
  const setDeadline = (at: number): void => checkpointer.setDeadline(at - graceMs, at + graceMs);
  const handlers: Handlers = {
    status,
    save: (request, operation) => checkpointer.save(request, operation),
    freeze: ({ leaseMs }) => checkpointer.freeze(leaseMs).then(() => null),
    thaw: () => checkpointer.thaw() ?? null,
    deadline: ({ at }) => setDeadline(at) ?? null,
    async retire({ endWorkload }) {
      log.info({}, "Retired: the work has moved, or another sidecar takes over");
      watchdog?.dismiss();
      await checkpointer.retire();
      if (endWorkload) await child?.end("SIGKILL", 0);
      control.close();
      retired.abort();
      return null;
    },
    async restart(request) {
      const next = restarted(workload, request, restarting ? "restarting it already" : checkpointer.state);
      restarting = true;
      try {
        await child?.end("SIGTERM", graceMs / 2);
        // A migration may have begun while the old workload ended.
        const { state } = await startWorkload(restarted(next, {}, checkpointer.state));
        if (run.detached) recordRestart(dir, env, next);
        return state;
      } finally {
        restarting = false;
      }
    },
    async stop() {
      stopping.abort("SIGTERM");
      await aborted(finished.signal);
      watchdog?.dismiss();
      if (failure) throw failure;
      return null;
    },
  };
  const onSignal = (signal: NodeJS.Signals): void => {
    const running = child?.state.exitCode === undefined ? child : undefined;
    if (running?.onTerminal && TERMINAL_SIGNALS.includes(signal)) {
      if (signal === "SIGINT") checkpointer.hurry(HURRY_MS);
    } else if (!stopping.signal.aborted && (STOP_SIGNALS.includes(signal) || (signal === "SIGHUP" && !running))) {
      stopping.abort(signal);
    } else {
      running?.signal(signal);
    }
  };

  const signals = process.platform === "win32" ? STOP_SIGNALS : [...STOP_SIGNALS, ...FORWARDED_SIGNALS];
  const control = await serveControl(dir, env, handlers);
  let http: Awaited<ReturnType<typeof serveHttp>> | undefined;
  for (const signal of signals) process.on(signal, onSignal);
  try {
    http = options.http && (await serveHttp(options.http, { status, counters: checkpointer.counters }));
    // Where no migration waits for the start, a sidecar that is killed during its restore is started again too.
    if (run.restore) watchdog = run.startWatchdog?.();
    const restoring = { dir, env, log, options, signal: interrupted };
    if (!run.restore && !run.revived) await repairUnlessJustOpened(restoring);
    const inheritance = run.restore && !run.revived ? await restoreWorkspace(restoring) : { unpushed: [] };
    if (inheritance && (await restoreSystem(restoring, inheritance, Boolean(workload?.command.length)))) {
      checkpointer.carrySystem(() => ({ image: env.BENTO_IMAGE, command: workload?.command }));
    }
    if (inheritance && !interrupted.aborted) {
      const exitCode =
        run.restore && !run.revived && workload?.command.length ? await finishedEarlier(restoring) : undefined;
      if (run.revived) takeOver(run.revived.child);
      else if (exitCode !== undefined) recordExit(dir, env, exitCode);
      else if (workload?.command.length) await startWorkload(workload);
      watchdog ??= run.startWatchdog?.();
      watchdog?.noteWorkload(child?.state);
      if (options.deadline) setDeadline(options.deadline.getTime());
      checkpointer.start(inheritance, run.detached ? HANDOVER_MS : 0);
      log.info({ dir, remote: options.remote, httpPort: http?.port }, `Watching ${dir}`);
      await aborted(interrupted);
    }
    if (checkpointer.state === "retired") {
      if (run.whileRetired) await run.whileRetired(stopping.signal);
      else if (child) await Promise.race([child.exited, aborted(stopping.signal)]);
      await child?.end("SIGTERM", graceMs / 2);
      return { status: status() };
    }
    if (checkpointer.state !== "starting")
      failure = await shutDown(checkpointer, child, stopping.signal.reason, graceMs, log);
    return { exitCode: child && (child.state.exitCode ?? 137), failure, status: status() };
  } finally {
    for (const signal of signals) process.off(signal, onSignal);
    finished.abort();
    control.close();
    http?.close();
  }
}

/** Ends the workload, saves and pushes, all within the grace period. Returns what stood in the way. */
async function shutDown(
  checkpointer: Checkpointer,
  child: Child | undefined,
  signal: NodeJS.Signals,
  graceMs: number,
  log: Log,
): Promise<unknown> {
  const endsAt = Date.now() + graceMs;
  const timeUp = new AbortController();
  const timer = setTimeout(() => timeUp.abort(), graceMs);
  log.info({ graceMs }, "Stopping");
  try {
    const early = setTimeout(() => checkpointer.hurry(graceMs), EARLY_SAVE_MS);
    checkpointer.beginStopping();
    if (await child?.end(signal, graceMs / 2)) log.warn({}, `The workload ignored ${signal}, and was killed`);
    clearTimeout(early);
    const outOfTime = aborted(timeUp.signal).then(() => Promise.reject(timeUp.signal.reason));
    await Promise.race([checkpointer.finish(endsAt, timeUp.signal), outOfTime]);
    await Promise.race([checkpointer.pushBacklog(timeUp.signal), aborted(timeUp.signal)]);
    log.info({}, checkpointer.status().remote ? "Everything is saved and pushed" : "Everything is saved");
    return undefined;
  } catch (cause) {
    const { error, lastSave, lastPush, remote } = checkpointer.status();
    const failure = timeUp.signal.aborted
      ? new BentoError("IO", `${graceMs / 1000} s of grace ran out${error ? ` (${error})` : ""}`, { cause })
      : cause;
    const what = remote ? "final save and push" : "final save";
    const isSetAside = failure instanceof BentoError && failure.code === "DIVERGED";
    const problem = isSetAside ? 'the work is pushed, but not as "latest"' : `the ${what} did not finish`;
    logFailure(log, "fatal", `WORK MAY BE LOST: ${problem}`, failure, { lastSave, lastPush });
    return failure;
  } finally {
    clearTimeout(timer);
  }
}

async function aborted(signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await once(signal, "abort");
}

function assertWritableStore({ store }: Workspace): void {
  try {
    const probe = store.tempPath();
    writeFileSync(probe, "probe");
    rmSync(probe);
  } catch (cause) {
    // Room is made when a save needs it.
    if (toBentoError(cause).code === "DISK_FULL") return;
    throw new BentoError("IO", `The store ${store.root} cannot be written: ${messageOf(cause)}`, {
      hint: "Set BENTO_STORE, or HOME, to a directory that this user may write.",
      cause,
    });
  }
}
