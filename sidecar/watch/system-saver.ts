import { setTimeout as sleep } from "node:timers/promises";
import type { SaveOptions, SaveResult } from "../../core/checkpoint/save/types.ts";
import { toBentoError } from "../../core/errors.ts";
import type { SidecarStatus } from "../control/protocol.ts";
import { type Log, logFailure, noteOnce } from "../log.ts";

export interface SystemSaverOptions {
  log: Log;
  everyMs: number;
  facts(): SaveOptions["system"];
  state(): SidecarStatus["state"];
  save(request: Pick<SaveOptions, "system" | "signal" | "onNote">): Promise<SaveResult>;
}

/** Saves system changes in saves of their own, so that trouble outside the workspace never keeps it from being saved. */
export class SystemSaver {
  /** Why the saves at intervals fail at present. */
  error: string | undefined;
  readonly facts: SystemSaverOptions["facts"];
  private readonly options: SystemSaverOptions;
  private readonly onNote: (note: string) => void;

  constructor(options: SystemSaverOptions) {
    this.options = options;
    this.facts = options.facts;
    this.onNote = noteOnce(options.log);
  }

  async save(signal?: AbortSignal): Promise<void> {
    await this.options.save({ system: this.facts(), signal, onNote: this.onNote });
  }

  /** Nothing can watch a whole root file system for events, and a look costs as much as the changes are large. */
  async saveAtIntervals(): Promise<void> {
    const { log, everyMs, state } = this.options;
    while (state() !== "retired" && state() !== "stopping") {
      await sleep(everyMs, undefined, { ref: false });
      if (state() !== "watching") continue;
      try {
        await this.save();
        this.error = undefined;
      } catch (error) {
        logFailure(log, "error", "Could not save the system changes", error);
        this.error = toBentoError(error).message;
      }
    }
  }
}
