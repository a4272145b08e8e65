// The part of a sandbox's main process that looks after its sidecars. As PID 1 it survives even `kill -9 -1`, which
// takes a sidecar's watchdog with it.
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { BentoError, toBentoError } from "../../core/errors.ts";
import { envOf, type Operation } from "../../core/operation.ts";
import { connectSidecar } from "../client.ts";
import { launchRecords } from "../workload/launch-record.ts";
import { isAlive, readProcess, sendSignal } from "../workload/processes.ts";
import { keepReviving, reviveSidecar } from "./revive.ts";
import { type Records, refreshRecords, wasKilled } from "./run-record.ts";

const STOP_ATTEMPTS = 3;
/** A sidecar whose socket was deleted makes a new one sooner than this. */
const SOCKET_WAIT_MS = 2_500;

interface SupervisorOptions extends Operation {
  heldLog(dir: string): string | undefined;
}

export class Supervisor {
  private readonly options: SupervisorOptions;
  /** By workspace. They outlive their files. */
  private readonly known = new Map<string, Records>();
  private readonly reviving = new Set<string>();

  constructor(options: SupervisorOptions) {
    this.options = options;
  }

  /** Reads the records again, and returns them. */
  refresh(): Records[] {
    const env = envOf(this.options);
    try {
      for (const launch of launchRecords(env)) {
        if (!this.known.has(launch.dir)) this.known.set(launch.dir, { launch, run: undefined });
      }
    } catch {
      // The folder is being emptied right now.
    }
    for (const [dir, records] of this.known) this.known.set(dir, refreshRecords(records, env));
    return [...this.known.values()];
  }

  /** Starts the sidecar again if it was killed, and lets it go on if it was suspended. */
  check(records: Records): void {
    const { dir } = records.launch;
    resume(records);
    if (!wasKilled(records) || this.reviving.has(dir) || !existsSync(dir)) return;
    this.reviving.add(dir);
    const heldLog = this.options.heldLog(dir);
    void keepReviving({ ...this.options, records, heldLog }).finally(() => this.reviving.delete(dir));
  }

  /** Has every sidecar make its final save and push. Throws if one does not. */
  async stopAll(): Promise<void> {
    const results = await Promise.allSettled(this.refresh().map((records) => this.stop(records)));
    const failed = results.find((result) => result.status === "rejected");
    if (!failed) return;
    const { code, message, hint } = toBentoError(failed.reason);
    throw new BentoError(code, `WORK MAY BE LOST: ${message}`, { ...(hint && { hint }), cause: failed.reason });
  }

  private async stop(known: Records): Promise<void> {
    const env = envOf(this.options);
    const { dir } = known.launch;
    let [records, failures, signalAt] = [known, 0, Date.now() + SOCKET_WAIT_MS];
    for (; ; await sleep(50)) {
      records = refreshRecords(records, env);
      resume(records);
      try {
        const sidecar = await connectSidecar(dir, env);
        // One that is taking over would stop without a save. One that is restoring has nothing to save.
        if (sidecar && (records.run?.isStarting || (await sidecar.status()).state !== "starting"))
          return void (await sidecar.stop());
        if (sidecar) continue;
        if (wasKilled(records)) await reviveSidecar({ env, records, heldLog: this.options.heldLog(dir) });
      } catch (error) {
        // One that has answered has also recorded its end. Otherwise it was killed again, or did not start.
        if (++failures === STOP_ATTEMPTS || !refreshRecords(records, env).run?.sidecar) throw error;
      }
      const running = records.run?.sidecar;
      if (!running || records.launch.released) return;
      if (Date.now() < signalAt || !isAlive(running)) continue;
      // It saves on this too. Its successor then gives the answer that a signal cannot.
      sendSignal(running.pid, "SIGTERM");
      signalAt = Infinity;
    }
  }
}

function resume({ run }: Records): void {
  const found = run?.sidecar && readProcess(run.sidecar.pid);
  if (found?.state === "T" && found.started === run?.sidecar?.started) sendSignal(found.pid, "SIGCONT");
}
