// A sidecar in the background has no parent to start it again. It keeps a shell waiting on a pipe instead, which needs
// far less memory than a second engine. The pipe closes however the sidecar ends.
import { type ChildProcess, spawn } from "node:child_process";
import { existsSync } from "node:fs";
import type { Socket } from "node:net";
import { dirname, join } from "node:path";
import type { Env } from "../../core/operation.ts";
import { selfCommand } from "../../core/self.ts";
import { quote } from "../../core/shell-words.ts";
import type { WorkloadState } from "../control/protocol.ts";
import { type Log, logFailure } from "../log.ts";
import { keepHandedLogin } from "../workload/handed-login.ts";
import { handedLoginFile, type LaunchRecord } from "../workload/launch-record.ts";
import { OWN_PROCESS_VARIABLE } from "../workload/ownership.ts";
import { readProcess } from "../workload/processes.ts";
import { type Records, type RunRecord, refreshRecords, writeRunRecord } from "./run-record.ts";

/** In a variable, so that `pkill -f bento` does not match the shell. */
export const SCRIPT_VARIABLE = "BENTO_WATCHDOG";
const CHECK_MS = 1_000;

export interface WatchdogOptions {
  launch: LaunchRecord;
  /** Of the sidecar that this one replaces. */
  earlier: RunRecord | undefined;
  /** What the next sidecar starts with. */
  env: Env;
  log: Log;
}

/** Sees to it that this sidecar is started again, until `dismiss`. */
export class Watchdog {
  private readonly options: WatchdogOptions;
  private records: Records;
  private run: RunRecord;
  private shell: ChildProcess | undefined;
  /** The last line that the shell got. */
  private told = "";
  private readonly timer = setInterval(() => this.check(), CHECK_MS).unref();
  private hasWarned = false;

  constructor(options: WatchdogOptions) {
    this.options = options;
    const sidecar = { pid: process.pid, started: readProcess(process.pid)?.started ?? 0, since: Date.now() };
    this.run = { isStarting: true, ...options.earlier, sidecar };
    this.records = { launch: options.launch, run: this.run };
    this.record({});
  }

  /** Call it once the workspace is ready, also without a workload. */
  noteWorkload(state: WorkloadState | undefined): void {
    const known = this.run.workload;
    const started = state && (known?.pid === state.pid ? known.started : readProcess(state.pid)?.started);
    this.record({ isStarting: false, workload: state && { ...state, started: started ?? 0 } });
  }

  /** This sidecar ends on purpose. */
  dismiss(): void {
    this.record({ sidecar: undefined });
    clearInterval(this.timer);
    this.shell?.kill("SIGKILL");
  }

  private record(changes: RunRecord): void {
    // Once dismissed, the record may be a successor's.
    if (!this.run.sidecar) return;
    this.run = { ...this.run, ...changes };
    try {
      writeRunRecord(this.records.launch.dir, this.options.env, this.run);
    } catch (error) {
      logFailure(this.options.log, "warn", "Could not record the sidecar's process", error);
    }
    this.check();
  }

  private check(): void {
    if (!this.run.sidecar) return;
    this.records = { ...refreshRecords({ ...this.records, run: this.run }, this.options.env), run: this.run };
    this.shell ??= this.startShell();
    // The shell passes them on, in case their files are deleted as the sidecar is killed.
    const line = `${JSON.stringify(this.records)}\n`;
    if (line !== this.told) this.shell.stdin?.write(line);
    this.told = line;
    this.keepLogin();
  }

  private keepLogin(): void {
    const { dir, launch } = this.records.launch;
    const { env, log } = this.options;
    try {
      if (launch.dockerConfig && !existsSync(handedLoginFile(dir, env))) keepHandedLogin(dir, env, launch.dockerConfig);
    } catch (error) {
      logFailure(log, "debug", "Could not write the registry login again", error);
    }
  }

  private startShell(): ChildProcess {
    const { env, log } = this.options;
    const revive = quote(
      ...selfCommand(env),
      "workload",
      "revive",
      "--from-watchdog",
      "--dir",
      this.records.launch.dir,
    );
    const script = `while read -r line; do records=$line; done; printf %s "$records" | ${revive}`;
    const shell = spawn(shellPath(env), ["-c", `eval "$${SCRIPT_VARIABLE}"`], {
      argv0: "sh",
      cwd: "/",
      detached: true,
      env: { ...env, [OWN_PROCESS_VARIABLE]: "1", [SCRIPT_VARIABLE]: script },
      stdio: ["pipe", "ignore", "inherit"],
    });
    this.told = "";
    shell.stdin?.on("error", () => {});
    (shell.stdin as Socket | null)?.unref?.();
    shell.unref();
    shell.on("exit", () => {
      this.shell = undefined;
    });
    return shell.on("error", (error) => {
      if (!this.hasWarned) logFailure(log, "warn", "Without a shell, a killed sidecar may not be started again", error);
      [this.shell, this.hasWarned] = [undefined, true];
    });
  }
}

/** The engine's own shell also serves an image that has none. */
function shellPath(env: Env): string {
  const own = env.BENTO_LAUNCHER && join(dirname(env.BENTO_LAUNCHER), "../libexec/sh");
  return own && existsSync(own) ? own : "/bin/sh";
}
